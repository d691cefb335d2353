"""A column's cells as numbers, whatever type they arrive in, with no digit lost.

How a cell is read depends on that cell alone. Whether a column makes sense as a whole is judged
from the forms that all its cells took, so neither depends on where a batch ends.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust.encoding.values import as_text, decoded, without_missing
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_number, value_type

Floats: TypeAlias = NDArray[np.float64]
_Parts: TypeAlias = tuple[Floats, Floats | None]

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EXACT_INTEGERS = 2.0**53
_BLANKS = [
    "",
    *(
        case(word)
        for word in ("na", "n/a", "null", "none")
        for case in (str.lower, str.upper, str.title)
    ),
]
_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)$"
_COMMA = r"(?i)^[-+]?\d*,\d+(e[-+]?\d+)?$"
_MAYBE_THOUSANDS = r"^[-+]?[1-9]\d{0,2},\d{3}$"
_DATE = r"^\d{4}-\d\d-\d\d$"
_MOMENT = (
    r"^(?P<whole>\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?P<part>\.\d+)? ?"
    r"(?P<zone>Z|[-+]\d\d(?::?\d\d)?)?$"
)
_UNITS = {
    "dates": "days since 1970-01-01",
    "timestamps": "seconds since 1970-01-01",
    "timestamps with a time zone": "seconds since 1970-01-01 UTC",
    "times": "seconds",
}
# The forms that are not kinds of value, but ways of writing a number.
_POINT, _COMMAS, _SURE_COMMAS = "point", "comma", "unmistakable comma"


@dataclass(frozen=True)
class Numbers:
    """Columns of numbers, each the sum of two floats so that no digit of a timestamp is lost."""

    #: Indexed by column, then row. NaN is a gap.
    high: Floats
    #: What `high` leaves out, for the few columns in which it leaves out anything.
    low: dict[int, Floats]

    def less(self, origin: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = self.high - origin[:, None]
        for column, low in self.low.items():
            values[column] += low
        return values

    def take(self, columns: Sequence[int]) -> "Numbers":
        low = {new: self.low[old] for new, old in enumerate(columns) if old in self.low}
        return Numbers(self.high[list(columns)], low)


def may_hold_numbers(kind: Any) -> bool:
    is_ = pa.types
    kind = kind.value_type if is_.is_dictionary(kind) else kind
    tests = is_.is_integer, is_.is_floating, is_.is_decimal, is_.is_string, is_.is_large_string
    return any(test(kind) for test in tests) or (
        is_.is_temporal(kind) and not is_.is_interval(kind)
    )


@dataclass
class NumberColumn:
    """What has been learned of one column."""

    name: str
    forms: list[str] = field(default_factory=list)
    #: The first cell that is nothing like a number. The column is not read past it.
    stray: str | None = None

    @property
    def unit(self) -> str | None:
        return next((_UNITS[form] for form in self.forms if form in _UNITS), None)

    @property
    def has_decimal_commas(self) -> bool:
        return _SURE_COMMAS in self.forms

    @property
    def fault(self) -> str | None:
        """Why the column cannot be used, if so."""
        kinds = [form for form in self.forms if form in _UNITS or form == "numbers"]
        if self.stray is not None:
            return f"{self.stray!r} is not a number"
        if len(kinds) > 1:
            return f"a mix of {' and '.join(kinds)}"
        if _COMMAS in self.forms and _POINT in self.forms:
            return "a mix of numbers with commas and with points"
        if _COMMAS in self.forms and not self.has_decimal_commas:
            return "commas that could mark either decimals or thousands"
        return None

    def saw(self, form: str, where: Any = None) -> None:
        if form not in self.forms and (where is None or pc.any(where).as_py()):
            self.forms = sorted([*self.forms, form])


class NumberReader:
    """Notes in `columns` what it meets, and leaves the judgement to its caller."""

    #: How many of the forms in _PARSERS are understood.
    _forms = 4

    def __init__(self, columns: Sequence[NumberColumn], missing: Sequence[str]) -> None:
        self.columns = columns
        self._missing_text = pa.array([*_BLANKS, *(text.strip() for text in missing)])
        self._missing_numbers = []
        for text in missing:
            with suppress(InvalidOperation, ValueError):
                self._missing_numbers.append(float(Decimal(text)))

    def read(self, batch: pa.RecordBatch) -> Numbers:
        """NULL, NaN, infinity and --missing become gaps, and so does an unusable column."""
        numbers = Numbers(np.empty((len(self.columns), batch.num_rows)), {})
        for index, column in enumerate(self.columns):
            high, low = self._cells(column, batch.column(column.name))
            numbers.high[index] = high
            if low is not None and low.any():
                numbers.low[index] = low
        numbers.high[np.isinf(numbers.high)] = np.nan
        return numbers

    def _cells(self, column: NumberColumn, cells: Any) -> _Parts:
        if column.stray is not None or cells.null_count == len(cells):
            return np.full(len(cells), np.nan), None
        cells = decoded(cells)
        if pa.types.is_temporal(cells.type):
            return _temporal(column, self._blanked(cells))
        if pa.types.is_floating(cells.type):
            high, low = cells.to_numpy(zero_copy_only=False), None
        elif pa.types.is_integer(cells.type):
            high, low = _integers(cells)
        else:
            high, low = self._text(column, cells.cast(pa.string()))
        if not column.unit:
            for number in self._missing_numbers:
                with np.errstate(over="ignore"):
                    high = np.where(high == number, np.nan, high)
        return high, low

    def _blanked(self, cells: Any) -> Any:
        """Dates and times without those that --missing names, such as 9999-12-31."""
        for text in self._missing_text[len(_BLANKS) :]:
            with suppress(pa.ArrowException):
                cells = pc.if_else(pc.equal(cells, text.cast(cells.type)), None, cells)
        return cells

    def _text(self, column: NumberColumn, text: Any) -> _Parts:
        with suppress(pa.ArrowInvalid):
            text[:16].cast(pa.float64())  # failing on a whole column is slow
            return _plain(column, text)
        text = pc.utf8_trim_whitespace(text)
        text = pc.if_else(pc.is_in(text, self._missing_text), None, text)
        high, low = np.full(len(text), np.nan), np.zeros(len(text))
        unread = np.array(text.is_valid())
        strays = []
        for pattern, parse in _PARSERS[: self._forms]:
            if not unread.any():
                break
            rows = np.flatnonzero(pc.match_substring_regex(text, pattern).fill_null(False))
            if not len(rows):
                continue
            unread[rows] = False
            try:
                high[rows], rest = parse(column, text.take(rows))
                low[rows] = 0 if rest is None else rest
            except pa.ArrowInvalid:  # such as the 31st of April
                strays.append(rows[_first_refused(parse, text.take(rows))])
        if strays := [*strays, *np.flatnonzero(unread)[:1]]:
            column.stray = text[min(strays)].as_py()[:40]
        return high, low


class PlainNumberReader(NumberReader):
    """For clustering, which cannot set a column aside once begun: other forms are refused."""

    _forms = 1

    def __init__(self, names: Sequence[str], missing: Sequence[str]) -> None:
        super().__init__([NumberColumn(name) for name in names], ())
        self._missing, self._missing_text = missing, pa.array([""])

    def _cells(self, column: NumberColumn, cells: Any) -> _Parts:
        if is_number(value_type(cells.type)) and not self._missing:
            return super()._cells(column, decoded(cells).cast(pa.float64(), safe=False))
        parts = super()._cells(column, without_missing(as_text(cells), self._missing))
        if column.stray is not None:
            raise InputError(
                f"The column {column.name!r} should hold numbers, written like 1234.5, but it "
                f"holds {column.stray!r}. If that stands for no value, declare it with --missing."
            )
        return parts


def _first_refused(parse: Callable[[NumberColumn, Any], _Parts], text: Any) -> int:
    low, high = 0, len(text)
    while high - low > 1:
        middle = (low + high) // 2
        try:
            parse(NumberColumn(""), text[low:middle])
            low = middle
        except pa.ArrowInvalid:
            high = middle
    return low


def _sum(larger: Floats, smaller: Floats, cells: Any) -> _Parts:
    """The nearest float to a sum, and the remainder."""
    high = larger + smaller
    low = smaller - (high - larger)
    if cells.null_count:
        high[np.array(cells.is_null())] = np.nan
    return high, low


def _integers(cells: Any) -> _Parts:
    whole = cells.fill_null(0).to_numpy()
    if whole.itemsize < 8 or max(-int(whole.min()), int(whole.max())) <= _EXACT_INTEGERS:
        return cells.to_numpy(zero_copy_only=False).astype(np.float64), None
    return _sum((whole >> 32 << 32).astype(np.float64), (whole & 0xFFFFFFFF).astype(float), cells)


def _temporal(column: NumberColumn, cells: Any) -> _Parts:
    kind = cells.type
    if pa.types.is_date(kind):
        column.saw("dates")
        per_unit = 86_400_000 if kind == pa.date64() else 1
    else:
        zoned = " with a time zone" if getattr(kind, "tz", None) else ""
        column.saw(f"timestamps{zoned}" if pa.types.is_timestamp(kind) else "times")
        per_unit = _TICKS[kind.unit]
    ticks = cells.view(pa.int32() if kind.bit_width == 32 else pa.int64()).fill_null(0).to_numpy()
    whole, part = np.divmod(ticks, per_unit)
    return _sum(whole.astype(np.float64), part / per_unit, cells)


def _plain(column: NumberColumn, text: Any) -> _Parts:
    high = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    finite = np.isfinite(high)
    if finite.any():
        column.saw("numbers")
    if _POINT not in column.forms:
        column.saw(_POINT, pc.match_substring(text, "."))
    # A float holds 17 digits at most. More are there only where an offset takes up most of them.
    size = np.abs(high)
    if not (size >= 1e8).any():
        return high, None
    digits = pc.binary_length(text).fill_null(0).to_numpy()
    rows = np.flatnonzero(finite & (size >= 1e8) & ((size >= _EXACT_INTEGERS) | (digits > 19)))
    parts = pc.extract_regex(text.take(rows), r"^\+?(?P<whole>-?\d{1,19})(?P<part>\.\d*)?$")
    fits = np.array(parts.is_valid()) & (size[rows] < 9.2e18)
    rows, parts = rows[fits], parts.filter(pa.array(fits))
    low = np.zeros(len(high))
    if len(rows):
        whole, rest = _integers(parts.field("whole").cast(pa.int64()))
        fraction = np.copysign(_fractions(parts.field("part")), whole)
        low[rows] = (whole - high[rows]) + (0 if rest is None else rest) + fraction
    return high, low


def _fractions(text: Any) -> Floats:
    """Of text such as .25, or none."""
    return np.array(pc.utf8_replace_slice(text, 0, 0, "0").cast(pa.float64()))


def _commas(column: NumberColumn, text: Any) -> _Parts:
    column.saw(_COMMAS)
    column.saw(_SURE_COMMAS, pc.invert(pc.match_substring_regex(text, _MAYBE_THOUSANDS)))
    column.saw("numbers")
    return _plain(NumberColumn("", [_POINT]), pc.replace_substring(text, ",", "."))


def _dates(column: NumberColumn, text: Any) -> _Parts:
    return _temporal(column, text.cast(pa.date32()))


def _moments(column: NumberColumn, text: Any) -> _Parts:
    parts: Any = pc.extract_regex(text, _MOMENT)
    is_zoned = pc.greater(pc.binary_length(parts.field("zone")), pa.scalar(0))
    column.saw("timestamps with a time zone", is_zoned)
    column.saw("timestamps", pc.invert(is_zoned))
    zones = pc.if_else(is_zoned, parts.field("zone"), "Z")
    moments = pc.binary_join_element_wise(parts.field("whole"), zones, pa.scalar(""))
    seconds = np.array(moments.cast(pa.timestamp("s", "UTC")).cast(pa.int64()), np.float64)
    return _sum(seconds, _fractions(parts.field("part")), text)


_PARSERS = ((_NUMBER, _plain), (_COMMA, _commas), (_DATE, _dates), (_MOMENT, _moments))
