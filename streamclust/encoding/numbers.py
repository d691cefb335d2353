"""A column's cells as numbers, whatever type they arrive in, with no digit lost.

How a cell is read depends on that cell and on its column's decimal mark. Whether a column makes
sense as a whole is judged from the forms that all its cells took, so neither depends on where a
batch ends.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust.encoding.notation import OPEN, PROVES, NumberColumn
from streamclust.encoding.values import as_text, decoded
from streamclust.errors import InputError
from streamclust.sources.tidy import BLANKS

Floats: TypeAlias = NDArray[np.float64]
_Parts: TypeAlias = tuple[Floats, Floats | None]
_Parser: TypeAlias = Callable[[NumberColumn, Any], _Parts]

_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EXACT_INTEGERS = 2.0**53
_DAY = 86_400
_BLANKS = [
    "",
    "NaT",
    "\\N",
    *(
        case(word)
        for word in ("na", "n/a", "n.a.", "#n/a", "<na>", "null", "none")
        for case in (str.lower, str.upper, str.title)
    ),
]
_NUMBER = r"(?i)^[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf|infinity)$"
_COMMA = r"(?i)^[-+]?\d*,\d+(e[-+]?\d+)?$"
_DATE = r"^\d{4}-\d\d-\d\d$"
_MOMENT = (
    r"^(?P<whole>\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d)?)(?P<part>\.\d+)? ?"
    r"(?P<zone>Z|[-+]\d\d(?::?\d\d)?)?$"
)
_TIME = r"^(?P<hours>\d{1,4}):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:\.\d+)?)$"

_SPACES = " \xa0\u2009\u202f"
_GROUPERS = _SPACES + "'\u2019"
_MINUS = "\u2212\u2013-"
_SIGN = (
    "(?:%|[A-Z]{0,2}[$]|[€£¥₹₩₽₺₪฿₫₴₦]|kr|zł|Kč|"
    "EUR|USD|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR)"
)


def _dressed(decimal: str, thousands: str) -> str:
    """Matches a number with these marks, a currency or percent sign, and a sign or parentheses."""
    # In India the groups before the last have two digits.
    groups = "|".join(
        rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{3}})+|[1-9]\d?(?:[{marks}]\d\d)+[{marks}]\d{{3}}"
        for marks in (thousands, _GROUPERS)
    )
    bare, gap = rf"(?:(?:\d+|{groups})(?:[{decimal}]\d+)?|[{decimal}]\d+)", f"[{_SPACES}]*"

    def signed(body: str) -> str:
        return rf"(?:[+{_MINUS}]?{body}|{body}[{_MINUS}]|\({body}\))"

    def with_unit(body: str) -> str:
        return f"(?:{_SIGN}{gap}{body}|{body}{gap}{_SIGN})"

    return f"^(?:{signed(bare)}|{signed(with_unit(bare))}|{with_unit(signed(bare))})$"


_WRITTEN = {".": _dressed(".", ","), ",": _dressed(",", ".")}
_EITHER_WAY = {mark: rf"^[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$" for mark in ".,"}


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


def kind_of(kind: pa.DataType) -> str:
    """What a column of this type holds for clustering, if it is not text."""
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return "dates"
    return "times" if pa.types.is_time(kind) else "numbers"


@dataclass
class Cells:
    """Texts as numbers."""

    high: Floats
    low: Floats | None
    #: The places of the "numbers", "dates" and "times" that there are.
    kinds: dict[str, NDArray[np.intp]] = field(default_factory=dict)
    #: The places of the timestamps among the dates, and of the cells that could not be read.
    moments: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    strays: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))


class NumberReader:
    """Notes in `columns` what it meets, and leaves the judgement to its caller."""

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
            high, low = self._column(column, batch)
            numbers.high[index] = high
            if low is not None and low.any():
                numbers.low[index] = low
        # One spelling of NaN, since rows are compared by their bits.
        numbers.high[~np.isfinite(numbers.high)] = np.nan
        return numbers

    def _column(self, column: NumberColumn, batch: pa.RecordBatch) -> _Parts:
        """It is not read past its first stray."""
        if column.stray is not None:
            return np.full(len(batch), np.nan), None
        return self._cells(column, batch.column(column.name))

    def _cells(self, column: NumberColumn, cells: Any) -> _Parts:
        if cells.null_count == len(cells):
            return np.full(len(cells), np.nan), None
        cells = decoded(cells)
        if pa.types.is_temporal(cells.type) and not pa.types.is_interval(cells.type):
            return _temporal(column, self._blanked(cells))
        if pa.types.is_floating(cells.type):
            high, low = cells.to_numpy(zero_copy_only=False), None
        elif pa.types.is_integer(cells.type):
            high, low = _integers(cells)
        elif pa.types.is_decimal(cells.type):
            high, low = _floats(cells.cast(pa.string()))
        else:
            return self._from_text(column, as_text(cells))
        return self._without_missing(high), low

    def _from_text(self, column: NumberColumn, text: Any) -> _Parts:
        cells = self.text(column, text)
        _note_strays(column, text, cells.strays)
        return cells.high, cells.low

    def _without_missing(self, numbers: Floats) -> Floats:
        for number in self._missing_numbers:
            with np.errstate(over="ignore"):
                numbers = np.where(numbers == number, np.nan, numbers)
        return numbers

    def _blanked(self, cells: Any) -> Any:
        """Dates and times without those that --missing names, such as 9999-12-31."""
        for text in self._missing_text[len(_BLANKS) :]:
            with suppress(pa.ArrowException):
                cells = pc.if_else(pc.equal(cells, text.cast(cells.type)), None, cells)
        return cells

    def text(self, column: NumberColumn, text: Any) -> Cells:
        """Read each cell by the first of the _PARSERS that it fits."""
        with suppress(pa.ArrowInvalid):
            text[:16].cast(pa.float64())  # failing on a whole column is slow
            high, rest = _plain(column, text)
            high = self._without_missing(high)
            return Cells(high, rest, {"numbers": np.flatnonzero(np.isfinite(high))})
        text = _narrowed(pc.utf8_trim(pc.utf8_trim_whitespace(text), BLANKS))
        text = pc.if_else(pc.is_in(text, self._missing_text.cast(text.type)), None, text)
        low = np.zeros(len(text))
        cells, unread = Cells(np.full(len(text), np.nan), low), np.array(text.is_valid())
        # Most text has no digit, and the longer patterns are slow to compile.
        hopeful = unread & _matches(text, r"(?i)\d|^[-+]?(nan|inf)")
        for pattern, parse, kind in _PARSERS:
            if not len(rows := np.flatnonzero(hopeful)):
                break
            rows = rows[_matches(text if len(rows) == len(text) else text.take(rows), pattern)]
            if not len(rows):
                continue
            hopeful[rows] = False
            rows, (high, rest) = _parsed(parse, column, text, rows)
            cells.high[rows] = self._without_missing(high) if kind == "numbers" else high
            low[rows], unread[rows] = 0 if rest is None else rest, False
            cells.kinds[kind] = np.append(cells.kinds.get(kind, rows[:0]), rows)
            cells.moments = rows if parse is _moments else cells.moments
        cells.strays = np.flatnonzero(unread)
        return cells


class ClusteringReader(NumberReader):
    """For clustering, which cannot set a column aside once begun. Dates and timestamps are days.

    A stray is refused in a `strict` column, and is a gap in any other. So is all of one `absent`.
    """

    def __init__(
        self,
        columns: Sequence[NumberColumn],
        missing: Sequence[str],
        strict: Collection[str],
        absent: Collection[str],
    ) -> None:
        super().__init__(columns, missing)
        self._strict, self._absent = set(strict), set(absent)

    def _column(self, column: NumberColumn, batch: pa.RecordBatch) -> _Parts:
        if column.name in self._absent:
            return np.full(len(batch), np.nan), None
        cells, strict = decoded(batch.column(column.name)), column.name in self._strict
        kind = cells.type
        if pa.types.is_duration(kind):
            ticks = cells.cast(pa.int64()).cast(pa.float64(), safe=False)
            cells = ticks if strict else pc.divide(ticks, float(_TICKS[kind.unit]))
        elif column.kind != kind_of(kind):
            cells = as_text(cells)
        high = self._cells(column, cells)[0]
        if strict and column.stray is not None:
            raise InputError(
                f"The column {column.name!r} should hold {column.kind}, but it holds "
                f"{column.stray!r}. If that stands for no value, declare it with --missing."
            )
        return high / _DAY if pa.types.is_timestamp(cells.type) else high, None

    def _from_text(self, column: NumberColumn, text: Any) -> _Parts:
        cells = self.text(column, text)
        others = [rows for kind, rows in cells.kinds.items() if kind != column.kind]
        strays = np.concatenate([cells.strays, *others])
        _note_strays(column, text, strays)
        if not (len(strays) or len(cells.moments)):
            return cells.high, None
        high = cells.high.copy()
        high[cells.moments] /= _DAY
        high[strays] = np.nan
        return high, None


def _note_strays(column: NumberColumn, text: Any, rows: NDArray[np.intp]) -> None:
    column.strays += len(rows)
    if len(rows) and column.stray is None:
        column.stray = text[rows.min()].as_py().strip()[:40]


def _narrowed(text: Any) -> Any:
    """With plain digits and marks for the full-width ones of East Asian keyboards."""
    if pc.string_is_ascii(text).false_count and _matches(text, "[\uff10-\uff19]").any():
        for plain in "0123456789.,-%":
            text = pc.replace_substring(text, chr(ord(plain) + 0xFEE0), plain)
    return text


def _matches(text: Any, pattern: str) -> NDArray[np.bool_]:
    return np.array(pc.match_substring_regex(text, pattern).fill_null(False))


def _parsed(
    parse: _Parser, column: NumberColumn, text: Any, rows: NDArray[np.intp]
) -> tuple[NDArray[np.intp], _Parts]:
    """Those of the rows that are not impossible, such as the 31st of April, and their numbers."""
    own = text if len(rows) == len(text) else text.take(rows)
    with suppress(pa.ArrowInvalid):
        return rows, parse(column, own)
    possible = pc.invert(pc.is_in(own, pa.array(_refused(parse, own.unique()), own.type)))
    rows = rows[np.array(possible)]
    return rows, parse(column, own.filter(possible)) if len(rows) else (np.zeros(0), None)


def _refused(parse: _Parser, text: Any) -> list[str]:
    with suppress(pa.ArrowInvalid):
        parse(NumberColumn(""), text)
        return []
    if not (half := len(text) // 2):
        return [text[0].as_py()]
    return _refused(parse, text[:half]) + _refused(parse, text[half:])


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
    return _marked(column, text, ".", _floats(text))


def _commas(column: NumberColumn, text: Any) -> _Parts:
    return _marked(column, text, ",", _floats(pc.replace_substring(text, ",", ".")))


def _marked(column: NumberColumn, text: Any, mark: str, parts: _Parts) -> _Parts:
    """`parts` takes the mark for a decimal one, which in 1.234 is for the column to say."""
    if np.isfinite(parts[0]).any():
        column.saw("numbers")
    groups = column.decimal not in (None, mark)
    if PROVES[mark] in column.forms and not groups:
        return parts
    if not (marked := pc.match_substring(text, mark).true_count):
        return parts
    either = _matches(text, _EITHER_WAY[mark])
    if either.any():
        column.saw(OPEN[mark])
    if marked > either.sum():
        column.saw(PROVES[mark])
    if not groups:
        return parts
    with np.errstate(over="ignore"):
        return np.where(either, np.round(parts[0] * 1000), parts[0]), parts[1]


def _written(column: NumberColumn, text: Any) -> _Parts:
    """Numbers with thousands separators, currency or percent signs, or parentheses."""
    signs = pc.replace_substring_regex(text, rf"[\d.,()+{_GROUPERS}{_MINUS}]+", "").unique()
    column.signs = sorted({*column.signs, *filter(None, signs.to_pylist())})
    digits = pc.replace_substring_regex(text, r"[^\d.,]+", "")
    high, low = np.zeros((2, len(text)))
    fits = {mark: _matches(text, pattern) for mark, pattern in _WRITTEN.items()}
    pointed = np.array(pc.match_substring(digits, "."))
    either = fits["."] & fits[","]
    for mark, other, parse, left_open in (
        (".", ",", _plain, either & pointed),
        (",", ".", _commas, either & ~pointed),
    ):
        if len(rows := np.flatnonzero(fits[mark] & ~either)):
            column.saw(PROVES[mark])
            own = pc.replace_substring(digits.take(rows), other, "")
            high[rows], rest = _floats(pc.replace_substring(own, ",", "."))
            low[rows] = 0 if rest is None else rest
        if len(rows := np.flatnonzero(left_open)):
            high[rows], rest = parse(column, digits.take(rows))
            low[rows] = 0 if rest is None else rest
    column.saw("numbers")
    sign = np.where(_matches(text, f"[({_MINUS}]"), -1, 1)
    return sign * high, sign * low


def _floats(text: Any) -> _Parts:
    high = text.cast(pa.float64()).to_numpy(zero_copy_only=False)
    # A float holds 17 digits at most. More are there only where an offset takes up most of them.
    size = np.abs(high)
    if not (size >= 1e8).any():
        return high, None
    digits = pc.binary_length(text).fill_null(0).to_numpy()
    rows = np.flatnonzero(
        np.isfinite(high) & (size >= 1e8) & ((size >= _EXACT_INTEGERS) | (digits > 19))
    )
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


def _dates(column: NumberColumn, text: Any) -> _Parts:
    return _temporal(column, text.cast(pa.date32()))


def _moments(column: NumberColumn, text: Any) -> _Parts:
    parts: Any = pc.extract_regex(text, _MOMENT)
    is_zoned = pc.greater(pc.binary_length(parts.field("zone")), pa.scalar(0))
    column.saw("timestamps with a time zone", is_zoned)
    column.saw("timestamps", pc.invert(is_zoned))
    zones = pc.if_else(is_zoned, parts.field("zone"), pa.scalar("Z", text.type))
    moments = pc.binary_join_element_wise(parts.field("whole"), zones, pa.scalar("", text.type))
    seconds = np.array(moments.cast(pa.timestamp("s", "UTC")).cast(pa.int64()), np.float64)
    return _sum(seconds, _fractions(parts.field("part")), text)


def _times(column: NumberColumn, text: Any) -> _Parts:
    column.saw("times")
    parts: Any = pc.extract_regex(text, _TIME)
    hours, minutes, seconds = (np.array(part.cast(pa.float64())) for part in parts.flatten())
    return 3600 * hours + 60 * minutes + seconds, None


_PARSERS: tuple[tuple[str, _Parser, str], ...] = (
    (_NUMBER, _plain, "numbers"),
    (_COMMA, _commas, "numbers"),
    (_DATE, _dates, "dates"),
    (_MOMENT, _moments, "dates"),
    (_TIME, _times, "times"),
    ("|".join(_WRITTEN.values()), _written, "numbers"),
)
