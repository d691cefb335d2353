"""A sample in its own codes, on which work costs the same whatever the table's vocabulary."""

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows


def compacted(rows: Rows) -> tuple[Rows, NDArray[np.intp]]:
    """The rows recoded to the items that they hold, and the table's code for each new one."""
    used = np.zeros(rows.limit, dtype=bool)
    used[rows.items] = True
    items = (np.cumsum(used, dtype=np.uint32) - 1)[rows.items]
    return Rows(rows.offsets, items, numbers=rows.numbers, given=rows.given), np.flatnonzero(used)
