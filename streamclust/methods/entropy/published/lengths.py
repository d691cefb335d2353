"""An alternative clustering of baskets is also to be unlike their lengths.

Long baskets share most with everything, so length would otherwise be the easiest alternative.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamclust._ext.rows import Rows
from streamclust.methods.base import RowLayout

# Short, middling and long would leave a fourfold range of lengths within each.
_RANGES = 5


def edges_of(sample: Rows) -> list[int]:
    """Where ranges of length with about equally many rows meet."""
    ordered = np.sort(sample.lengths)
    return [int(ordered[len(ordered) * each // _RANGES]) for each in range(1, _RANGES)]


def in_layout(layout: RowLayout, edges: Sequence[int]) -> RowLayout:
    return replace(layout, given=(*layout.given, ("length", _RANGES))) if edges else layout


def in_rows(rows: Rows, edges: Sequence[int], given: int) -> Rows:
    """With the range of its length after each row's `given` classes, which it may lack."""
    if not edges:
        return rows
    classes = np.full((len(rows), given), -1) if rows.given is None else rows.given
    ranges = np.searchsorted(edges, rows.lengths)
    return Rows(rows.offsets, rows.items, given=np.column_stack([classes, ranges]))
