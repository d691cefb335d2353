"""Single Python values as text and as numbers, where it is plain what the row stream makes of them.

Arrow takes a millisecond to start on a row, and these a microsecond. Each raises `UnusualError`
rather than guess, and tests/test_predict_one.py holds them to the stream's answers.
"""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust._ext import cells as kernel
from streamclust.encoding import matrix
from streamclust.encoding.lists import ListForm
from streamclust.encoding.roles import Roles
from streamclust.sources.tidy import BLANKS, composed

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY = 86_400
#: Between these, Arrow writes a float as Python does.
_LEAST_PLAIN, _MOST_PLAIN = 1e-4, 1e9
_AS_PYTHON_WRITES = {int, date, np.str_, *(np.dtype(code).type for code in "bBhHiIlLqQ")}
_MOST_INTEGER = 1 << 63
_NO_NUMBER = frozenset(["", "NA", "N/A", "n/a", "NULL", "null", "None", "NaN", "nan"])
_DIGITS = r"(?:[0-9]+(?:\.[0-9]+)?|[1-9][0-9]{0,2}(?:,[0-9]{3})+\.[0-9]+)"
_WITH_POINT = re.compile(rf"-?(?:[$€£]{_DIGITS}|{_DIGITS}%?)")
#: Where commas mark decimals, 1.234 and 1,234 depend on the cells beside them.
_WITH_EITHER = re.compile(r"-?[0-9]+(?:[.,](?:[0-9]{1,2}|[0-9]{4,}))?")
_ISO = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ](?:[01][0-9]|2[0-3]):[0-9]{2}:[0-9]{2}Z?)?")
_NO_DRESS = str.maketrans("", "", "$€£%,")
#: Signs that a list may be written in another way than its column's were.
_LIST_MARKS = frozenset(";|,\t\n\uff1b\u3001\uff0c[{(")


class UnusualError(Exception):
    """Only the row stream can say what this value means."""


class Cells:
    """Reads values as a job with these roles does. It can be shared between threads."""

    def __init__(self, roles: Roles) -> None:
        self._tidy, self._gaps = roles.tidy, frozenset(["", *roles.gaps])
        self._commas = any(column.decimal == "," for column in roles.notations())
        self._one_form = len(set(roles.forms.values())) == 1
        self._gap_dates = any(re.match(r"\s*\d{4}-", gap) for gap in self._gaps)
        self._gap_numbers = set[float]()
        for gap in self._gaps:
            with suppress(ValueError):
                self._gap_numbers.add(float(gap))

    def text(self, value: Any) -> str | None:
        """That of its item, or None if it makes none."""
        text = value if type(value) is str else _written(value)
        if not text.isascii():
            _require_utf8(text)
            text = composed(text.strip(BLANKS)) if self._tidy else text
        elif self._tidy:
            text = text.strip(BLANKS)
        return None if text in self._gaps else text

    def split(self, value: Any, form: ListForm) -> list[str]:
        """The values of a list that is written as text."""
        text = value if type(value) is str else _written(value)
        if form.separator and form.separator in text and text in self._gaps:
            return []
        data = _require_utf8(text)
        _, ends, values, nested = kernel.split(
            np.array([0, len(data)], np.int64),
            np.frombuffer(data, np.uint8),
            _require_utf8(form.separator),
            form.brackets,
        )
        if nested >= 0 or not form.separator:
            raise UnusualError
        data, bounds = values.tobytes(), ends.tolist()
        return [data[start:end].decode() for start, end in pairwise(bounds)]

    def has_only(self, text: str, form: ListForm) -> bool:
        """Whether no other way of writing lists could suit this cell."""
        own = form.separator + "[{(" * form.brackets
        return self._one_form and _LIST_MARKS.intersection(text).issubset(own)

    def number(self, value: Any, kind: str) -> float:
        """In a column of this `kind`. NaN is no value."""
        if type(value) is float and kind == "numbers":
            number = value
        elif isinstance(value, str):
            if (text := value.strip(" ")) in _NO_NUMBER or text in self._gaps:
                return math.nan
            if kind == "dates" and _ISO.fullmatch(text):
                with suppress(ValueError):
                    return self._days(datetime.fromisoformat(text))
            number = self._parsed(text, kind)
        elif _is_null(value):
            return math.nan
        elif kind == "dates" and isinstance(value, date):
            return self._days(value)
        elif kind == "numbers" and _is_number(value):
            number = float(value)
        else:
            raise UnusualError
        return number if math.isfinite(number) and number not in self._gap_numbers else math.nan

    def held(self, value: Any) -> bool:
        """Whether a cell of a matrix says that the row has its item."""
        if isinstance(value, bool | np.bool_):
            return bool(value) and "true" not in self._gaps
        if isinstance(value, str):
            _require_utf8(value)
            return _says_yes(str(value), self._gaps)
        if _is_null(value):
            return False
        if not _is_number(value) or isinstance(value, Decimal):
            raise UnusualError
        return bool(value != 0 and value not in self._gap_numbers)

    def _parsed(self, text: str, kind: str) -> float:
        if kind != "numbers" or not (_WITH_EITHER if self._commas else _WITH_POINT).fullmatch(text):
            raise UnusualError
        return float(text.replace(",", ".") if self._commas else text.translate(_NO_DRESS))

    def _days(self, day: date) -> float:
        if self._gap_dates or getattr(day, "nanosecond", False):
            raise UnusualError
        if not isinstance(day, datetime):
            return float(day.toordinal() - _EPOCH.toordinal())
        if type(day) is not datetime:  # pandas is slow at what follows
            day = datetime.combine(day.date(), day.timetz())
        since = (day if day.tzinfo else day.replace(tzinfo=UTC)) - _EPOCH
        return (since.days * _DAY + since.seconds + since.microseconds / 1e6) / _DAY


def _written(value: Any) -> str:
    """A value of any type as text, which is empty for no value."""
    if type(value) in _AS_PYTHON_WRITES:
        return str(value)
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if _is_null(value):
        return ""
    if isinstance(value, float):
        if _LEAST_PLAIN <= abs(value) < _MOST_PLAIN:
            return repr(float(value)).removesuffix(".0")
        if value == 0 and math.copysign(1, value) > 0:
            return "0"
    raise UnusualError


def _is_null(value: Any) -> bool:
    if isinstance(value, float):
        return value != value
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def _is_number(value: Any) -> bool:
    if type(value) is int:
        return abs(value) < _MOST_INTEGER
    if isinstance(value, Decimal):
        return value.is_finite() and value.adjusted() < 18
    return isinstance(value, float | np.integer) and not isinstance(value, np.timedelta64)


def _require_utf8(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise UnusualError from None


@lru_cache(4096)
def _says_yes(text: str, gaps: frozenset[str]) -> bool:
    return bool(matrix.held(pa.array([text]), sorted(gaps - {""}))[0])
