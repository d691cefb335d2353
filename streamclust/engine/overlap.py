"""How two clusterings of the same rows overlap, and which cluster stands for which."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from streamclust.methods.base import Labels


class Overlap(Counter[tuple[int, int]]):
    """Rows by their old cluster and their new one."""

    def add(self, old: Labels, new: Labels) -> None:
        both = (old >= 0) & (new >= 0)
        pairs, rows = np.unique(old[both].astype(np.int64) << 32 | new[both], return_counts=True)
        for pair, count in zip(pairs.tolist(), rows.tolist(), strict=True):
            self[pair >> 32, pair & 0xFFFFFFFF] += count


def best_pairs(gains: Mapping[tuple[int, int], float]) -> dict[int, int]:
    """The old cluster for each new one, none used twice, so that their gains add up to the most."""
    olds, news = (sorted({pair[side] for pair in gains}) for side in (0, 1))
    size = max(len(olds), len(news))
    cost = np.zeros((size, size))
    for (old, new), gain in gains.items():
        cost[bisect_left(olds, old), bisect_left(news, new)] = -gain
    return {
        news[column]: olds[row]
        for column, row in enumerate(_assignment(cost).tolist())
        if cost[row, column] < 0
    }


def _assignment(cost: NDArray[np.float64]) -> NDArray[np.intp]:
    """The row of each column in a cheapest assignment, by shortest augmenting paths.

    SciPy has this, but would be the largest dependency for one function.
    """
    size = len(cost)
    row_of = np.full(size + 1, -1)  # the last column is a stand-in, from which each path starts
    row_price, column_price = np.zeros(size), np.zeros(size + 1)
    for row in range(size):
        row_of[size], column = row, size
        distance, came_from = np.full(size, np.inf), np.full(size, size)
        seen = np.zeros(size + 1, bool)
        while (at := row_of[column]) >= 0:
            seen[column] = True
            through = cost[at] - row_price[at] - column_price[:size]
            nearer = ~seen[:size] & (through < distance)
            distance[nearer], came_from[nearer] = through[nearer], column
            unseen = np.where(seen[:size], np.inf, distance)
            step = unseen.min()
            # Of equally near columns a free one ends the search, and most costs are equal.
            column = int(np.argmax((unseen == step) * (1 + (row_of[:size] < 0))))
            row_price[row_of[seen]] += step
            column_price[seen] -= step
            distance -= step
        while column != size:
            row_of[column], column = row_of[came_from[column]], int(came_from[column])
    return row_of[:size]
