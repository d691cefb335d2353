"""Runs SUBCAD on the sample from several sets of seeds, and picks the run to go on from."""

import math
from functools import partial

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust._ext.seeds import nearest_seed, spread_seeds
from streamclust._ext.subcad import Mover
from streamclust.methods.base import Dataset, Labels
from streamclust.methods.shared import steps
from streamclust.methods.shared.compact import compacted
from streamclust.methods.subcad.columns import Cells, Columns

# The paper's xi and delta: the sample holds 50 rows of every cluster, but for a 1% chance.
_ROWS_OF_EACH = 50
_RISK = 0.01
# Its rho, the mean size of a cluster over the least, is unknown. Allow for this much of it,
# or for as much as a sample of this many rows can.
_IMBALANCE = 10
_COMFORTABLE_ROWS = 8_000

_MOST_SCANS = 12


def sample_size(k: int) -> int:
    """The Chernoff bound on the rows needed to see each of k clusters."""
    log = math.log(1 / _RISK)
    balanced = k * (_ROWS_OF_EACH + log + math.sqrt(log * log + 2 * _ROWS_OF_EACH * log))
    return math.ceil(balanced * max(1, min(_IMBALANCE, _COMFORTABLE_ROWS / balanced)))


def pass_work(rows: int, columns: int, k: int) -> int:
    """That of comparing some rows with every cluster, for `steps`."""
    return rows * (columns + 8) * (k + 16)


def most_dissimilar(cells: Cells, k: int) -> steps.Task[NDArray[np.int64]]:
    """The indices of k rows that lie far apart, beginning from the first k."""

    def spread(state: NDArray[np.int64]) -> NDArray[np.int64]:
        state = state.copy()
        state[k:] = spread_seeds(cells, state[:k], state[k], state[k + 1], 2 * steps.WORK)
        return state

    state = np.append(np.arange(k, dtype=np.int64), [0, 0])
    while state[-1] < len(cells):
        state = yield partial(spread, state)
    return state[:k]


class Starts:
    def __init__(self, data: Dataset, sample: Rows, columns: Columns, k: int, seed: int) -> None:
        self._data, self._k, self._seed = data, min(k, len(sample)), seed
        self._cells = columns.cells(sample)
        self._rows, items = compacted(sample)
        self._column_of = columns.of[items]
        self._work = pass_work(len(sample), columns.count, self._k)

    def seeds(self, start: int) -> steps.Task[Cells]:
        """The most dissimilar rows. They are distinct, so there may be fewer than k."""
        cells = self._cells[np.random.default_rng([self._seed, start]).permutation(len(self._rows))]
        seeds = cells[(yield from most_dissimilar(cells, self._k))]
        return seeds.take(np.unique((yield partial(nearest_seed, seeds, seeds))), axis=0)

    def best(self, starts: int) -> tuple[int, Labels]:
        """The start that ends with the best entropy objective, and its labels.

        SUBCAD's own cost ignores the clusters' sizes, and so favours a few rows that agree
        perfectly over many that agree well.
        """
        tasks = {f"subcad start {start}": self._valued(start) for start in range(starts)}
        found = steps.run(self._data, tasks)
        winner = max(range(starts), key=lambda start: found[start][0])
        return winner, found[winner][1].astype(np.int32)

    def _valued(self, start: int) -> steps.Task[tuple[float, NDArray[np.integer]]]:
        labels = yield from steps.fused(self._converge(start), _MOST_SCANS * self._work)
        return float((yield lambda: np.array(self._mover(labels).agreement()))), labels

    def _converge(self, start: int) -> steps.Task[NDArray[np.integer]]:
        seeds = yield from self.seeds(start)
        small = np.min_scalar_type(self._k)  # a checkpoint holds every step's labels
        labels = yield from steps.in_parts(
            len(self._rows),
            self._work,
            lambda part: nearest_seed(self._cells[part], seeds).astype(small),
        )
        return (
            yield from steps.passes(
                self._rows,
                labels,
                lambda labels: self._mover(labels).move,
                most=_MOST_SCANS,
                tolerance=0,
                work=self._work,
            )
        )

    def _mover(self, labels: NDArray[np.integer]) -> Mover:
        layout = self._data.layout
        features = Features(len(self._column_of), self._k, layout.memory // 2)
        features.add(self._rows, labels.astype(np.int32))
        return Mover(features, self._column_of, self._cells.shape[1])
