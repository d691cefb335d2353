"""The clusters as a fixed table of scores, against which any number of threads can place rows."""

from collections.abc import Mapping
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.mixture import log
from streamclust._ext.placing import Scorer, tabulate
from streamclust._ext.rows import Rows
from streamclust.methods.base import Labels
from streamclust.methods.entropy.numbers import Floats, Normals, Standard
from streamclust.runtime.threads import in_thread

# The kernels score eight clusters at once. No row joins a cluster with this prior.
_LANES, _CLOSED = 8, -1e30
# Up to this many cells (8 MB) every item has a line of scores. Beyond, only one that a quarter of
# the clusters hold, for which a line is at most twice the size of a list.
_CELLS, _SHARE_FOR_LINE = 1 << 21, 4
# Scoring this many cells takes about half a millisecond, several times the start of a thread.
_WORTH_A_THREAD = 3_000_000


def priors(sizes: Floats, by_size: bool) -> NDArray[np.float32]:
    """The log of each cluster's chance before a row is seen. One of size 0 is closed."""
    line = np.full(max(1, -(-len(sizes) // _LANES)) * _LANES, _CLOSED, np.float32)
    occupied = np.flatnonzero(sizes)
    weights = sizes[occupied] if by_size else np.ones(len(occupied))
    line[occupied] = log(weights / weights.sum())
    return line


class Table:
    def __init__(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        #: All that it takes to make the table again.
        self.arrays = arrays
        self._scorer = Scorer(arrays, Normals(arrays["normals"], arrays["links"]))
        self._stride = len(arrays["priors"])

    @classmethod
    def of(cls, features: Features, normals: Normals, smoothing: float, by_size: bool) -> "Table":
        line = priors(features.n.astype(np.float64), by_size)
        least = 0 if features.items * len(line) <= _CELLS else len(line) // _SHARE_FOR_LINE
        rest = {"priors": line, "normals": normals.tables, "links": normals.links}
        return cls(tabulate(features, smoothing, least) | rest)

    def place(
        self, rows: Rows, numbers: Standard, labels: Labels, margin: float = 0, threads: int = 1
    ) -> Labels:
        """Each row's best cluster, or its label's if the best is within `margin` nats of that."""
        labels = labels.copy()
        work = (rows.items.size + numbers.size + len(rows)) * self._stride
        parts = max(1, min(threads, work // _WORTH_A_THREAD))
        own, *others = (
            partial(self._scorer.place, rows.slice(a, b), numbers[a:b], labels[a:b], margin)
            for a, b in pairwise(len(rows) * part // parts for part in range(parts + 1))
        )
        started = [in_thread(other) for other in others]
        own()
        for each in started:
            each.result()
        return labels

    def scores(self, rows: Rows, numbers: Standard) -> NDArray[np.float32]:
        """[row, cluster]: the log of the chance that the row is of the cluster, plus a constant."""
        return self._scorer.scores(rows, numbers)
