"""Turning a driver's rows into Arrow batches of a steady size and of fixed types."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import pyarrow as pa

from streamclust.db import chunks
from streamclust.db.failures import first_line
from streamclust.errors import InputError
from streamclust.runtime.arrays import Array
from streamclust.sources.database.relation import Column

# Python objects take many times the room of Arrow's values, so few are held at once.
_MOST_FETCHED = 2048


def chunks_of_rows(
    fetch: Callable[[int], Sequence[Sequence[Any]]], columns: Sequence[Column]
) -> Iterator[pa.RecordBatch]:
    """Call `fetch(count)` until it gives no more rows."""

    def pieces() -> Iterator[pa.RecordBatch]:
        count = 16
        while rows := fetch(min(count, chunks.CHUNK_ROWS)):
            piece = batch_of(list(map(_convert, columns, zip(*rows, strict=True))), columns)
            fitting = len(rows) * (chunks.CHUNK_BYTES // 8) // max(1, piece.nbytes)
            count = max(1, min(fitting, 4 * count, _MOST_FETCHED))
            yield piece

    return chunks.gathered(pieces())


def batch_of(arrays: Sequence[Array], columns: Sequence[Column]) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays(list(arrays), [column.name for column in columns])


def decimal_type(precision: int, scale: int) -> pa.DataType:
    """The Arrow type of a SQL decimal, or text where Arrow has none."""
    if not 0 <= scale <= precision <= 76 or not precision:
        return pa.string()
    return pa.decimal128(precision, scale) if precision <= 38 else pa.decimal256(precision, scale)


def as_text(value: object) -> str | None:
    """What Arrow's cast would make of the value in a column of its own type."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, bytes | memoryview):
        return bytes(value).decode(errors="backslashreplace")
    if isinstance(value, float | bool):
        return str(pa.scalar(value).cast(pa.string()))
    return str(value)


def texts(values: Sequence[Any]) -> Array:
    return pa.array([as_text(value) for value in values], pa.string())


def unreadable(column: Column, error: Exception) -> InputError:
    return InputError(
        f"The column {column.name!r} holds a value that cannot be read as {column.type}: "
        f"{first_line(error)}. Leave the column out, or cast it to text in a --query."
    )


def _convert(column: Column, values: Sequence[Any]) -> Array:
    try:
        return column.convert(values) if column.convert else pa.array(values, column.type)
    except (ValueError, TypeError, OverflowError) as error:
        raise unreadable(column, error) from error
