"""Charts of the clusters: their sizes, their heat maps and their histograms."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from markupsafe import Markup
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.patches import Rectangle
from matplotlib.ticker import NullLocator
from numpy.typing import NDArray

from streamclust.explain.clusters import Cluster
from streamclust.explain.compare import Comparison
from streamclust.explain.report.canvas import BLUE, INK, MUTED, ORANGE, WIDTH, Canvas, compact
from streamclust.runtime.text import percent, visible, width

Matrix = NDArray[np.float64]

_SHARES = LinearSegmentedColormap.from_list("shares", ["#f3f6fa", "#8fb6de", BLUE, "#143a66"])
_SIGNED = LinearSegmentedColormap.from_list(
    "signed", ["#a9500a", ORANGE, "#f3f6fa", BLUE, "#143a66"]
)
_MOST_MAP_ROWS = 60
_USUAL_MAP_ROWS = 24
_STEPS = 36


@dataclass(frozen=True)
class Map:
    """A heat map. The page sets the rows' names, so that they stay in view while it scrolls."""

    names: list[str]
    cells: Markup
    #: Whether a phone has room for only some of its clusters.
    wide: bool


def sizes(canvas: Canvas, clusters: Sequence[Cluster]) -> Markup:
    """Each name stands over its bar, where there is room for it on a phone too."""
    step = 50 if len(clusters) <= 8 else 40
    axes = canvas.axes(step * len(clusters) + 2, margins=(1, 0, 1, 0))
    longest = max(cluster.n for cluster in clusters)
    indent = 8 + 8 * max(len(str(cluster.cluster)) for cluster in clusters)
    places = np.arange(len(clusters))
    axes.barh(places + 0.66, [c.n / longest * 0.7 for c in clusters], 11 / step, color=BLUE)
    for y, c in zip(places.tolist(), clusters, strict=True):
        axes.text(0, y + 0.38, str(c.cluster), weight="bold")
        axes.text(indent / WIDTH, y + 0.38, _fitted(c.name, WIDTH - indent))
        size = f"{c.n:,} · {percent(c.share)}"
        axes.text(c.n / longest * 0.7 + 0.015, y + 0.68, size, va="center", color=MUTED, size=11)
    axes.set(xlim=(0, 1), ylim=(len(clusters), 0))
    axes.set_axis_off()
    return canvas.svg(axes, "Bar chart of the clusters' sizes")


def ranked_sizes(canvas: Canvas, clusters: Sequence[Cluster]) -> Markup:
    axes = canvas.plot("clusters, from the largest", "rows", height=400)
    heights = sorted((cluster.n for cluster in clusters), reverse=True)
    axes.stairs(heights, np.arange(len(heights) + 1) + 0.5, baseline=0.5, fill=True, color=BLUE)
    axes.set(yscale="log", ylim=(0.5, max(11, 1.5 * heights[0])))
    axes.yaxis.set_minor_locator(NullLocator())
    compact(axes.yaxis)
    return canvas.svg(axes, "The sizes of all clusters")


def item_map(canvas: Canvas, clusters: Sequence[Cluster]) -> Map:
    """The clusters take turns to choose an item, and each item then sits by its best cluster."""
    wanted = int(
        np.clip(2 * len(clusters), min(_USUAL_MAP_ROWS, 5 * len(clusters) + 3), _MOST_MAP_ROWS)
    )
    turns = zip_longest(*(c._codes[c._ranked(wanted)[0]].tolist() for c in clusters))
    chosen = dict.fromkeys(code for turn in turns for code in turn if code is not None)
    codes = np.array(list(chosen)[:wanted])
    shares = np.column_stack([cluster._shares(codes) for cluster in clusters])
    order = np.lexsort((-shares.max(axis=1), shares.argmax(axis=1)))
    names = clusters[0]._items.names(codes[order])
    return _share_map(canvas, names, clusters, shares[order], "Heat map of items by cluster")


def mean_map(canvas: Canvas, clusters: Sequence[Cluster]) -> Map:
    names = [mean.column for mean in clusters[0].columns]
    by_name = [{mean.column: mean for mean in cluster.columns} for cluster in clusters]
    names.sort(key=lambda name: -max(abs(np.nan_to_num(own[name].deviation)) for own in by_name))
    cells = [[own[name] for own in by_name] for name in names[:_MOST_MAP_ROWS]]
    values = np.array([[mean.deviation for mean in row] for row in cells])
    texts = [
        [mean.text[:10] if mean.kind == "dates" else mean.text for mean in row] for row in cells
    ]
    title = "Heat map of column means by cluster"
    return _heat_map(
        canvas, names[:_MOST_MAP_ROWS], clusters, values / 2, texts, title, signed=True
    )


def subspace_map(canvas: Canvas, clusters: Sequence[Cluster]) -> Map:
    items = clusters[0]._items
    inside = np.array([np.isin(items.columns, list(c.subspace or ())) for c in clusters]).T
    used = np.flatnonzero(inside.any(axis=1))
    used = np.sort(used[np.argsort(-inside[used].sum(axis=1), kind="stable")[:_MOST_MAP_ROWS]])
    shares = np.full((len(used), len(clusters)), np.nan)
    texts = [[""] * len(clusters) for _ in used]
    for k, cluster in enumerate(clusters):
        columns = items.column_of[cluster._codes]
        for row in np.flatnonzero(inside[used, k]):
            own = np.flatnonzero(columns == used[row])
            shares[row, k], texts[row][k] = 1.0, "none"
            if len(own):
                best = own[cluster._counts[own].argmax()]
                shares[row, k] = cluster._counts[best] / cluster.n
                texts[row][k] = items.values[int(cluster._codes[best])].as_py()
            if (absent := 1 - cluster._counts[own].sum() / cluster.n) >= shares[row, k]:
                shares[row, k], texts[row][k] = absent, "none"
    names = [items.columns[j] for j in used]
    return _heat_map(canvas, names, clusters, shares, texts, "Map of the clusters' subspaces")


