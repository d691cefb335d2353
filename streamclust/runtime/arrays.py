"""One Arrow type for each kind of value, however a file or a library spells it."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust.errors import InputError
from streamclust.runtime.names import listing

Array: TypeAlias = "pa.Array[Any]"

BATCH_ROWS = 1 << 16
BATCH_BYTES = 8 << 20
BASKET_COLUMN = "items"
BASKETS = pa.schema({BASKET_COLUMN: pa.list_(pa.string())})

OFFSET_TYPES: dict[type, np.dtype[Any]] = {
    pa.StringArray: np.dtype(np.int32),
    pa.LargeStringArray: np.dtype(np.int64),
}

_CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
_LISTS = (
    pa.ListType,
    pa.LargeListType,
    pa.FixedSizeListType,
    pa.ListViewType,
    pa.LargeListViewType,
)


def plain(kind: Any) -> Any:
    """The type without its choice of layout: no dictionary, view or 64-bit offsets."""
    if pa.types.is_dictionary(kind) or pa.types.is_run_end_encoded(kind):
        return plain(kind.value_type)
    if kind in (pa.large_string(), pa.string_view()):
        return pa.string()
    if kind in (pa.large_binary(), pa.binary_view()):
        return pa.binary()
    if isinstance(kind, _LISTS) and not pa.types.is_map(kind):
        return pa.list_(plain(kind.value_type))
    return kind


def plain_schema(schema: pa.Schema, where: object) -> pa.Schema:
    check_unique(schema.names, where)
    return pa.schema([(field.name, plain(field.type)) for field in schema])


def blanked(values: Any, mask: Any) -> Any:
    """With NULL wherever `mask` is true."""
    from pyarrow.compute import call_function

    # Given a NULL scalar, pyarrow before 24 garbles text that is a slice of another array.
    nothing = pa.nulls(len(values), values.type) if values.offset else pa.scalar(None, values.type)
    return call_function("if_else", [mask, nothing, values])


def coded(kind: Any) -> Any:
    """A plain type with its text, or the text in its lists, dictionary-encoded."""
    if kind == pa.list_(pa.string()):
        return pa.list_(_CODED_TEXT)
    return _CODED_TEXT if kind == pa.string() else kind


def common(one: Any, other: Any) -> Any:
    """The plain type that holds every value of two others, or None."""
    if one == other or other == pa.null():
        return one
    if one == pa.null():
        return other
    if pa.types.is_list(one) and pa.types.is_list(other):
        inner = common(one.value_type, other.value_type)
        return None if inner is None else pa.list_(inner)
    is_ = pa.types
    families = (is_.is_integer, is_.is_floating, is_.is_decimal, is_.is_timestamp, is_.is_time)
    if not any(family(one) and family(other) for family in families):
        return None
    if pa.uint64() in (one, other) and any(map(is_.is_signed_integer, (one, other))):
        return None
    schemas = [pa.schema({"": one}), pa.schema({"": other})]
    try:
        return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    except pa.ArrowException:
        return None


def convert(array: Any, kind: Any) -> Array:
    """Give `array` a type made by `plain`, `common` or `coded`."""
    if array.type == kind:
        pass
    elif array.null_count == len(array):
        array = pa.nulls(len(array), kind)
    elif pa.types.is_list(kind):
        lengths = array.value_lengths().fill_null(0).to_numpy()
        offsets = pa.array(np.concatenate([[0], np.cumsum(lengths)]), pa.int32())
        values = convert(array.flatten(), kind.value_type)
        array = pa.ListArray.from_arrays(offsets, values, mask=array.is_null())
    elif pa.types.is_run_end_encoded(array.type):
        from pyarrow.compute import call_function

        array = convert(call_function("run_end_decode", [array]), kind)
    elif pa.types.is_dictionary(array.type):
        values = convert(array.dictionary, plain(kind))
        if kind == _CODED_TEXT and not values.null_count:
            array = pa.DictionaryArray.from_arrays(array.indices.cast(pa.int32()), values)
        else:
            array = convert(values.take(array.indices), kind)
    elif kind == _CODED_TEXT:
        array = array.cast(pa.string()).dictionary_encode()
    elif pa.types.is_floating(array.type):
        # Widened through its text, a float32 0.1 stays the same item as a float64 0.1.
        array = array.cast(pa.string()).cast(kind)
    else:
        array = array.cast(kind)
    converted: Array = array
    return converted


def repeated(value: str | None, rows: int) -> Array:
    """A text column with one value, dictionary-encoded."""
    if value is None:
        return pa.nulls(rows, _CODED_TEXT)
    return pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), pa.array([value]))


def record_batch(arrays: Sequence[Array], names: Sequence[str], rows: int) -> pa.RecordBatch:
    """A batch that has `rows` rows even if it has no columns."""
    if not arrays:
        return pa.RecordBatch.from_arrays([pa.nulls(rows)], names=[""]).select([])
    return pa.RecordBatch.from_arrays(list(arrays), names=list(names))


def check_unique(names: Sequence[str], where: object) -> None:
    twice = [name for name, count in Counter(names).items() if count > 1]
    if twice:
        raise InputError(
            f"More than one column of {where} is named {listing(twice)}. "
            "Give each column a name of its own."
        )


def check_same(first: Path, expected: Sequence[str], other: Path, names: Sequence[str]) -> None:
    """Raise unless two files have the same columns, in any order."""
    wanted, found = set(expected), set(names)
    if wanted != found:
        sides = {
            "lacks": [name for name in expected if name not in found],
            "adds": [name for name in names if name not in wanted],
        }
        how = " and ".join(f"{verb} {listing(which)}" for verb, which in sides.items() if which)
        raise InputError(
            f"The schemas of {first} and {other} disagree: the second {how}. "
            "Give them the same columns, or name only files that belong together."
        )


def joined(batches: Sequence[pa.RecordBatch]) -> pa.RecordBatch:
    whole: pa.RecordBatch = pa.concat_batches(batches)  # type: ignore[attr-defined]
    return whole


def buffers_of(text: Any) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
    """The offsets and the bytes of string or large_string values."""
    if not len(text):
        return np.zeros(1, np.int64), np.zeros(0, np.uint8)
    (_, offsets, data), kind = text.buffers(), OFFSET_TYPES[type(text)]
    ends = np.frombuffer(offsets, kind, len(text) + 1, kind.itemsize * text.offset)
    return ends.astype(np.int64, copy=False), np.frombuffer(data or b"", np.uint8, ends[-1])


def value_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if isinstance(kind, pa.DictionaryType) else kind


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, _LISTS)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
