"""Records that are Python's dictionaries: a data frame's column of them, or one row."""

from collections.abc import Mapping, Sequence
from collections.abc import Set as AbstractSet
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.sources.memory.objects import text_of
from streamclust.sources.nested import field_paths, wants_records

_MOST_KEYS, _ROWS_SEEN = 200, 1_000
_LISTS = (list, tuple, np.ndarray)


def records_column(name: str, values: Sequence[Any], named: AbstractSet[str]) -> Any:
    """None if the column is to be text, as it is when an option names it as a whole.

    `named` holds the columns and fields that options name, in folded case.
    """
    first = next(filter(_is_filled, values[:_ROWS_SEEN]), None)
    is_listed = isinstance(first, _LISTS) and isinstance(first[0], Mapping)
    if not wants_records(name, named, is_list=is_listed):
        return None
    try:
        keys: set[Any] = set()
        plain = [_plain(value, keys, as_text=False) for value in values]
        try:
            array = pa.array(plain, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # a field of several types
            array = pa.array([_plain(value, keys, as_text=True) for value in values])
    except (pa.ArrowException, _TooManyKeysError):
        return None
    if not field_paths(pa.schema({name: array.type})):
        return None
    return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])


def with_fields(row: dict[Any, Any], names: Sequence[str]) -> dict[Any, Any]:
    """One row, with a cell for each of these names that is a field within it."""
    own = {str(name).casefold() for name in row}
    tops = tuple(f"{name}." for name in own)
    inner = (n for n in names if n.casefold() not in own and n.casefold().startswith(tops))
    return row | {name: _field(row, name.casefold()) for name in inner}


def _field(value: Any, name: str) -> Any:
    if isinstance(value, _LISTS):
        found = (_field(each, name) for each in value)
        return [one for each in found for one in (each if isinstance(each, list) else [each])]
    if not name:
        return value
    for key, each in value.items() if isinstance(value, Mapping) else ():
        if f"{name}.".startswith(start := f"{str(key).casefold()}."):
            return _field(each, name[len(start) :])
    return None


class _TooManyKeysError(Exception):
    """The keys are data, and each would cost a whole column."""


def _is_filled(value: Any) -> bool:
    return isinstance(value, _LISTS) and getattr(value, "ndim", 1) == 1 and len(value) > 0


def _plain(value: Any, keys: set[Any], *, as_text: bool) -> Any:
    if isinstance(value, Mapping):
        keys.update(value)
        if len(keys) > _MOST_KEYS:
            raise _TooManyKeysError
        return {str(key): _plain(each, keys, as_text=as_text) for key, each in value.items()}
    if isinstance(value, _LISTS):
        return [_plain(each, keys, as_text=as_text) for each in value]
    return text_of(value) if as_text else value
