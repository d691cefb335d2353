"""Runs SUBCAD on the sample from several sets of seeds, and picks the run to go on from."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust._ext.seeds import most_dissimilar, nearest_seed
from streamclust._ext.subcad import Mover
from streamclust.methods.base import Dataset, Labels
from streamclust.methods.subcad.columns import Cells, Columns

# The paper's xi and delta: the sample holds 50 rows of every cluster, but for a 1% chance.
_ROWS_OF_EACH = 50
_RISK = 0.01
# Its rho, the mean size of a cluster over the least, is unknown. Allow for this much of it,
# or for as much as a sample of this many rows can.
_IMBALANCE = 10
_COMFORTABLE_ROWS = 8_000

_MOST_SCANS = 12
_AT_ONCE = 4
# Cells times clusters that one start may visit between two chances to pause.
_STEP_WORK = 200_000_000


def sample_size(k: int) -> int:
    """The Chernoff bound on the rows needed to see each of k clusters."""
    log = math.log(1 / _RISK)
    balanced = k * (_ROWS_OF_EACH + log + math.sqrt(log * log + 2 * _ROWS_OF_EACH * log))
    return math.ceil(balanced * max(1, min(_IMBALANCE, _COMFORTABLE_ROWS / balanced)))


class Starts:
    def __init__(self, data: Dataset, sample: Rows, columns: Columns, k: int, seed: int) -> None:
        self._data, self._k, self._seed = data, min(k, len(sample)), seed
        self._cells = columns.cells(sample)
        # In the sample's own codes, a start costs the same whatever the table's vocabulary.
        items, codes = np.unique(sample.items, return_inverse=True)
        self._rows, self._column_of = Rows(sample.offsets, codes), columns.of[items]

    def seeds(self, start: int) -> Cells:
        """The most dissimilar rows. They are distinct, so there may be fewer than k."""
        order = np.random.default_rng([self._seed, start]).permutation(len(self._cells))
        seeds = self._cells[order[most_dissimilar(self._cells[order], self._k)]]
        return seeds.take(np.unique(nearest_seed(seeds, seeds)), axis=0)

    def best(self, starts: int) -> tuple[int, Labels]:
        """The start that ends with the best entropy objective, and its labels.

        SUBCAD's own cost ignores the clusters' sizes, and so favours a few rows that agree
        perfectly over many that agree well.
        """
        best = (-math.inf, 0, np.empty(0, dtype=np.int32))
        for first in range(0, starts, _AT_ONCE):
            wave = range(first, min(first + _AT_ONCE, starts))
            for start, labels in zip(wave, self._converge(wave), strict=True):
                agreement = self._mover(labels).agreement()
                if agreement > best[0]:
                    best = agreement, start, labels
        return best[1:]

    def _converge(self, wave: range) -> Labels:
        scans = min(_MOST_SCANS, max(1, _STEP_WORK // (self._cells.size * max(8, self._k))))
        labels = None
        for done in range(0, _MOST_SCANS, scans):
            before, step = labels, partial(self._advance, wave, labels, scans)
            labels = self._data.step(f"subcad-{wave.start}-{done}", step).astype(np.int32)
            if before is not None and np.array_equal(before, labels):
                break
        assert labels is not None
        return labels

    def _advance(self, wave: range, before: Labels | None, scans: int) -> NDArray[np.integer]:
        def advance(start: int) -> Labels:
            if before is None:
                labels = nearest_seed(self._cells, self.seeds(start))
            else:
                labels = before[start - wave.start].copy()
            mover = self._mover(labels)
            for _ in range(scans):
                if not mover.move(self._rows, labels):
                    break
            return labels

        with ThreadPoolExecutor(self._data.layout.threads) as pool:
            return np.array(list(pool.map(advance, wave)), dtype=np.min_scalar_type(self._k))

    def _mover(self, labels: Labels) -> Mover:
        layout = self._data.layout
        features = Features(len(self._column_of), self._k, layout.memory // 2)
        features.add(self._rows, labels)
        return Mover(features, self._column_of, self._cells.shape[1])