def comparison_map(canvas: Canvas, clusters: Sequence[Cluster], crossed: Comparison) -> Map:
    """Of the commonest values, without those that would leave their row blank."""
    values = crossed.values
    counts = [crossed.counts.get(cluster.cluster, {}) for cluster in clusters]
    cells = np.array([[own.get(value, 0) for own in counts] for value in values])
    shares = cells / np.maximum([sum(own.values()) for own in counts], 1)
    most = shares.max(axis=1)
    shown = np.flatnonzero(most >= min(0.02, most.max()))[:_USUAL_MAP_ROWS]
    names = [values[j] for j in shown]
    return _share_map(canvas, names, clusters, shares[shown], "Heat map of the compared column")


def _share_map(
    canvas: Canvas, names: list[str], clusters: Sequence[Cluster], shares: Matrix, title: str
) -> Map:
    least = 0.05 if len(clusters) <= 12 else 0.2
    # Each row's highest share is written however low it is, since the row is there for its sake.
    written = shares >= shares.max(axis=1, keepdims=True).clip(0.01, least)
    texts = np.where(written, np.char.mod("%.0f", 100 * shares), "").tolist()
    # With a large vocabulary no share is high, and the map would be blank.
    return _heat_map(canvas, names, clusters, shares / max(shares.max(), 1e-9), texts, title)


def _heat_map(
    canvas: Canvas,
    names: list[str],
    clusters: Sequence[Cluster],
    values: Matrix,
    texts: list[list[str]],
    title: str,
    *,
    signed: bool = False,
) -> Map:
    """Colours run to 1, from 0 or if `signed` from -1. A NaN leaves its cell blank."""
    longest = max(_pixels(visible(text[:12])) for row in texts for text in row)
    roomy = max(longest + 10, 44, 280 / len(clusters))
    cell = float(np.clip(min(roomy, 780 / len(clusters)), 26, 90))
    # The style sheet gives the heading and the names the same heights.
    axes = canvas.axes(24 + 20 * len(names), cell * len(clusters), (24, 0, 0, 0))
    colours = (_SIGNED if signed else _SHARES).with_extremes(bad="#ffffff")
    axes.pcolormesh(values, cmap=colours, vmin=-signed, vmax=1, edgecolor="white", linewidth=1)
    axes.set_ylim(len(names), 0)
    axes.set_axis_off()
    for x, cluster in enumerate(clusters):
        axes.text(x + 0.5, -0.4, str(cluster.cluster), ha="center", weight="bold", size=11)
    for y, row in enumerate(texts):
        for x, text in enumerate(row):
            if text:
                colour = "white" if abs(values[y, x]) > 0.48 else INK
                text = _fitted(text, (cell - 2) * 12 / 10.5)
                axes.text(x + 0.5, y + 0.69, text, ha="center", color=colour, size=10.5)
    return Map(names, canvas.svg(axes, title), wide=len(clusters) > 5)


def _pixels(text: str) -> float:
    """A little more than the text takes at the charts' size, in any usual font."""

    def of(c: str) -> float:
        if not c.isascii():
            return 12.5 if width(c) == 2 else 9.0 if c.isupper() else 7.8
        return 3.8 if c in " ,.:;'il" else 9.0 if c.isupper() or c in "mw" else 6.8

    return sum(map(of, text))


def _fitted(text: str, room: float) -> str:
    """As much of its beginning as fits in so many pixels."""
    text = visible(text)[: int(room)]
    if _pixels(text) <= room:
        return text
    ends = np.cumsum([_pixels(character) for character in text])
    return text[: np.searchsorted(ends, room - 10)].rstrip(", ") + "…"


class Histograms:
    """CLOPE's picture of a cluster. One figure serves them all, since there may be a thousand."""

    def __init__(self, canvas: Canvas) -> None:
        self._canvas = canvas
        self._axes = canvas.axes(64, 300, (1, 1, 1, 1))
        self._axes.set(xlim=(0, 1), ylim=(0, 1))
        self._axes.set_axis_off()
        self._bars = self._axes.stairs([1], [0, 1], fill=True, color="#8fb6de", clip_on=False)
        self._box = Rectangle((0, 0), 1, 1, fill=False, color=ORANGE, clip_on=False)
        self._axes.add_patch(self._box)

    def __call__(self, cluster: Cluster) -> Markup:
        heights = np.sort(cluster._counts)[::-1] / cluster._counts.max()
        edges = np.arange(cluster.w + 1)
        if cluster.w > _STEPS:
            # The steps are finest among the commonest items, where the heights change most.
            edges = np.unique(np.round(np.linspace(0, 1, _STEPS) ** 2 * cluster.w)).astype(int)
        steps = np.add.reduceat(heights, edges[:-1]) / np.diff(edges)
        changes = np.flatnonzero(np.diff(steps, prepend=-1))
        self._bars.set_data(steps[changes], np.append(edges[changes], cluster.w) / cluster.w)
        self._box.set_height(heights.mean())
        return self._canvas.svg(self._axes, "Histogram of the items")
