"""Keys: taking them from a batch, and comparing them in bulk."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust.encoding.values import Array, as_text, decoded
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_text
from streamclust.runtime.units import plural

SKIPPED = "--skip-null-keys skipped"


def key_columns(
    batch: pa.RecordBatch, key: Sequence[str], schema: pa.Schema, first_row: int
) -> pa.RecordBatch | None:
    """The key, decoded, with the metadata that `schema` has on it. A NULL is refused."""
    if not key:
        return None
    arrays = [decoded(batch[name]) for name in key]
    for name, array in zip(key, arrays, strict=True):
        if array.null_count or pa.types.is_floating(array.type):
            absent = np.flatnonzero(array.is_null(nan_is_null=True).to_numpy(zero_copy_only=False))
            if len(absent):
                raise InputError(
                    f"The key column {name!r} is NULL or empty in row "
                    f"{first_row + absent[0] + 1:,} as read. Every row needs a key: leave such "
                    "rows out with --skip-null-keys, or choose another --key."
                )
    fields = [
        pa.field(name, array.type, metadata=schema.field(name).metadata)
        for name, array in zip(key, arrays, strict=True)
    ]
    return pa.record_batch(arrays, schema=pa.schema(fields))


def with_keys(
    batch: pa.RecordBatch, key: Sequence[str], missing: Sequence[str] = ()
) -> pa.RecordBatch:
    """The rows that have every part of their key. The texts in `missing` count as none."""
    for name in key:
        values = decoded(batch[name])
        absent = values.is_null(nan_is_null=True)
        if missing and (is_text(values.type) or any(missing)):
            text = pc.utf8_trim_whitespace(as_text(values))
            absent = pc.or_(absent, pc.is_in(text, pa.array(missing, text.type)))
        if absent.true_count:
            batch = batch.filter(pc.invert(absent))
    return batch


def skipped_notice(rows: int, key: Sequence[str]) -> str:
    return f"{SKIPPED} {plural(rows, 'row')} with no {' or no '.join(map(repr, key))}."


def primitive(array: Array) -> Array:
    """In a type that orders alike and that survives a trip through DuckDB."""
    if isinstance(array.type, pa.BaseExtensionType):
        array = array.storage
    if pa.types.is_temporal(array.type) and array.type.bit_width in (32, 64):
        return array.view(pa.int32() if array.type.bit_width == 32 else pa.int64())
    if pa.types.is_decimal(array.type):
        wide = array.type.precision > 38
        return array.cast(pa.large_string() if wide else pa.decimal128(38, array.type.scale))
    if pa.types.is_float16(array.type):
        return array.cast(pa.float32())
    return array.cast(pa.int8()) if pa.types.is_boolean(array.type) else array


def from_primitive(array: Array, kind: pa.DataType) -> Array:
    if isinstance(kind, pa.BaseExtensionType):
        return pa.ExtensionArray.from_storage(kind, from_primitive(array, kind.storage_type))
    return array.cast(kind)


def digit_columns(batches: Iterable[pa.RecordBatch]) -> set[str]:
    """The text columns that hold nothing but digits. They order as the numbers that they are."""
    names: set[str] | None = None
    for keys in batches:
        if names is None:
            names = {field.name for field in keys.schema if is_text(field.type)}
        names = {name for name in names if pc.all(pc.ascii_is_decimal(keys[name])).as_py()}
        if not names:
            break
    return names or set()


def ordering(keys: pa.RecordBatch, by_length: Collection[str]) -> list[Array]:
    """The columns to compare, in turn. Those in `by_length` put shorter text first."""
    columns = []
    for name, array in zip(keys.schema.names, keys.columns, strict=True):
        columns += [pc.binary_length(array)] if name in by_length else []
        columns.append(primitive(array))
    return columns


def compare(left: Sequence[Any], right: Sequence[Any]) -> NDArray[np.int8]:
    """The sign of left minus right, row by row; each is a list of arrays, or of scalars."""
    signs = np.zeros(1, np.int8)
    for one, other in zip(left, right, strict=True):
        above = pc.greater(one, other).to_numpy(zero_copy_only=False).view(np.int8)
        below = pc.less(one, other).to_numpy(zero_copy_only=False).view(np.int8)
        signs = np.where(signs == 0, above - below, signs)
    return signs


def steps(columns: Sequence[Array]) -> NDArray[np.int8]:
    """How each row but the first compares with the one before it."""
    return compare([column[1:] for column in columns], [column[:-1] for column in columns])


def is_rising(batches: Iterable[pa.RecordBatch], by_length: set[str], *, strictly: bool) -> bool:
    last: list[Any] | None = None
    for keys in batches:
        columns = ordering(keys, by_length)
        signs = steps(columns)
        if last is not None:
            signs = np.append(signs, compare([column[:1] for column in columns], last))
        if signs.min(initial=1) < strictly:
            return False
        last = [column[-1] for column in columns]
    return True


def greatest(batches: Iterable[pa.RecordBatch], by_length: set[str]) -> list[Any]:
    """The highest key, as scalars for `compare`."""
    best: list[Any] = []
    for keys in batches:
        columns = ordering(keys, by_length)
        for j in range(len(columns)):
            highest = pc.equal(columns[j], pc.max(columns[j]))
            columns = [column.filter(highest) for column in columns]
        if not best or compare([column[:1] for column in columns], best)[0] > 0:
            best = [column[0] for column in columns]
    return best


def show(keys: pa.RecordBatch, row: int = 0) -> str:
    values = keys.slice(row, 1).to_pylist()[0]
    return ", ".join(
        f"{name} = {value!r}" if isinstance(value, str) else f"{name} = {value}"
        for name, value in values.items()
    )
