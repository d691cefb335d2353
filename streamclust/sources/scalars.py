"""The type of a column whose cells each have a type of their own, as in JSON and in a workbook."""

import datetime as dt
from collections.abc import Set as AbstractSet
from typing import Any

import pyarrow as pa

#: A float holds every whole number below this.
EXACT = 2**53

#: The first of these that allows all of a column's kinds is its type. Failing that, it is text.
_TYPES: list[tuple[set[str], pa.DataType]] = [
    (set(), pa.string()),
    ({"bool"}, pa.bool_()),
    ({"int", "long"}, pa.int64()),
    ({"int", "float"}, pa.float64()),
    ({"date"}, pa.date32()),
    ({"date", "datetime"}, pa.timestamp("us")),
]


def kind_of(value: Any) -> str:
    if type(value) is int and abs(value) >= EXACT:
        return "long" if -(2**63) <= value < 2**63 else "str"
    return type(value).__name__


def type_for(kinds: AbstractSet[str]) -> pa.DataType:
    """One that changes no value."""
    return next((kind for allowed, kind in _TYPES if kinds <= allowed), pa.string())


def text_of(value: Any) -> str:
    """As the same value reads in a column of its own type."""
    if type(value) is bool:
        return "true" if value else "false"
    if type(value) is float and value.is_integer() and abs(value) < 2**63:
        return str(int(value))
    if type(value) in (dt.datetime, dt.time) and value.microsecond:
        return str(value).rstrip("0")
    return str(value)
