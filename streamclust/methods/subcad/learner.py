"""SUBCAD's scans: a first one that places every row, then moves until none pays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust._ext.seeds import nearest_seed
from streamclust._ext.subcad import Mover
from streamclust.methods.base import NO_CLUSTER, UNPLACED, Labels, Learner, RowLayout, State
from streamclust.methods.subcad.columns import Columns
from streamclust.runtime.units import plural

#: The arrays of a state that hold the features of the sample's clusters.
SAMPLE_ARRAYS = ("n", "clusters", "items", "counts")

_NEARLY_ALL = 0.9
_DETAILS = ("clusters", "k_scores", "sample_rows", "constant_columns")


class SubcadLearner(Learner):
    """Within a scan, only the features change.

    The state's arrays last through the first scan and say how it places rows: by `seeds`, or by
    SAMPLE_ARRAYS. Its values are `details()`, the slots' identities, and the `floors`
    below which clusters are dissolved.
    """

    def __init__(self, layout: RowLayout, features: Features, state: State) -> None:
        self.features = features
        self._state = state
        self._columns = Columns(layout, state.values["constant_columns"])
        self._derived: Mover | None = None
        self._place: Callable[[Rows], Labels] | None = None
        if "seeds" in state.arrays:
            self._place = self._nearest_seed
        elif state.arrays:
            n, clusters, items, counts = (state.arrays[name] for name in SAMPLE_ARRAYS)
            sample = Features.from_entries(layout.items, n, clusters, items, counts, layout.memory)
            self._place = self._columns.mover(sample).predict

    @property
    def _mover(self) -> Mover:
        if self._derived is None:
            self._derived = self._columns.mover(self.features, self._state.values["floors"])
        return self._derived

    def _nearest_seed(self, rows: Rows) -> Labels:
        labels = nearest_seed(self._columns.cells(rows), self._state.arrays["seeds"])
        labels[rows.lengths == 0] = NO_CLUSTER
        return labels

    def first_places(self, rows: Rows) -> Labels:
        assert self._place is not None
        return self._place(rows)

    def assign(self, rows: Rows, labels: Labels) -> int:
        if self._place is None:
            return self._mover.move(rows, labels)
        labels[:] = self._place(rows)
        self._count(rows, labels)
        return len(rows)

    def adopt(self, rows: Rows, labels: Labels) -> None:
        if self._place is not None:  # the refresh chose new seeds
            labels[:] = UNPLACED
        self._count(rows, labels)

    def _count(self, rows: Rows, labels: Labels) -> None:
        self._derived = None
        self.features.add(rows, labels)

    def end_scan(self) -> bool:
        self._place, self._state = None, State(self._state.values)
        return bool(np.count_nonzero(self.features.n) <= 1)

    def objective(self) -> float:
        return self._mover.cost()

    def predict(self, rows: Rows) -> Labels:
        return self._mover.predict(rows)

    def state(self) -> State:
        return self._state

    def identities(self) -> NDArray[np.int64]:
        return np.array(self._state.values["identities"], np.int64)

    def summary(self) -> str:
        chosen = ", chosen on the sample" if "k_scores" in self._state.values else ""
        return f"SUBCAD, {plural(self._state.values['clusters'], 'cluster')}{chosen}"

    def details(self) -> dict[str, Any]:
        values = self._state.values
        return {key: values[key] for key in values if key in _DETAILS}

    def warnings(self) -> list[str]:
        wanted, n = self._state.values["clusters"], self.features.n
        found = np.count_nonzero(n)
        warnings = []
        if wanted == 1 and "k_scores" in self._state.values:
            warnings.append(
                "The sample shows no cluster structure, so all rows form one cluster. "
                "Give -k to split them anyway."
            )
        if self.features.slots < wanted:
            warnings.append(
                f"There are too few distinct rows for {wanted:,} clusters: the sample has "
                f"{self.features.slots:,}. Lower -k, or add columns."
            )
        elif found < wanted:
            warnings.append(
                f"Only {found:,} of the {wanted:,} clusters still have rows. "
                "Use --refit to choose the clusters afresh."
            )
        if found > 1 and (fault := self._degeneracy()):
            warnings.append(f"{fault}. Try another -k, more --starts, or --method entropy.")
        return warnings

    def _degeneracy(self) -> str | None:
        n = self.features.n
        if n.max() >= _NEARLY_ALL * n.sum():
            return f"One cluster holds {n.max() / n.sum():.1%} of the rows"
        if 2 * np.count_nonzero(n == 1) > np.count_nonzero(n):
            return "Most clusters hold a single row"
        narrow = self._mover.subspaces().sum(axis=1) == 1
        if self._columns.count > 2 and 2 * n[narrow].sum() > n.sum():
            return "Most rows are in clusters that agree on just one column"
        return None
