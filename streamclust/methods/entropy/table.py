"""The clusters as a fixed table of scores, against which any number of threads can place rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.mixture import log
from streamclust._ext.placing import Scorer, tabulate
from streamclust._ext.rows import Rows
from streamclust.methods.base import Labels
from streamclust.methods.entropy.balance import EVEN, Balance
from streamclust.methods.entropy.numbers import Floats, Normals, Standard

# The kernels score eight clusters at once. No row joins a cluster with this prior.
_LANES, _CLOSED = 8, -1e30
# Up to this many cells (8 MB) every item has a line of scores. Beyond, only one that a quarter of
# the clusters hold, for which a line is at most twice the size of a list.
_CELLS, _SHARE_FOR_LINE = 1 << 21, 4


def priors(sizes: Floats, by_size: bool) -> NDArray[np.float32]:
    """The log of each cluster's chance before a row is seen. One of size 0 is closed."""
    line = np.full(max(1, -(-len(sizes) // _LANES)) * _LANES, _CLOSED, np.float32)
    occupied = np.flatnonzero(sizes)
    weights = sizes[occupied] if by_size else np.ones(len(occupied))
    line[occupied] = log(weights / weights.sum())
    return line


class Table:
    def __init__(self, arrays: Mapping[str, NDArray[Any]], balance: Balance) -> None:
        #: All that it takes to make the table again.
        self.arrays = arrays
        self._scorer = Scorer(arrays, Normals(arrays["normals"], arrays["links"]))
        self._balance = balance

    @classmethod
    def of(
        cls,
        features: Features,
        normals: Normals,
        smoothing: float,
        by_size: bool,
        balance: Balance = EVEN,
    ) -> "Table":
        line = priors(features.n.astype(np.float64), by_size)
        least = 0 if features.items * len(line) <= _CELLS else len(line) // _SHARE_FOR_LINE
        rest = {"priors": line, "normals": normals.tables, "links": normals.links}
        arrays = tabulate(features, smoothing, least)
        for name in ("floors", "lines", "gains") if balance.items > 1 else ():
            arrays[name] /= balance.items
        return cls(arrays | rest, balance)

    def place(self, rows: Rows, numbers: Standard, labels: Labels, margin: float = 0) -> Labels:
        """Each row's best cluster, or its label's if the best is within `margin` nats of that."""
        labels = labels.copy()
        self._scorer.place(self._balance(rows), numbers, labels, margin)
        return labels

    def scores(self, rows: Rows, numbers: Standard) -> NDArray[np.float32]:
        """[row, cluster]: the log of the chance that the row is of the cluster, plus a constant."""
        return self._scorer.scores(self._balance(rows), numbers)
