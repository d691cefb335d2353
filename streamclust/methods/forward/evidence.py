"""How strongly a sample says that some of its rows are a group."""

import math

import numpy as np

from streamclust._ext.centres import log_rising
from streamclust._ext.rows import Rows
from streamclust.methods.base import RowLayout
from streamclust.methods.forward.geometry import Flags

# How many rows' worth of the whole sample a group's shares are drawn towards; the best is taken.
_PRIOR_ROWS = (2, 16, 128)


class Evidence:
    """The log Bayes factor, in nats, for some rows having their own shares, less the cost of
    saying which rows they are. Over a partition it sums to the integrated completed likelihood.

    Each column, or a whole basket, is multinomial with a Dirichlet prior.
    """

    def __init__(self, sample: Rows, layout: RowLayout) -> None:
        items, codes, counts = np.unique(sample.items, return_inverse=True, return_counts=True)
        self._rows = Rows(sample.offsets, codes)
        # An item that only one row holds says nothing of which rows are alike.
        self._repeated = np.flatnonzero(counts > 1)
        self._column = np.zeros(len(self._repeated), dtype=np.int32)
        if layout.column_of is not None:
            self._column = layout.column_of[items[self._repeated]]
        self._shares = counts[self._repeated] / len(sample)
        self._column_shares = np.bincount(self._column, self._shares).astype(np.float64)
        self._log_chances = np.log(self._shares / self._column_shares[self._column])

    def __call__(self, subset: Flags) -> float:
        rows = self._rows.take(np.flatnonzero(subset))
        if not len(rows):
            return 0.0
        counts = np.bincount(rows.items, minlength=self._rows.limit)[self._repeated]
        totals = np.bincount(self._column, counts).astype(np.int64)
        own = max(
            log_rising(self._shares, counts, prior) - log_rising(self._column_shares, totals, prior)
            for prior in _PRIOR_ROWS
        )
        naming = len(rows) * math.log(len(subset) / len(rows))
        return own - float((counts * self._log_chances).sum()) - naming
