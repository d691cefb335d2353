"""Charts of the clusters: their sizes and their histograms."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from matplotlib.patches import Rectangle
from matplotlib.ticker import NullLocator

from streamclust.explain.clusters import Cluster
from streamclust.explain.report.canvas import BLUE, ORANGE, Canvas, compact

_STEPS = 36


def ranked_sizes(canvas: Canvas, clusters: Sequence[Cluster]) -> Markup:
    axes = canvas.plot("clusters, from the largest", "rows")
    heights = sorted((cluster.n for cluster in clusters), reverse=True)
    axes.stairs(heights, np.arange(len(heights) + 1) + 0.5, baseline=0.5, fill=True, color=BLUE)
    axes.set(yscale="log", ylim=(0.5, max(11, 1.5 * heights[0])))
    axes.yaxis.set_minor_locator(NullLocator())
    compact(axes.yaxis)
    return canvas.svg(axes, "The sizes of all clusters")


class Histograms:
    """CLOPE's picture of a cluster. One figure serves them all, which is far quicker."""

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
