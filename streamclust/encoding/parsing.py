"""Numbers, dates and times from their Arrow types, and from the ways that they are written."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust.encoding.notation import OPEN, PROVES, NumberColumn

Floats: TypeAlias = NDArray[np.float64]
Parts: TypeAlias = tuple[Floats, Floats | None]
_Parser: TypeAlias = Callable[[NumberColumn, Any], Parts]

TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_EXACT_INTEGERS = 2.0**53
DAY = 86_400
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


def narrowed(text: Any) -> Any:
    """With plain digits and marks for the full-width ones of East Asian keyboards."""
    if pc.string_is_ascii(text).false_count and matches(text, "[\uff10-\uff19]").any():
        for plain in "0123456789.,-%":
            text = pc.replace_substring(text, chr(ord(plain) + 0xFEE0), plain)
    return text


def matches(text: Any, pattern: str) -> NDArray[np.bool_]:
    return np.array(pc.match_substring_regex(text, pattern).fill_null(False))


def parsed(
    parse: _Parser, column: NumberColumn, text: Any, rows: NDArray[np.intp]
) -> tuple[NDArray[np.intp], Parts]:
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


def _sum(larger: Floats, smaller: Floats, cells: Any) -> Parts:
    """The nearest float to a sum, and the remainder."""
    high = larger + smaller
    low = smaller - (high - larger)
    if cells.null_count:
        high[np.array(cells.is_null())] = np.nan
    return high, low


def from_integers(cells: Any) -> Parts:
    whole = cells.fill_null(0).to_numpy()
    if whole.itemsize < 8 or max(-int(whole.min()), int(whole.max())) <= _EXACT_INTEGERS:
        return cells.to_numpy(zero_copy_only=False).astype(np.float64), None
    return _sum((whole >> 32 << 32).astype(np.float64), (whole & 0xFFFFFFFF).astype(float), cells)


def from_temporal(column: NumberColumn, cells: Any) -> Parts:
    kind = cells.type
    if pa.types.is_date(kind):
        column.saw("dates")
        per_unit = 86_400_000 if kind == pa.date64() else 1
    else:
        zoned = " with a time zone" if getattr(kind, "tz", None) else ""
        column.saw(f"timestamps{zoned}" if pa.types.is_timestamp(kind) else "times")
        per_unit = TICKS[kind.unit]
    ticks = cells.view(pa.int32() if kind.bit_width == 32 else pa.int64()).fill_null(0).to_numpy()
    whole, part = np.divmod(ticks, per_unit)
    return _sum(whole.astype(np.float64), part / per_unit, cells)


def from_plain(column: NumberColumn, text: Any) -> Parts:
    return _marked(column, text, ".", from_floats(text))


def _commas(column: NumberColumn, text: Any) -> Parts:
    return _marked(column, text, ",", from_floats(pc.replace_substring(text, ",", ".")))


def _marked(column: NumberColumn, text: Any, mark: str, parts: Parts) -> Parts:
    """`parts` takes the mark for a decimal one, which in 1.234 is for the column to say."""
    if np.isfinite(parts[0]).any():
        column.saw("numbers")
    groups = column.decimal not in (None, mark)
    if PROVES[mark] in column.forms and not groups:
        return parts
    if not (marked := pc.match_substring(text, mark).true_count):
        return parts
    either = matches(text, _EITHER_WAY[mark])
    if either.any():
        column.saw(OPEN[mark])
    if marked > either.sum():
        column.saw(PROVES[mark])
    if not groups:
        return parts
    with np.errstate(over="ignore"):
        return np.where(either, np.round(parts[0] * 1000), parts[0]), parts[1]


def _written(column: NumberColumn, text: Any) -> Parts:
    """Numbers with thousands separators, currency or percent signs, or parentheses."""
    signs = pc.replace_substring_regex(text, rf"[\d.,()+{_GROUPERS}{_MINUS}]+", "").unique()
    column.signs = sorted({*column.signs, *filter(None, signs.to_pylist())})
    digits = pc.replace_substring_regex(text, r"[^\d.,]+", "")
    high, low = np.zeros((2, len(text)))
    fits = {mark: matches(text, pattern) for mark, pattern in _WRITTEN.items()}
    pointed = np.array(pc.match_substring(digits, "."))
    either = fits["."] & fits[","]
    for mark, other, parse, left_open in (
        (".", ",", from_plain, either & pointed),
        (",", ".", _commas, either & ~pointed),
    ):
        if len(rows := np.flatnonzero(fits[mark] & ~either)):
            column.saw(PROVES[mark])
            own = pc.replace_substring(digits.take(rows), other, "")
            high[rows], rest = from_floats(pc.replace_substring(own, ",", "."))
            low[rows] = 0 if rest is None else rest
        if len(rows := np.flatnonzero(left_open)):
            high[rows], rest = parse(column, digits.take(rows))
            low[rows] = 0 if rest is None else rest
    column.saw("numbers")
    sign = np.where(matches(text, f"[({_MINUS}]"), -1, 1)
    return sign * high, sign * low


def from_floats(text: Any) -> Parts:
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
        whole, rest = from_integers(parts.field("whole").cast(pa.int64()))
        fraction = np.copysign(_fractions(parts.field("part")), whole)
        low[rows] = (whole - high[rows]) + (0 if rest is None else rest) + fraction
    return high, low


def _fractions(text: Any) -> Floats:
    """Of text such as .25, or none."""
    return np.array(pc.utf8_replace_slice(text, 0, 0, "0").cast(pa.float64()))


def _dates(column: NumberColumn, text: Any) -> Parts:
    return from_temporal(column, text.cast(pa.date32()))


def from_moments(column: NumberColumn, text: Any) -> Parts:
    parts: Any = pc.extract_regex(text, _MOMENT)
    is_zoned = pc.greater(pc.binary_length(parts.field("zone")), pa.scalar(0))
    column.saw("timestamps with a time zone", is_zoned)
    column.saw("timestamps", pc.invert(is_zoned))
    zones = pc.if_else(is_zoned, parts.field("zone"), pa.scalar("Z", text.type))
    moments = pc.binary_join_element_wise(parts.field("whole"), zones, pa.scalar("", text.type))
    seconds = np.array(moments.cast(pa.timestamp("s", "UTC")).cast(pa.int64()), np.float64)
    return _sum(seconds, _fractions(parts.field("part")), text)


def _times(column: NumberColumn, text: Any) -> Parts:
    column.saw("times")
    parts: Any = pc.extract_regex(text, _TIME)
    hours, minutes, seconds = (np.array(part.cast(pa.float64())) for part in parts.flatten())
    return 3600 * hours + 60 * minutes + seconds, None


PARSERS: tuple[tuple[str, _Parser, str], ...] = (
    (_NUMBER, from_plain, "numbers"),
    (_COMMA, _commas, "numbers"),
    (_DATE, _dates, "dates"),
    (_MOMENT, from_moments, "dates"),
    (_TIME, _times, "times"),
    ("|".join(_WRITTEN.values()), _written, "numbers"),
)
