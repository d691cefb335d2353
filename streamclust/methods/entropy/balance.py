"""Keeps a basket's many items from drowning its few attributes.

By chance alone, the evidence of L items varies with the root of L. So beside A attributes each
item counts the root of A / L: items that say nothing then make no more noise than the attributes
could, and many that agree still prevail.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows


def most_for_one(sample: Rows, listed: NDArray[np.bool_] | None) -> int:
    """How many of the `listed` items may count as one attribute."""
    if listed is None:
        return 1
    many = int(np.count_nonzero(listed[sample.items]))
    few = len(sample.items) - many
    few += 0 if sample.numbers is None else int(np.count_nonzero(~np.isnan(sample.numbers)))
    return max(1, round(math.sqrt(many / max(few, len(sample))))) if few else 1


@dataclass(frozen=True)
class Balance:
    """The kernels weigh all of a row's items alike, so its attributes are repeated instead."""

    #: So many items of a list count as one attribute.
    items: int = 1
    listed: NDArray[np.bool_] | None = None

    def __call__(self, rows: Rows) -> Rows:
        """The rows' items, of which each is to count 1 / `items`."""
        if self.items == 1 or self.listed is None:
            return rows
        times = np.where(self.listed[rows.items], 1, self.items)
        ends = np.concatenate([[0], np.cumsum(times)])
        return Rows(ends[rows.offsets], np.repeat(rows.items, times))


EVEN = Balance()
