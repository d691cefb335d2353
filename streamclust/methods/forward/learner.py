"""Labels the table by the groups that were found on the sample."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.methods.base import UNPLACED, Labels, Learner, RowLayout, State
from streamclust.methods.forward.geometry import BORDERLINE, Centres, Floats
from streamclust.runtime.units import plural

# Distances are worked out for this many pairs of a row and a group at a time.
_PAIRS = 1 << 18
_MANY_OUTLIERS = 0.1
_MANY_BORDERLINE = 0.15


class ForwardLearner(Learner):
    """The groups never move, so a row's label depends on that row alone and one scan is enough."""

    def __init__(self, layout: RowLayout, features: Features, state: State) -> None:
        self.features = features
        self.centres = Centres.from_arrays(layout.items, state.arrays)
        self._values, self._arrays = dict(state.values), state.arrays

    def _place(self, rows: Rows) -> Iterator[tuple[slice, Floats, Labels, Floats]]:
        step = max(1, _PAIRS // len(self.centres))
        for start in range(0, len(rows), step):
            distances = self.centres.distances(rows.slice(start, start + step))
            yield slice(start, start + step), distances, *self.centres.place(distances)

    def adopt(self, rows: Rows, labels: Labels) -> None:
        for part, _, placed, margins in self._place(rows):
            labels[part] = placed
            self._values["borderline"] += int(np.count_nonzero(margins < BORDERLINE))
        self._values["outliers"] += int(np.count_nonzero(rows.lengths[labels < 0]))
        self.features.add(rows, labels)

    def assign(self, rows: Rows, labels: Labels) -> int:
        new = np.flatnonzero(labels == UNPLACED)
        placed = labels[new]
        self.adopt(rows if len(new) == len(rows) else rows.take(new), placed)
        labels[new] = placed
        return len(new)

    def inherit(self, rows: Rows) -> Labels:
        return np.full(len(rows), UNPLACED, dtype=np.int32)  # `adopt` places every row itself

    def end_scan(self) -> bool:
        return True

    def finish(self) -> None:
        """A group that has lost all its rows is retired, and takes no more."""
        radii = np.where(self.features.n > 0, self.centres.radii, -1.0)
        self._arrays = self._arrays | {"radii": radii}
        self.centres = Centres.from_arrays(self.features.items, self._arrays)

    def objective(self) -> float:
        """The mean distance of a group's sample rows from its centre, weighted by group size."""
        n = self.features.n
        return float((n * self.centres.typical).sum() / max(1, n.sum()))

    def predict(self, rows: Rows) -> Labels:
        labels = np.empty(len(rows), dtype=np.int32)
        for part, _, placed, _ in self._place(rows):
            labels[part] = placed
        return labels

    def score(self, rows: Rows, labels: Labels) -> Floats:
        """0 for an outlier, and under a half for a borderline row.

        Any other row scores from a half, at its group's radius, to 1 at the typical distance.
        """
        scores, centres = np.zeros(len(rows)), self.centres
        for part, distances, own, margins in self._place(rows):
            room = centres.radii[own] - distances[np.arange(len(own)), own]
            closeness = np.clip(room / (centres.radii - centres.typical)[own], 0, 1)
            clearance = np.maximum(margins / BORDERLINE, 0.01)
            score = np.where(margins < BORDERLINE, clearance, 1 + closeness) / 2
            scores[part] = np.where(own >= 0, score, 0)
        return scores

    def state(self) -> State:
        return State(dict(self._values), self._arrays)

    def _groups(self) -> int:
        return int(np.count_nonzero(self.centres.radii >= 0))

    def summary(self) -> str:
        starts = plural(self._values["starts"], "start")
        return f"Forward search, {plural(self._groups(), 'group')} from {starts}"

    def details(self) -> dict[str, Any]:
        public = ("sample_rows", "starts", "peaks", "borderline", "outliers")
        return {"groups": self._groups(), **{name: self._values[name] for name in public}}

    def warnings(self) -> list[str]:
        outliers, borderline = self._values["outliers"], self._values["borderline"]
        rows = int(self.features.n.sum()) + outliers
        warnings = []
        if self._groups() == 1:
            warnings.append(
                "The searches show no separate groups, so the rows form one cluster. "
                "To split them anyway, use --method entropy with -k."
            )
        if outliers > _MANY_OUTLIERS * rows:
            warnings.append(
                f"{outliers / rows:.0%} of the rows are outliers. If they hold groups too small "
                "for the sample, raise --sample-size and --starts."
            )
        if borderline > _MANY_BORDERLINE * rows:
            warnings.append(
                f"The groups overlap: {borderline / rows:.0%} of the rows are borderline. "
                "If they are to be cut apart anyway, compare --method entropy."
            )
        return warnings
