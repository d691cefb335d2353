"""The labels on their way to a table, in the few types that every database can take."""

import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeAlias

import pyarrow as pa

from streamclust.db.failures import StoppedError
from streamclust.db.tables import DIALECT, SQL_TYPE
from streamclust.errors import InputError
from streamclust.runtime.arrays import Array, convert, plain

Field: TypeAlias = "pa.Field[Any]"

_KINDS: dict[str, Callable[[Any], bool]] = {
    "boolean": pa.types.is_boolean,
    "decimal": pa.types.is_decimal,
    "date": pa.types.is_date,
    "time": pa.types.is_time,
    "text": pa.types.is_string,
    "bytes": lambda kind: pa.types.is_binary(kind) or pa.types.is_fixed_size_binary(kind),
    "uuid": lambda kind: kind == pa.uuid(),
    "float32": lambda kind: kind in (pa.float16(), pa.float32()),
    "float64": pa.types.is_float64,
    "int16": lambda kind: kind in (pa.int8(), pa.uint8(), pa.int16()),
    "int32": lambda kind: kind in (pa.uint16(), pa.int32()),
    "int64": lambda kind: kind in (pa.uint32(), pa.int64()),
    "uint64": pa.types.is_uint64,
    "instant": lambda kind: pa.types.is_timestamp(kind) and kind.tz is not None,
    "timestamp": pa.types.is_timestamp,
}
_CASTS: dict[str, pa.DataType] = {
    "date": pa.date32(),
    "time": pa.time64("us"),
    "bytes": pa.binary(),
    "float32": pa.float32(),
    "instant": pa.timestamp("us", "UTC"),
    "timestamp": pa.timestamp("us"),
}
#: The standard's names, of which each database changes a few.
STANDARD_TYPES = {
    "boolean": "BOOLEAN",
    "decimal": "DECIMAL({0.precision}, {0.scale})",
    "date": "DATE",
    "time": "TIME",
    "text": "TEXT",
    "bytes": "BLOB",
    "uuid": "UUID",
    "float32": "REAL",
    "float64": "DOUBLE PRECISION",
    "int16": "SMALLINT",
    "int32": "INTEGER",
    "int64": "BIGINT",
    "uint64": "DECIMAL(20, 0)",
    "instant": "TIMESTAMP WITH TIME ZONE",
    "timestamp": "TIMESTAMP",
}


class PassingError(Exception):
    """Carries what the labels' reader raised past the handlers of a database's errors."""

    def __init__(self, error: Exception) -> None:
        self.error = error


class Labels:
    def __init__(
        self, reader: pa.RecordBatchReader, key: tuple[str, ...], stop: threading.Event
    ) -> None:
        self._reader = reader
        self._stop = stop
        self.key = key
        self.fields = [field.with_type(plain(field.type)) for field in reader.schema]
        self.names = reader.schema.names
        self._kinds = [kind_of(field) for field in self.fields]

    def batches(self, most_rows: int = 1 << 16) -> Iterator[pa.RecordBatch]:
        """The rows, with UUIDs as text and times in microseconds. No batch is empty."""
        while True:
            try:
                batch = self._reader.read_next_batch()
            except StopIteration:
                return
            except Exception as error:
                raise PassingError(error) from None
            for start in range(0, len(batch), most_rows):
                if self._stop.is_set():
                    raise StoppedError
                part = batch.slice(start, most_rows)
                arrays = map(_simplify, part.columns, self.fields, self._kinds)
                yield pa.RecordBatch.from_arrays(list(arrays), self.names)


def kind_of(field: Field) -> str:
    for kind, matches in _KINDS.items():
        if matches(field.type):
            return kind
    raise InputError(
        f"The key {field.name!r} is of type {field.type}, which a table cannot have as a key. "
        "Write the labels to a Parquet file."
    )


def source_type(field: Field, dialect: str) -> str | None:
    """The SQL type that the column had in its source, if that was a database of this dialect."""
    metadata = field.metadata or {}
    return metadata[SQL_TYPE].decode() if metadata.get(DIALECT) == dialect.encode() else None


def mapped_type(field: Field, names: Mapping[str, str], **more: int) -> str:
    return names[kind_of(field)].format(field.type, **more)


def hexadecimal(array: Array, before: str, after: str = "") -> Array:
    values = array.to_pylist()
    texts = [None if each is None else f"{before}{each.hex()}{after}" for each in values]
    return pa.array(texts, pa.string())


def _simplify(array: Any, field: Field, kind: str) -> Any:
    array = convert(array, field.type)
    if kind == "uuid":
        values = array.storage.to_pylist()
        return pa.array([each and str(uuid.UUID(bytes=each)) for each in values], pa.string())
    try:
        return array.cast(_CASTS.get(kind, array.type))
    except pa.ArrowInvalid as error:
        raise InputError(
            f"The key {field.name!r} has times finer than a microsecond, which a table would "
            "round. Write the labels to a Parquet file."
        ) from error
