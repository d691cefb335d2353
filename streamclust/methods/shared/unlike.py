"""The clusterings that an alternative should differ from, and how much it shares with them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.methods.base import RowLayout

Counts = NDArray[np.int64]

# Above this mean, a cell's count is as good as normal, and its term has a closed form.
_LARGE_CELL = 100
# Below it, no count that matters is further than this from the mean.
_REACH = 70


def class_codes(layout: RowLayout) -> int:
    """How many codes `class_rows` may use."""
    return len(layout.given) * max((max(1, classes) for _, classes in layout.given), default=0)


def class_rows(rows: Rows) -> Rows:
    """Each row's given classes as items, interleaved so that new classes change no code."""
    if rows.given is None:
        raise ValueError("the rows lack their given classes")
    columns = rows.given.shape[1]
    known = rows.given >= 0
    codes = rows.given.astype(np.int64) * columns + np.arange(columns)
    return Rows(np.concatenate([[0], np.cumsum(known.sum(axis=1))]), codes[known])


def shared(names: list[str], given: Features) -> list[dict[str, Any]]:
    """The adjusted mutual information with each given clustering, over the rows that it labels."""
    clusters, codes, counts = given.entries()
    classes, columns = np.divmod(codes, len(names))
    found = []
    for column, name in enumerate(names):
        own = columns == column
        value = adjusted_mutual_information(clusters[own], classes[own], counts[own])
        found.append({"name": name, "ami": round(value, 4) + 0.0})
    return found


def adjusted_mutual_information(
    lines: NDArray[np.integer], columns: NDArray[np.integer], counts: Counts
) -> float:
    """From the occupied cells of a contingency table: 1 for equal, about 0 for unrelated."""
    a, b = (np.bincount(side, counts).astype(np.float64) for side in (lines, columns))
    n = float(counts.sum())
    if min(np.count_nonzero(a), np.count_nonzero(b)) < 2:
        return 0.0
    actual = np.sum(counts * np.log(counts * n / (a[lines] * b[columns])))
    a, b = a[a > 0], b[b > 0]
    most = -(np.sum(a * np.log(a / n)) + np.sum(b * np.log(b / n))) / 2
    sizes, repeats = np.unique(b, return_counts=True)
    chance = sum(float(np.sum(repeats * _expected_terms(size, sizes, n))) for size in a)
    return float((actual - chance) / (most - chance)) if most - chance > 1e-9 else 1.0


def _expected_terms(a: float, b: NDArray[np.float64], n: float) -> NDArray[np.float64]:
    """The mean of x log(x / mean), x being the overlap of random sets of a and b of n rows."""
    mean = a * b / n
    low = np.maximum(np.maximum(0, a + b - n), np.floor(mean) - _REACH)
    x, sizes = low[:, None] + np.arange(2 * _REACH), b[:, None]
    # Each hypergeometric probability from the one before; 0 once x passes a or b.
    ratio = np.maximum(a - x, 0) * np.maximum(sizes - x, 0) / ((x + 1) * (n - a - sizes + x + 1))
    logs = np.cumsum(np.log(np.maximum(ratio, 1e-300)), axis=1)
    logs = np.hstack([np.zeros_like(sizes), logs[:, :-1]])
    chances = np.exp(logs - logs.max(axis=1, keepdims=True))
    terms = x * np.log(np.maximum(x, 1) / mean[:, None])
    exact = (chances * terms).sum(axis=1) / chances.sum(axis=1)
    return np.where(mean > _LARGE_CELL, (n - a) * (n - b) / (2 * n * (n - 1)), exact)
