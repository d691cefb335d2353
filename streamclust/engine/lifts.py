"""How much commoner an item really is in a cluster than overall, given counts that are noisy.

A count of 3 where 1 was expected may be chance, or a real difference. The other counts tell which:
the spread of true lifts among items of like frequency is estimated from all of them (empirical
Bayes), and each lift is then its mean under that spread.
"""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# The spread is a mixture of gamma distributions of this shape, so a count is a mixture of negative
# binomials. Their means lie about two of their deviations apart, in logarithms.
_SHAPE, _STEP, _LEAST_LIFT = 40.0, 0.3, 1e-3
# A spread is fitted to this many empty cells, and as many others, in so many rounds.
_CELLS, _ROUNDS = 3_000, 200
# Items are of like frequency within this factor.
_BAND = 2.0
_CELLS_AT_ONCE = 1 << 11


class Lifts:
    def __init__(self, counts: Floats, shares: Floats) -> None:
        """`counts` is [item, cluster], and `shares` the clusters' shares of all occurrences."""
        self._counts, self._shares, self._totals = counts, shares, counts.sum(axis=1)
        most = 1 / shares[shares > 0].min(initial=1)
        steps = np.arange(np.floor(np.log(_LEAST_LIFT) / _STEP), np.log(most) / _STEP + 1)
        self._means = np.exp(_STEP * steps)
        bands = np.log(np.maximum(self._totals, 1)) // np.log(_BAND)
        self._bands = [np.flatnonzero(bands == band) for band in np.unique(bands)]
        self._spreads = [self._spread(items) for items in self._bands]

    def logs(self, *, without: int = 0, own: int = 0) -> NDArray[np.float32]:
        """[item, cluster], `without` so many of each item's rows, `own` of them the cluster's."""
        lifts = np.ones(self._counts.shape, np.float32)
        for band, spread in zip(self._bands, self._spreads, strict=True):
            items = band[self._totals[band] > without]
            counts, totals = self._counts[items] - own, self._totals[items] - without
            # Most cells are empty, and those differ only by their item's total and their cluster.
            distinct, kinds = np.unique(totals, return_inverse=True)
            expected = np.outer(distinct, self._shares)
            found = self._means_of(np.zeros(expected.size), expected.ravel(), spread)
            found = found.reshape(expected.shape)[kinds]
            held = np.nonzero(counts > 0)
            found[held] = self._means_of(counts[held], expected[kinds][held], spread)
            lifts[items] = found
        return np.log(lifts)

    def _means_of(self, counts: Floats, expected: Floats, spread: Floats) -> Floats:
        found = np.empty(len(counts))
        for start in range(0, len(counts), _CELLS_AT_ONCE):
            part = slice(start, start + _CELLS_AT_ONCE)
            chances, means = self._given(counts[part], expected[part])
            found[part] = (chances * means) @ spread / (chances @ spread)
        return found

    def _given(self, counts: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """[cell, gamma]: the chance of the count, up to a factor, and the lift's mean after it."""
        rates = _SHAPE / self._means
        after, shapes = expected[:, None] + rates, counts[:, None] + _SHAPE
        logs = _SHAPE * np.log(rates) - shapes * np.log(after)
        return np.exp(logs - logs.max(axis=1, keepdims=True)), shapes / after

    def _spread(self, items: NDArray[np.intp]) -> Floats:
        """The weight of each gamma, by expectation-maximisation."""
        counts, expected = self._counts[items], self._totals[items, None] * self._shares
        rng, cells, weights = np.random.default_rng(0), [], []
        for kind in (counts > 0, (counts == 0) & (expected > 0)):
            found = np.flatnonzero(kind)
            cells.append(rng.permutation(found)[:_CELLS])
            weights.append(np.full(len(cells[-1]), max(1, len(found) / _CELLS)))
        taken, weight = np.concatenate(cells), np.concatenate(weights)
        chances = self._given(counts.ravel()[taken], expected.ravel()[taken])[0]
        spread = np.ones(len(self._means))
        for _ in range(_ROUNDS):
            # One imagined cell, spread evenly, keeps every lift possible.
            spread = spread * ((weight / (chances @ spread)) @ chances) + 1 / len(spread)
        return np.asarray(spread / spread.sum())
