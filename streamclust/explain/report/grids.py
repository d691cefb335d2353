"""Shaded tables with a column for each cluster: of items, means, agreed values and classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
from numpy.typing import NDArray

from streamclust.explain.clusters import Cluster
from streamclust.explain.compare import Comparison
from streamclust.runtime.text import clipped, percent, visible

_MOST_ROWS, _USUAL_ROWS = 60, 24
#: A mean is shaded fully at so many standard deviations from the overall one.
_FULL_DEVIATION = 2


@dataclass(frozen=True)
class Line:
    name: str
    #: For each cluster, a text and a shade from -1 to 1.
    cells: list[tuple[str, float]]
    overall: str = ""


def item_grid(clusters: Sequence[Cluster]) -> list[Line]:
    """The clusters take turns to choose an item, and each item then sits by its best cluster."""
    wanted = int(np.clip(2 * len(clusters), min(_USUAL_ROWS, 5 * len(clusters) + 3), _MOST_ROWS))
    offers = ([t.code for t in (*c._traits, *c._distinct(wanted)) if t.code >= 0] for c in clusters)
    chosen = dict.fromkeys(code for turn in zip_longest(*offers) for code in turn)
    codes = np.array([code for code in chosen if code is not None][:wanted])
    shares = np.column_stack([cluster._shares(codes) for cluster in clusters])
    order = np.lexsort((-shares.max(axis=1), shares.argmax(axis=1)))
    codes, first = codes[order], clusters[0]
    return _of_shares(first._items.names(codes), shares[order], first._overall[codes])


def mean_grid(clusters: Sequence[Cluster]) -> list[Line]:
    by_name = [{mean.column: mean for mean in cluster.columns} for cluster in clusters]
    lines = []
    for name, first in by_name[0].items():
        means = [own[name] for own in by_name]
        shades = np.nan_to_num([mean.deviation / _FULL_DEVIATION for mean in means]).clip(-1, 1)
        cells = [(mean.text, float(shade)) for mean, shade in zip(means, shades, strict=True)]
        lines.append(Line(name, cells, first._shown(first.overall)))
    return sorted(lines, key=lambda line: -max(abs(shade) for _, shade in line.cells))[:_MOST_ROWS]


def agreement_grid(clusters: Sequence[Cluster]) -> list[Line]:
    def cell(cluster: Cluster, column: str) -> tuple[str, float]:
        if column not in cluster._agreed:
            return "", 0.0
        value, share = cluster._agreed[column]
        return f"{clipped(visible(value or '(no value)'), 24)} {percent(share, 0)}", share / 3

    columns = clusters[0]._items.columns
    used = {name: sum(name in cluster._agreed for cluster in clusters) for name in columns}
    shown = set(sorted(filter(used.get, used), key=lambda name: -used[name])[:_MOST_ROWS])
    return [Line(name, [cell(c, name) for c in clusters]) for name in columns if name in shown]


def class_grid(clusters: Sequence[Cluster], crossed: Comparison) -> list[Line]:
    """Of the commonest values, without those that are rare in every cluster."""
    values, totals = crossed.values, crossed._clustered
    counts = [crossed.counts.get(cluster.cluster, {}) for cluster in clusters]
    cells = np.array([[own.get(value, 0) for own in counts] for value in values])
    shares = cells / np.maximum([sum(own.values()) for own in counts], 1)
    most = shares.max(axis=1)
    shown = np.flatnonzero(most >= min(0.02, most.max()))[:_USUAL_ROWS]
    names = [values[j] for j in shown]
    overall = np.array([totals[name] for name in names]) / max(1, totals.total())
    return _of_shares(names, shares[shown], overall)


def _of_shares(
    names: list[str], shares: NDArray[np.float64], overall: NDArray[np.float64]
) -> list[Line]:
    """Shaded by the excess over the overall share, so that what is common everywhere stays pale."""
    excess = np.maximum(shares - overall[:, None], 0)
    shades = (excess / max(excess.max(), 0.25)).tolist()
    return [
        Line(
            name,
            [(percent(share, 0), shade) for share, shade in zip(own, shades[j], strict=True)],
            percent(overall[j], 0),
        )
        for j, (name, own) in enumerate(zip(names, shares.tolist(), strict=True))
    ]
