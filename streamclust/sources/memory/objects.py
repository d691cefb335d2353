"""Python objects of any type, as Arrow arrays."""

import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from collections.abc import Set as AbstractSet
from typing import Any, cast

import numpy as np
import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime.arrays import BASKET_COLUMN, BATCH_ROWS, Array

_BATCH_ITEMS = 1 << 19
_SINGLE = (str, bytes, bytearray, Mapping)
# Their text does not depend on the values beside them, as a decimal's scale would.
_UNIFORM = (str, int, float, np.number, np.bool_)
_UNCONVERTIBLE = (pa.ArrowException, OverflowError, TypeError, ValueError)


def basket_batches(baskets: Iterable[Any]) -> Iterator[pa.RecordBatch]:
    for lists in _lists(baskets, ""):
        yield pa.RecordBatch.from_arrays([lists], names=[BASKET_COLUMN])


def object_column(name: str, values: Sequence[Any]) -> "pa.ChunkedArray[Any]":
    """Lists of text if it holds collections, its own type if it has just one, else text."""
    if any(map(_is_collection, set(map(type, values)))):
        return pa.chunked_array(list(_lists(values, f" of the column {name!r}")))
    filled = [group for group in _by_type(values).values() if not _all_missing(group)]
    if len(filled) == 1 and not isinstance(filled[0][0], Mapping):
        try:
            array = pa.array(values, from_pandas=True)
            return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
        except _UNCONVERTIBLE:
            pass
    starts = range(0, len(values), BATCH_ROWS)
    return pa.chunked_array([texts(values[at : at + BATCH_ROWS]) for at in starts], pa.string())


def texts(values: Sequence[Any]) -> Array:
    """Each value as Arrow would cast it to text, and NULL for None, NaN and their kin."""
    groups = _by_type(values)
    parts = [_texts_of_one_type(kind, group) for kind, group in groups.items()]
    if len(parts) < 2:
        return parts[0] if parts else pa.array([], pa.string())
    number = {kind: at for at, kind in enumerate(groups)}
    order = np.argsort([number[type(value)] for value in values], kind="stable")
    return pa.concat_arrays(parts).take(np.argsort(order))


def _lists(baskets: Iterable[Any], where: str) -> Iterator[Array]:
    items: list[Any] = []
    offsets = [0]
    for row, basket in enumerate(baskets):
        items.extend(basket if type(basket) in (list, tuple) else _items(basket, row, where))
        offsets.append(len(items))
        if len(offsets) > BATCH_ROWS or len(items) >= _BATCH_ITEMS:
            yield pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), texts(items))
            items, offsets = [], [0]
    if len(offsets) > 1:
        yield pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), texts(items))


def _items(basket: Any, row: int, where: str) -> Iterable[Any]:
    if isinstance(basket, AbstractSet):
        # The order of a set differs between processes.
        return sorted(text for text in map(text_of, basket) if text is not None)
    if isinstance(basket, pa.Scalar):
        return _items(basket.as_py(), row, where)
    if _is_collection(type(basket)) and getattr(basket, "ndim", 1) == 1:
        items: Iterable[Any] = basket
        return items
    if _all_missing([basket]):
        return ()
    what = (
        "a bare string" if isinstance(basket, str | bytes) else f"of type {type(basket).__name__}"
    )
    raise InputError(
        f"Row {row}{where} is {what} ({repr(basket)[:40]}), not a basket. "
        "Give each basket as a list, tuple or set of items."
    )


def _is_collection(kind: type) -> bool:
    return issubclass(kind, Iterable) and not issubclass(kind, _SINGLE)


def _by_type(values: Sequence[Any]) -> dict[type, Sequence[Any]]:
    kinds = set(map(type, values))
    if len(kinds) == 1:
        return {kinds.pop(): values}
    return {kind: [value for value in values if type(value) is kind] for kind in kinds}


def _all_missing(values: Sequence[Any]) -> bool:
    """For values of one type."""
    if values[0] is None or type(values[0]).__name__ in ("NAType", "NaTType"):
        return True
    can_be_nan = isinstance(values[0], numbers.Number | np.datetime64)
    return can_be_nan and all(value != value for value in values)


def _texts_of_one_type(kind: type, values: Sequence[Any]) -> Array:
    if issubclass(kind, _UNIFORM):
        try:
            array = pa.array(values).cast(pa.string())
        except _UNCONVERTIBLE:
            pass
        else:
            if issubclass(kind, float | np.floating):
                array = array.take(pa.array(np.arange(len(array)), mask=np.isnan(values)))
            return cast("Array", array)
    return pa.array([text_of(value) for value in values], pa.string())


def text_of(value: Any) -> str | None:
    if type(value) is int:
        return str(value)
    if isinstance(value, str):
        return value.encode(errors="backslashreplace").decode()
    if isinstance(value, bytes | bytearray):
        return value.decode(errors="backslashreplace")
    if isinstance(value, pa.Scalar):
        return text_of(value.as_py())
    if _all_missing([value]):
        return None
    if isinstance(value, Mapping):
        return text_of({f"{text_of(name)}: {text_of(each)}" for name, each in value.items()})
    if isinstance(value, AbstractSet):
        return str(sorted(map(text_of, value), key=str))
    if isinstance(value, list | tuple | np.ndarray):
        return str([text_of(each) for each in value])
    try:
        scalar = pa.scalar(value)
        if not isinstance(scalar, pa.ExtensionScalar):
            return str(scalar.cast(pa.string()))
    except _UNCONVERTIBLE:
        pass
    if str(value) == object.__repr__(value):
        raise InputError(
            f"A {type(value).__name__} object has no text of its own, so it cannot be an item. "
            "Give its name or number instead."
        )
    return str(value)
