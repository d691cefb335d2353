"""How far the clusters agree with the classes in a column of the source."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamclust.encoding.roles import Roles
from streamclust.explain.crossing import MISSING, MIXED, Crossing
from streamclust.explain.wanted import Wanted
from streamclust.methods.shared.unlike import adjusted_mutual_information
from streamclust.runtime.text import clipped, listed, percent, visible
from streamclust.runtime.units import plural

#: Numbers with more values are taken for amounts, unless they follow the clusters as classes do.
_MOST_CLASSES = 30
#: Purity is worth telling if it removes this share of the errors of always naming one value.
_GAIN = 0.05


@dataclass(frozen=True)
class Comparison:
    """How the values of one column fall into the clusters. See `Job.describe(compare=...)`.

    Attributes:
        column: The column's name.
        counts: `{cluster: {value: rows}}`, the commonest value first. Cluster -1 is included.
        purity: Of the clustered rows with a value, the share that hold their cluster's commonest.
        ami: The adjusted mutual information on those rows: 1 for the same grouping, and near 0
            for unrelated ones.
        missing: How many rows have no value. These and the next two are not in `counts`.
        unmatched: How many rows the source no longer has.
        mixed: How many baskets have lines that disagree on the value.
        used: Whether the job clustered on this column, in which case agreement proves little.

    Example:
        >>> import pyarrow as pa
        >>> table = pa.table({"basket": [["tea"], ["tea"], ["saw"]], "shop": ["A", "A", "B"]})
        >>> job = sc.Job("job", sc.Source(table, item="basket"), sc.Clope(1.5))
        >>> status = job.run()
        >>> comparison = job.describe(compare="shop").comparison
        >>> comparison.counts, comparison.purity
        ({0: {'A': 2}, 1: {'B': 1}}, 1.0)
    """

    column: str
    counts: dict[int, dict[str, int]]
    purity: float
    ami: float
    missing: int
    unmatched: int
    mixed: int
    used: bool

    @property
    def values(self) -> list[str]:
        """The column's distinct values, the commonest first."""
        totals = Counter[str]()
        for counts in self.counts.values():
            totals.update(counts)
        return sorted(totals, key=lambda value: (-totals[value], value))

    @property
    def baseline(self) -> float:
        """The purity of one cluster of all these rows: the share that hold the commonest value."""
        totals = self._clustered
        return max(totals.values(), default=0) / max(1, totals.total())

    @property
    def _clustered(self) -> Counter[str]:
        totals = Counter[str]()
        for cluster, counts in self.counts.items():
            totals.update(counts if cluster >= 0 else {})
        return totals

    @property
    def _scattered(self) -> bool:
        """Whether it has many values, of which the clusters tell little."""
        return len(self.values) > _MOST_CLASSES and self.purity < (1 + self.baseline) / 2

    @property
    def _verdict(self) -> str:
        """Purity says nothing until it stands beside what no clusters at all would give."""
        if not (totals := self._clustered):
            return "No clustered row has a single value."
        usual = min(totals, key=lambda value: (-totals[value], value))
        base = f"{percent(self.baseline)} of all rows are {clipped(visible(usual), 40)}"
        ami = f"Adjusted mutual information {self.ami:z.2f} (0 is chance, 1 the same grouping)."
        if self.purity - self.baseline <= _GAIN * (1 - self.baseline):
            return f"{base}, and knowing a row's cluster hardly improves on that guess. {ami}"
        return f"The clusters have purity {percent(self.purity)}, where {base}. {ami}"

    def _mostly(self, cluster: int, most: int) -> str:
        """A cluster's commonest values with their shares, in about `most` columns."""
        counts = self.counts.get(cluster, {})
        rows = sum(counts.values())
        return listed([f"{value} {percent(n / rows, 0)}" for value, n in counts.items()], most)

    @property
    def _caveats(self) -> list[str]:
        notes = (
            (self.used, "The clusters were made from this column, so agreement proves little."),
            (self.missing, f"It has no value in {plural(self.missing, 'row')}."),
            (self.unmatched, f"The source no longer has {plural(self.unmatched, 'row')}."),
            (
                self.mixed,
                f"It differs among the lines of {plural(self.mixed, 'key')}, which count under "
                "no value.",
            ),
        )
        return [note for applies, note in notes if applies]


def comparison_of(crossing: Crossing, wanted: Wanted, fitted: Roles) -> Comparison:
    values, cells = crossing.values, crossing.counts(wanted)
    known = [(cluster, code, n) for (cluster, code), n in cells.items() if code >= 0]
    counts: dict[int, dict[str, int]] = {}
    for cluster, code, rows in sorted(known, key=lambda c: (c[0], -c[2], values[c[1]])):
        counts.setdefault(cluster, {})[values[code]] = rows
    table: Any = np.array(sorted(c for c in known if c[0] >= 0), np.int64).reshape(-1, 3).T
    agreeing = sum(max(own.values()) for cluster, own in counts.items() if cluster >= 0)
    return Comparison(
        column=wanted.name,
        counts=counts,
        purity=agreeing / max(1, int(table[2].sum())),
        ami=round(adjusted_mutual_information(*table), 6) + 0.0,
        missing=sum(rows for (_, code), rows in cells.items() if code == MISSING),
        unmatched=crossing.unmatched,
        mixed=sum(rows for (_, code), rows in cells.items() if code == MIXED),
        used=wanted.name in {*fitted.item_columns, *fitted.number_columns, *fitted.basket_columns},
    )
