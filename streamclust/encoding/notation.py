"""How a column writes its numbers: what its cells have shown, and what follows from that.

Most cells can be read only one way. One such as 1,234 or 1.234 needs its column's decimal mark,
which is settled on the first rows of a read and holds for all the others.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow.compute as pc

UNITS = {
    "dates": "days since 1970-01-01",
    "timestamps": "seconds since 1970-01-01",
    "timestamps with a time zone": "seconds since 1970-01-01 UTC",
    "times": "seconds",
}
#: By mark, the form of a cell which proves that it is the decimal mark: 1.5 or 1,234,567.
PROVES = {".": "point", ",": "unmistakable comma"}
#: And that of a cell in which it may mark either decimals or thousands.
OPEN = {".": "doubtful point", ",": "comma"}
#: The form of a bare 987, beside which 1.234 is more likely to be the larger number.
HUNDREDS = "hundreds"


@dataclass
class NumberColumn:
    """What has been learned of one column."""

    name: str
    forms: list[str] = field(default_factory=list)
    #: The first cell that is nothing like a number, and how many there were.
    stray: str | None = None
    strays: int = 0
    #: The currency and percent signs that were met.
    signs: list[str] = field(default_factory=list)
    #: What marks decimals where a cell leaves it open. None means whichever mark the cell has.
    decimal: str | None = None
    #: Whether that is more than a guess.
    vouched: bool = False
    #: For clustering: "numbers", "dates" or "times". A cell of another kind is a stray.
    kind: str = "numbers"

    @property
    def unit(self) -> str | None:
        return next((UNITS[form] for form in self.forms if form in UNITS), None)

    @property
    def proven(self) -> set[str]:
        return {mark for mark, form in PROVES.items() if form in self.forms}

    @property
    def open(self) -> set[str]:
        return {mark for mark, form in OPEN.items() if form in self.forms}

    @property
    def likeliest(self) -> str:
        """The decimal mark, by the column's own cells."""
        if len(self.proven) == 1:
            return min(self.proven)
        return "," if not self.proven and self.open == {"."} and HUNDREDS in self.forms else "."

    @property
    def in_doubt(self) -> bool:
        """Whether some cell may have been read as a thousand times too much or too little."""
        if not (self.open and self.proven):
            return bool(self.open) and not self.vouched
        return self.proven != ({self.decimal} if self.decimal else self.open)

    @property
    def fault(self) -> str | None:
        """Why the column cannot be used where every digit counts, if so."""
        kinds = [form for form in self.forms if form in UNITS or form == "numbers"]
        if self.stray is not None:
            return f"{self.stray!r} is not a number"
        if len(kinds) > 1:
            return f"a mix of {' and '.join(kinds)}"
        if len(self.signs) > 1:
            return f"a mix of {' and '.join(self.signs)}"
        if len(self.proven) > 1 or (self.in_doubt and self.proven):
            return "a mix of numbers with commas and with points"
        if self.in_doubt and "," in self.open:
            return "commas that could mark either decimals or thousands, which --decimal settles"
        return None

    def saw(self, form: str, where: Any = None) -> None:
        if form not in self.forms and (where is None or pc.any(where).as_py()):
            self.forms = sorted([*self.forms, form])

    def unread(self) -> "NumberColumn":
        """With what is settled, and nothing that a read has met."""
        return replace(self, forms=[], stray=None, strays=0, signs=[])

    def take_in(self, later: "NumberColumn") -> None:
        """Add what was met in a later part of the table."""
        self.forms = sorted({*self.forms, *later.forms})
        self.signs = sorted({*self.signs, *later.signs})
        self.stray = later.stray if self.stray is None else self.stray
        self.strays += later.strays


def settle(
    seen: Sequence[NumberColumn], before: Mapping[str, NumberColumn], told: str | None
) -> dict[str, NumberColumn]:
    """Columns ready to be read, from what their first cells showed and how the job last read them.

    A column's own cells count most, then those of the others, since one program wrote them all.
    """
    others = {mark for column in seen for mark in column.proven}
    settled = {}
    for column in seen:
        last, mark = before.get(column.name), column.likeliest
        if told:
            mark, vouched = told, True
        elif column.proven:
            vouched = len(column.proven) == 1
        elif len(others) == 1:
            usual = last.decimal if last and last.vouched else mark
            mark, vouched = min(others), others == {usual} or not column.open
        elif last and last.decimal and (last.vouched or last.open):
            as_usual = column.open <= {last.decimal, *last.open} and mark in (".", last.decimal)
            mark, vouched = last.decimal, last.vouched and as_usual
        else:
            vouched = False
        kind = (last or column).kind
        settled[column.name] = NumberColumn(column.name, decimal=mark, vouched=vouched, kind=kind)
    return settled


def remarks(column: NumberColumn, before: NumberColumn | None = None) -> Iterator[str]:
    """On all that a finished read may have got wrong. `before` is the column as it was fitted."""
    name = repr(column.name)
    if column.strays:
        cells = "1 cell" if column.strays == 1 else f"{column.strays:,} cells"
        yield (
            f"Took {cells} of {name} as missing, such as {column.stray!r}: the column holds "
            f"{column.kind}. If that stands for no value, declare it with --missing."
        )
    if column.in_doubt:
        mark = min(column.open)
        thousands = column.decimal not in (None, mark)
        yield (
            f"In {name}, a value such as 1{mark}234 is ambiguous: it could have decimals or "
            f"thousands. It was read as {'1234' if thousands else 'a little over 1'}; say which "
            "mark is the decimal one with --decimal point or --decimal comma."
        )
    elif len(column.proven) > 1:
        yield f"{name} has both decimal points and decimal commas. Each cell was read by its own."
    if len(column.signs) > 1:
        yield f"{name} mixes {' and '.join(column.signs)}. Its numbers were not converted."
    elif before and before.signs != column.signs:
        then, now = (" and ".join(each.signs) for each in (before, column))
        if "%" in (then, now) or (then and now):
            yield (
                f"{name} had {then or 'no sign'} before and has {now or 'none'} now. Its numbers "
                "were not converted, so check that the unit is the same."
            )
