"""What a search for correlations has found."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, overload

from streamclust.runtime.text import percent, visible
from streamclust.runtime.units import plural

#: Of a table of findings, and how its columns are aligned.
HEADER, ALIGNED = ["support", "objective", "typical error", "equation"], ">>><"
LOOSE = (
    "A loose equation only says that two columns are close: the gap between them varies from row "
    "to row, by the typical error."
)


@dataclass(frozen=True)
class Correlation:
    """A linear relation: `sum(coefficient * column) = intercept`, in the columns' own units.

    Attributes:
        columns: The columns in the equation, in the table's order.
        coefficients: One for each column. That of `subject` is 1.
        intercept: The right-hand side.
        support: The share of all the table's rows on which it holds.
        objective: The share of standardised variance that lies off the equation's plane, on the
            `delta` of all rows that are nearest to it. 0 is exact.
        equation: The relation solved for `subject`, with no more digits than its noise warrants.
        subject: The column that `equation` is solved for.
        rmse: The root mean square error on the supporting rows, in the unit of `subject`.
        units: What the numbers mean, for the columns that hold dates and times.
        others: With a rank above 1, the other equations among the same columns on the same rows.
        points: Up to 300 random rows of `columns`, for plotting.
        supporting: For each of `points`, whether the relation holds on it.
        readable: `equation` as it is shown, with a span of time written as one: `11 min 40 s`.
        typical_error: `rmse` as it is shown, likewise.
        loose: Whether it only says that two columns are close, such as a start and an end: its
            error is not small beside the gap between them. Such findings come last.

    Example:
        >>> import numpy as np
        >>> x, y = np.random.default_rng(0).uniform(1, 100, (2, 200))
        >>> found = sc.correlations(np.column_stack([x, y, 2 * x + y]))
        >>> found[0].equation, found[0].support
        ('c2 = 2 * c0 + c1', 1.0)
    """

    columns: list[str]
    coefficients: list[float]
    intercept: float
    support: float
    objective: float
    equation: str
    subject: str
    rmse: float
    units: dict[str, str] = field(default_factory=dict)
    others: list["Correlation"] = field(default_factory=list)
    points: list[list[float]] = field(default_factory=list, repr=False)
    supporting: list[bool] = field(default_factory=list, repr=False)
    readable: str = ""
    typical_error: str = ""
    loose: bool = False

    def to_dict(self) -> dict[str, Any]:
        """The finding as `streamclust correlations --json` prints it.

        Returns:
            Every attribute but `points` and `supporting`, as JSON values.

        Example:
            >>> import numpy as np
            >>> x, y = np.random.default_rng(0).uniform(1, 100, (2, 200))
            >>> found = sc.correlations(np.column_stack([x, y, 2 * x + y]))
            >>> found[0].to_dict()["subject"]
            'c2'
        """
        shown = {k: v for k, v in vars(self).items() if k not in ("points", "supporting")}
        return shown | {"others": [other.to_dict() for other in self.others]}

    @property
    def _line(self) -> list[str]:
        """Its line in a table under `HEADER`."""
        equations = (self, *self.others)
        return [
            percent(self.support),
            f"{self.objective:.2g}",
            " and ".join(each.typical_error for each in equations),
            " and ".join(each.readable for each in equations) + " (loose)" * self.loose,
        ]

    @property
    def _bare_units(self) -> dict[str, str]:
        """The `units` that it takes to understand `readable`: none for a plain sum of times."""
        plain = len(self.units) == len(self.columns) and " * " not in self._line[-1]
        return {} if plain else self.units

    def __str__(self) -> str:
        return " and ".join(each.equation for each in (self, *self.others))


@dataclass(frozen=True, repr=False)
class Findings(Sequence[Correlation]):
    """The data of a `Correlations`, which documents its fields."""

    _findings: list[Correlation]
    rows: int
    columns: list[str]
    set_aside: dict[str, str]
    sets: int
    pruned: int
    warnings: list[str] = field(default_factory=list)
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
        """The result as `streamclust correlations --json` prints it.

        Returns:
            JSON values: `state`, every attribute but `settings`, and the list `correlations`.

        Example:
            >>> import numpy as np
            >>> x, y = np.random.default_rng(0).uniform(1, 100, (2, 200))
            >>> found = sc.correlations(np.column_stack([x, y, 2 * x + y]))
            >>> [each["equation"] for each in found.to_dict()["correlations"]]
            ['c2 = 2 * c0 + c1']
        """
        names = ("rows", "columns", "set_aside", "sets", "pruned", "warnings")
        facts = {name: getattr(self, name) for name in names}
        return {"state": "done", **facts, "correlations": [each.to_dict() for each in self]}

    @property
    def _headline(self) -> str:
        searched = f"{plural(len(self.columns), 'column')} and {plural(self.rows, 'row')}"
        return f"{plural(len(self), 'correlation')} among {searched}"

    def __repr__(self) -> str:
        line = "{:>7}  {:>9}  {:>13}  {}".format
        lines = [visible(line(*each._line)) for each in self[:20]]
        header = [line(*HEADER)] if lines else []
        return "\n".join([self._headline, *header, *lines, *(["..."] if len(self) > 20 else [])])
