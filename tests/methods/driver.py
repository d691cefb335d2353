"""Runs a method on rows in memory, as the scan loop would but with no job folder."""

from dataclasses import dataclass

import numpy as np

from streamclust._ext.rows import Rows
from streamclust.methods.base import UNPLACED, RowLayout


def rows_of(sets, **beside):
    """Rows from lists of codes; a repeated code counts once."""
    sets = [sorted(set(row)) for row in sets]
    items = np.array([code for row in sets for code in row], dtype=np.uint32)
    return Rows(np.cumsum([0, *map(len, sets)]), items, **beside)


@dataclass
class MemoryDataset:
    table: Rows
    layout: RowLayout
    seed: int = 0

    @property
    def rows(self):
        return len(self.table)

    def counts(self):
        return np.bincount(self.table.items, minlength=self.layout.items)

    def sample(self, size):
        order = np.random.default_rng(self.seed).permutation(self.rows)
        if not self.layout.numbers:
            order = order[self.table.lengths[order] > 0]
        return self.table.take(order[:size])

    def step(self, name, compute):
        return compute()


def baskets(sets, **layout):
    rows = rows_of(sets)
    return MemoryDataset(rows, RowLayout(items=rows.limit, **layout))


def wide(cells, **layout):
    """From a matrix of small integers, where -1 is a missing cell."""
    cells = np.asarray(cells)
    sizes = cells.max(axis=0) + 1
    codes = cells + (np.cumsum(sizes) - sizes)
    rows = Rows(np.concatenate([[0], np.cumsum((cells >= 0).sum(axis=1))]), codes[cells >= 0])
    column_of = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
    names = tuple(f"c{j}" for j in range(len(sizes)))
    return MemoryDataset(rows, RowLayout(len(column_of), names, column_of, **layout))


def scan(learner, rows, labels):
    moved = learner.assign(rows, labels)
    return moved, learner.end_scan()


def fit(method, data, max_scans=20):
    """Returns the learner and each row's slot."""
    learner = method._start(data)
    labels = np.full(data.rows, UNPLACED, dtype=np.int32)
    for _ in range(max_scans):
        moved, settled = scan(learner, data.table, labels)
        if settled or not moved:
            break
    learner.finish()
    return learner, labels
