"""The mixture over the whole table.

A scan places every row by one table, made from the clusters as they were when it began. So no
row's label depends on another's move, and threads and workers may share the rows in any way. The
first table of a run is made from the sample's clusters.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.mixture import log
from streamclust._ext.placing import recount
from streamclust._ext.rows import Rows
from streamclust._ext.shannon import information
from streamclust.methods.base import NO_CLUSTER, UNPLACED, Labels, Learner, RowLayout, State
from streamclust.methods.entropy import wording
from streamclust.methods.entropy.balance import Balance
from streamclust.methods.entropy.numbers import GRID, Floats, Normals, Scale
from streamclust.methods.entropy.table import Table

#: At a refresh a row moves only to a cluster that is e times likelier, so that doubtful rows stay
#: put from night to night.
FIRMEST_MARGIN = 1.0
# The borders between overlapping clusters creep for ten scans or more, and gain next to nothing.
# So a large table takes that margin too, once a scan has raised the objective by under this share.
_WORTH_A_SCAN = 0.01
_TABLE = "table_"
_NATS_IN_A_BIT = 0.6931471805599453


class MixtureLearner(Learner):
    """`state.values` holds:

    smoothing     the imagined occurrences that each cluster starts with
    by_size       whether a large cluster is likelier than a small one, before a row is seen
    margin        the nats that a row must gain to move
    reached       in a large table, the objective after the last scan
    balance       how many of a list's items count as one attribute, if more than one
    carrying      whether the table is for `adopt`, and not for a scan
    born, retired the slots that a refresh opened and closed
    and what `wording` tells of. `state.arrays` holds the table only while a scan is under way.
    """

    def __init__(self, layout: RowLayout, features: Features, state: State) -> None:
        self.features = features
        self._values, arrays = dict(state.values), state.arrays
        self.scale = Scale(arrays["rules"], arrays["least_variances"])
        self._correlations = arrays["correlations"]
        #: [cluster, column, (count, sum, sum of squares)] of the numbers, in steps of the grid.
        self._sums = np.zeros((features.slots, len(self.scale), 3), np.int64)
        self._sums += arrays.get("sums", 0)
        table = {k.removeprefix(_TABLE): v for k, v in arrays.items() if k.startswith(_TABLE)}
        self.balance = Balance(self._values.get("balance", 1), layout.listed)
        self._table = Table(table, self.balance) if table else None
        #: Whether the table is no longer that of the features.
        self._fixed = bool(table)

    def state(self) -> State:
        arrays = self.scale.arrays() | {"correlations": self._correlations, "sums": self.tallies()}
        if self._fixed:
            arrays |= {_TABLE + name: array for name, array in self.table.arrays.items()}
        return State(dict(self._values), arrays)

    def guiding(self, layout: RowLayout) -> "MixtureLearner":
        """A learner with no rows yet, which begins by placing them as this one would."""
        self._fixed = True
        state = self.state()
        del state.arrays["sums"]
        empty = Features(layout.items, self.features.slots, layout.memory)
        return MixtureLearner(layout, empty, state)

    @property
    def _moments(self) -> Floats:
        return np.asarray(self._sums / [1, GRID, GRID * GRID], np.float64).T

    def normals(self) -> Normals:
        return self.scale.normals(self._moments, self._correlations)

    @property
    def table(self) -> Table:
        if self._table is None:
            smoothing, by_size = self._values["smoothing"], self._values["by_size"]
            self._table = Table.of(self.features, self.normals(), smoothing, by_size, self.balance)
        return self._table

    def _fix_table(self) -> Table:
        """Call before the features change in a scan."""
        if self._values["carrying"]:
            self._values["carrying"], self._table = False, None
        self._fixed = True
        return self.table

    def count(self, rows: Rows, labels: Labels) -> None:
        """Add rows that are in no cluster yet."""
        self.move(rows, np.full(len(rows), UNPLACED, np.int32), labels)

    def proposer(self) -> Callable[[Rows, Labels], Labels]:
        return partial(self._propose, self._fix_table())

    def _propose(self, table: Table, rows: Rows, labels: Labels) -> Labels:
        return table.place(rows, self.scale(rows), labels, self._values["margin"])

    def move(self, rows: Rows, labels: Labels, wanted: Labels) -> int:
        moving: NDArray[np.intp] | slice = slice(None)
        if len(some := np.flatnonzero(labels != wanted)) < len(rows) // 2:
            rows, moving = rows.take(some), some
        numbers = self.scale(rows)
        recount(self.features, self._sums, rows, numbers, GRID, labels[moving], wanted[moving])
        labels[moving] = wanted[moving]
        return len(some)

    def assign(self, rows: Rows, labels: Labels) -> int:
        return self.move(rows, labels, self.proposer()(rows, labels))

    def adopt(self, rows: Rows, labels: Labels) -> None:
        born = self._values["born"]
        lost = (labels < 0) | np.isin(labels, self._values["retired"])
        if len(bare := np.flatnonzero(rows.lengths == 0)):
            lost[bare] |= np.isnan(self.scale(rows.take(bare))).all(axis=1)
        if len(asked := np.flatnonzero(lost | bool(born))):
            guided = self._propose(self.table, rows.take(asked), labels[asked])
            taken = lost[asked] | np.isin(guided, born)
            labels[asked[taken]] = guided[taken]
        self.count(rows, labels)

    def tallies(self) -> NDArray[np.int64]:
        return self._sums.copy()

    def take_in(self, tallies: NDArray[np.int64]) -> None:
        self._sums += tallies

    def end_scan(self) -> bool:
        self._table, self._fixed = None, False
        if (before := self._values.get("reached")) is not None:
            self._values["reached"] = self.objective()
            if self._values["reached"] < before * (1 + _WORTH_A_SCAN):
                self._values["margin"] = FIRMEST_MARGIN
        return bool(np.count_nonzero(self.features.n) <= 1)

    def objective(self) -> float:
        """The bits that a row's cluster tells of one of its items or numbers, on average."""
        occurrences, cells = int(self.features.s.sum()), self._moments[0].sum(axis=1)
        nats = information(self.features) * occurrences
        if cells.any():
            whole = self.scale.pooled(self._moments.sum(axis=2, keepdims=True))
            nats += float(np.sum(cells * log(whole / self.scale.pooled(self._moments)))) / 2
        return max(0.0, nats) / max(1, occurrences + float(cells.sum())) / _NATS_IN_A_BIT

    def predict(self, rows: Rows) -> Labels:
        labels = np.full(len(rows), NO_CLUSTER, np.int32)
        if not self.features.n.any():
            return labels
        return self.table.place(rows, self.scale(rows), labels)

    def score(self, rows: Rows, labels: Labels) -> NDArray[np.float64] | None:
        """With numbers: the mean, over a row's cells, of how usual each is in its cluster.

        For an item that is the share of the cluster's rows that hold it. For a number it is the
        density of the cluster's distribution there, as a share of its peak.
        """
        if not len(self.scale):
            return None
        slots, numbers = np.maximum(labels, 0), self.scale(rows)
        means, variances = (each.T[slots] for each in self.scale.spreads(self._moments))
        usual = np.nansum(np.exp(-np.square(numbers - means) / (2 * variances)), axis=1)
        usual += self.features.shared(rows, labels) / np.maximum(self.features.n[slots], 1)
        cells = rows.lengths + np.count_nonzero(~np.isnan(numbers), axis=1)
        cells += 0 if rows.unknown is None else rows.unknown
        return np.where(labels >= 0, usual / np.maximum(cells, 1), 0.0)

    def measured(self, numbers: Floats) -> Floats:
        return self.scale.without_codes(numbers)

    def summary(self) -> str:
        return wording.summary(self._values)

    def details(self) -> dict[str, Any]:
        told = ("clusters", "k_scores", "natural", "sample_rows")
        return {k: v for k, v in self._values.items() if k in told} | {"objective": "shannon"}

    def warnings(self) -> list[str]:
        occupied = 0 if self._fixed else int(np.count_nonzero(self.features.n))
        return wording.about_number(self._values, occupied)
