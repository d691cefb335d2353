"""What a search for correlations has found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, overload

from streamclust.runtime.text import percent, visible
from streamclust.runtime.units import plural


@dataclass(frozen=True)
class Correlation:
    """A linear relation: `sum(coefficient * column) = intercept`, in the columns' own units."""

    #: In the table's order.
    columns: list[str]
    #: One for each column. That of `subject` is 1.
    coefficients: list[float]
    intercept: float
    #: The share of all the table's rows on which it holds.
    support: float
    #: The share of standardised variance off the plane, on the `delta` of all rows that are
    #: nearest to it. 0 is exact.
    objective: float
    #: The relation solved for `subject`, with no more digits than its noise warrants.
    equation: str
    subject: str
    #: The root mean square of the equation's error on the supporting rows, in `subject`'s unit.
    rmse: float
    #: What the numbers mean, for the columns that hold dates and times.
    units: dict[str, str] = field(default_factory=dict)
    #: With a rank above 1, the other equations among the same columns on the same rows.
    others: list["Correlation"] = field(default_factory=list)
    #: A few hundred random rows of `columns`, and whether each supports the relation.
    points: list[list[float]] = field(default_factory=list, repr=False)
    supporting: list[bool] = field(default_factory=list, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON output, which leaves the points out."""
        shown = {k: v for k, v in vars(self).items() if k not in ("points", "supporting")}
        return shown | {"others": [other.to_dict() for other in self.others]}

    @property
    def _cells(self) -> list[str]:
        """Its line in a table of support, objective and equation."""
        return [percent(self.support), f"{self.objective:.2g}", str(self)]

    def __str__(self) -> str:
        return " and ".join(each.equation for each in (self, *self.others))


@dataclass(frozen=True, repr=False)
class Findings(Sequence[Correlation]):
    """The findings of a search, strongest first."""

    _findings: list[Correlation]
    #: The table's rows, and the columns that were searched.
    rows: int
    columns: list[str]
    #: Why each of the other columns was not.
    set_aside: dict[str, str]
    #: The sets of columns in the search, and how many of them pruning spared it.
    sets: int
    pruned: int
    #: Whatever limits the findings.
    warnings: list[str] = field(default_factory=list)
    #: The source and the options that were searched with.
    settings: dict[str, Any] = field(default_factory=dict, compare=False)

    @overload
    def __getitem__(self, index: int) -> Correlation: ...
    @overload
    def __getitem__(self, index: slice) -> list[Correlation]: ...
    def __getitem__(self, index: int | slice) -> Correlation | list[Correlation]:
        return self._findings[index]

    def __len__(self) -> int:
        return len(self._findings)

    def to_dict(self) -> dict[str, Any]:
        """As in the JSON output."""
        names = ("rows", "columns", "set_aside", "sets", "pruned", "warnings")
        facts = {name: getattr(self, name) for name in names}
        return {"state": "done", **facts, "correlations": [each.to_dict() for each in self]}

    @property
    def _headline(self) -> str:
        searched = f"{plural(len(self.columns), 'column')} and {plural(self.rows, 'row')}"
        return f"{plural(len(self), 'correlation')} among {searched}"

    def __repr__(self) -> str:
        lines = [visible("{:>7}  {:>9}  {}".format(*each._cells)) for each in self[:20]]
        header = ["support  objective  equation"] if lines else []
        return "\n".join([self._headline, *header, *lines, *(["..."] if len(self) > 20 else [])])
