"""The four plots of the forward search (Cerioli, Riani and Atkinson)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba
from numpy.typing import NDArray

from streamclust.explain.clusters import Cluster
from streamclust.explain.profiles import Profiles
from streamclust.explain.report.canvas import BLUE, FAINT, INK, ORANGE, RED, SERIES, Canvas, label
from streamclust.methods.forward.plots import ForwardPlots, Viewpoint, plot_data

_VIEWPOINTS = 8
_ITEMS = 6
_SUBSET = "rows in the subset"
#: The kinds of row, as a viewpoint sees them. The template's key has the same colours.
_OWN, _BORDERLINE, _OTHER, _OUTLIER = range(4)
_COLOURS = np.array([to_rgba(colour) for colour in (BLUE, ORANGE, FAINT, RED)])


@dataclass(frozen=True)
class View:
    cluster: Cluster
    distances: Markup
    entries: Markup
    proportions: Markup


def forward_charts(canvas: Canvas, profiles: Profiles) -> tuple[Markup, list[View]]:
    """The minimum-distance plot, and the other three for each of the largest groups."""
    learner, by_slot = profiles.model.learner, profiles.labeller.by_slot.tolist()
    plots, clusters = plot_data(learner), {each.cluster: each for each in profiles.clusters}
    seen = {
        clusters[by_slot[view.slot]]: view
        for view in plots.viewpoints
        if view.slot >= 0 and by_slot[view.slot] >= 0
    }
    views = []
    for cluster in sorted(seen, key=lambda cluster: -cluster.n)[:_VIEWPOINTS]:
        view = seen[cluster]
        kinds = np.select(
            [plots.slots < 0, plots.borderline, plots.slots == view.slot],
            [_OUTLIER, _BORDERLINE, _OWN],
            _OTHER,
        )
        names = cluster._items.names(view.items[:_ITEMS])
        charts = _distances(canvas, view, kinds), _entries(canvas, view, kinds, plots.slots)
        views.append(View(cluster, *charts, _proportions(canvas, view, names)))
    return _minimum(canvas, plots, learner.details()["peaks"]), views


def _minimum(canvas: Canvas, plots: ForwardPlots, peaks: list[dict[str, Any]]) -> Markup:
    axes = canvas.plot(_SUBSET, "least distance outside", height=260)
    lines = []
    for minimum, searches in zip(plots.minimum, plots.searches, strict=True):
        # One step further, to where it joins the search that it merged into.
        end = np.flatnonzero(searches).max(initial=0) + 2
        lines.append(np.column_stack([plots.sizes[:end], minimum[:end]]))
    axes.add_collection(LineCollection(lines, colors=BLUE, linewidths=0.8, alpha=0.5))
    x, y = ([peak[name] for peak in peaks] for name in ("size", "distance"))
    axes.plot(x, y, "o", color=ORANGE, markersize=7, markerfacecolor="none", markeredgewidth=1.5)
    axes.autoscale()
    return canvas.svg(axes, "Minimum-distance plot of the forward searches")


def _distances(canvas: Canvas, view: Viewpoint, kinds: NDArray[np.integer]) -> Markup:
    axes = canvas.plot(_SUBSET, "distance", height=290)
    for kind in (_OTHER, _OWN, _BORDERLINE, _OUTLIER):
        lines = [np.column_stack([view.sizes, row]) for row in view.distances.T[kinds == kind]]
        # One path for each kind, with gaps, is far smaller than a path for each row.
        path = np.vstack([np.vstack([line, [np.nan] * 2]) for line in lines] or [np.empty((0, 2))])
        axes.plot(*path.T, color=_COLOURS[kind], linewidth=0.6, alpha=0.7)
    _mark_peak(axes, view)
    return canvas.svg(axes, "Each row's distance as the subset grows")


def _entries(
    canvas: Canvas, view: Viewpoint, kinds: NDArray[np.integer], slots: NDArray[np.int32]
) -> Markup:
    axes = canvas.plot(_SUBSET, "rows, by group", height=290)
    order = np.lexsort((-view.inside.sum(axis=0), slots, kinds))
    picture = _COLOURS[kinds[order]][:, None, :] * view.inside.T[order][:, :, None]
    # The sizes are unevenly spaced, and an image's columns are not.
    across = np.linspace(view.sizes[0], view.sizes[-1], 324)
    nearest = np.abs(view.sizes[:, None] - across).argmin(axis=0)
    extent = (across[0], max(across[-1], across[0] + 1), 0, len(order))
    axes.imshow(
        picture[:, nearest], extent=extent, origin="lower", aspect="auto", interpolation="none"
    )
    axes.grid(visible=False)
    _mark_peak(axes, view)
    return canvas.svg(axes, "Entry plot: which rows are in the subset")


def _proportions(canvas: Canvas, view: Viewpoint, names: list[str]) -> Markup:
    axes = canvas.plot(_SUBSET, "share of the subset", height=290)
    axes.set_position((0.155, 104 / 290, 0.81, 176 / 290))
    lines = [
        axes.plot(view.sizes, shares, color=colour, linewidth=1.4)[0]
        for shares, colour in zip(view.proportions.T[:_ITEMS], SERIES, strict=False)
    ]
    axes.set_ylim(0, 1.03)
    _mark_peak(axes, view)
    # A legend may drop a label that begins with an underscore, so the names go in afterwards.
    legend = axes.legend(
        lines,
        ["n" * 18] * len(lines),
        ncols=2,
        loc="upper left",
        bbox_to_anchor=(-0.12, -0.24),
        handlelength=1.2,
        labelspacing=0.3,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(label(name, 24))
    return canvas.svg(axes, "The shares of the group's items as the subset grows")


def _mark_peak(axes: Axes, view: Viewpoint) -> None:
    if view.peak:
        axes.axvline(view.peak, color=INK, linestyle="--", linewidth=1)
