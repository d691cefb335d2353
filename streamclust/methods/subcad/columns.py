"""The columns that SUBCAD clusters by."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust._ext.subcad import Mover
from streamclust.methods.base import RowLayout

Cells = NDArray[np.int32]


class Columns:
    """The table's columns, less those that are set aside, numbered without gaps."""

    def __init__(self, layout: RowLayout, aside: Sequence[str] = ()) -> None:
        assert layout.column_of is not None
        used = np.array([name not in aside for name in layout.columns])
        if not used.any():
            used[:] = True
        self.names = [name for name, kept in zip(layout.columns, used, strict=True) if kept]
        self.aside = [name for name, kept in zip(layout.columns, used, strict=True) if not kept]
        self.count = len(self.names)
        #: Each item's column, which is `count` for one that is set aside.
        self.of = np.where(used, np.cumsum(used) - 1, self.count).astype(np.int32)[layout.column_of]

    def cells(self, rows: Rows) -> Cells:
        """The rows as a matrix of item codes, with -1 for a missing cell."""
        cells = np.full((len(rows), self.count + 1), -1, dtype=np.int32)
        cells[np.repeat(np.arange(len(rows)), rows.lengths), self.of[rows.items]] = rows.items
        return np.ascontiguousarray(cells[:, :-1])

    def mover(self, features: Features, floors: ArrayLike = 1) -> Mover:
        return Mover(features, self.of, self.count, floors)

    def alike(self, rows: Rows, share: float) -> list[str]:
        """The columns in which one value has at least this share of the rows."""
        counts = np.bincount(rows.items, minlength=len(self.of))
        most = len(rows) - np.bincount(self.of, counts, self.count + 1)  # the missing cells
        np.maximum.at(most, self.of, counts)
        return [self.names[j] for j in np.flatnonzero(most[:-1] / len(rows) >= share)]
