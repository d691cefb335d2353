"""Durations, sizes and counts as people type and read them."""

import math
import re
from datetime import timedelta
from numbers import Integral

from streamclust.errors import InputError

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600}
_BYTES = {"": 1, "b": 1} | {
    prefix + ending: (1024 if ending == "ib" else 1000) ** power
    for power, prefix in enumerate("kmgt", start=1)
    for ending in ("", "b", "ib")
}
_QUANTITY = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)\s*")


def duration(value: str | float | timedelta, flag: str) -> float:
    """Seconds, from a number of them or from text such as 90m."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return _quantity(value, _SECONDS, f"{flag} takes a duration such as 30s, 90m or 1.5h")


def size(value: str | float, flag: str) -> int:
    """Bytes, from a number of them or from text such as 1GB."""
    return int(_quantity(value, _BYTES, f"{flag} takes a size such as 500MB or 4GB"))


def _quantity(value: str | float, units: dict[str, int], expected: str) -> float:
    match = _QUANTITY.fullmatch(str(value).lower())
    if not match or match[2] not in units or not math.isfinite(float(match[1])):
        raise InputError(f"{expected}, not {value!r}.")
    return float(match[1]) * units[match[2]]


def whole_number(value: object, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{flag(name)} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
