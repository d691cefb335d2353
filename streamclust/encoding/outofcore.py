"""Sorts and joins of streams larger than memory, which DuckDB spills to the scratch folder."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain

import numpy as np
import pyarrow as pa

from streamclust.encoding.keys import from_primitive, primitive
from streamclust.encoding.values import Array, as_text
from streamclust.errors import MemoryBudgetError, StreamclustError
from streamclust.runtime.arrays import joined
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources

_BATCH_ROWS = 1 << 18


def query(
    sql: str, resources: Resources, control: Control, **tables: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """Stream the result of `sql` over streams that are not empty, each of which it reads once."""
    import duckdb

    failures: list[BaseException] = []

    def pieces(batches: Iterator[pa.RecordBatch], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        # DuckDB would reduce our own errors, such as a failed checksum, to its own text.
        try:
            for batch in batches:
                for start in range(0, len(batch), _BATCH_ROWS):
                    yield batch.slice(start, _BATCH_ROWS).cast(schema)
        except BaseException as error:
            failures.append(error)
            raise RuntimeError("a stream failed") from None

    def results() -> Iterator[pa.RecordBatch]:
        try:
            for name, table in tables.items():
                first, batches = _peek(table)
                stream = pieces(batches, first.schema)
                reader = pa.RecordBatchReader.from_batches(first.schema, stream)
                # Given a reader, DuckDB goes through Arrow's scanner, which reads far ahead.
                connection.register(name, _Stream(reader))
            yield from connection.sql(sql).to_arrow_reader(_BATCH_ROWS)
        except (duckdb.Error, OSError) as error:
            if failures:
                raise failures[0] from None
            if "out of memory" in str(error).lower():
                raise MemoryBudgetError(
                    "Sorting the keys does not fit in the memory allowed. The last checkpoint is "
                    "safe; raise --memory and run again."
                ) from error
            raise StreamclustError(
                f"Sorting the keys in {resources.scratch} failed: {str(error).splitlines()[0]} "
                "The last checkpoint is safe; put that right and run again."
            ) from error

    with (
        resources.duckdb() as connection,
        closing(control.ahead(results(), connection.interrupt)) as ahead,
    ):
        yield from ahead


class _Stream:
    def __init__(self, reader: pa.RecordBatchReader) -> None:
        self._reader = reader

    def __arrow_c_schema__(self) -> object:
        return self._reader.schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self._reader.__arrow_c_stream__()  # type: ignore[no-untyped-call]


def look_up(
    keys: Iterable[pa.RecordBatch],
    table: Iterable[pa.RecordBatch],
    resources: Resources,
    control: Control,
) -> Iterator[pa.RecordBatch]:
    """For each of `keys` in turn, the other columns of the row of `table` with that key, or NULLs.

    `table` begins with as many key columns, and no key is in it twice. Neither may be empty.
    """
    (left, lefts), (right, rights) = _peek(keys), _peek(table)
    width = left.num_columns
    # A key may be a number on one side and text on the other, as when one was read from CSV.
    as_strings = left.schema.types != right.schema.types[:width]
    values = right.schema.names[width:]

    def wanted() -> Iterator[pa.RecordBatch]:
        first = 0
        for batch in lefts:
            yield for_sql(batch, as_strings=as_strings, place=np.arange(first, first + len(batch)))
            first += len(batch)

    def known() -> Iterator[pa.RecordBatch]:
        for batch in rights:
            rest = {f"v{j}": column for j, column in enumerate(batch.columns[width:])}
            yield for_sql(batch.select(range(width)), as_strings=as_strings, **rest)

    sql = (
        f"SELECT {', '.join(f'v{j}' for j in range(len(values)))} FROM wanted LEFT JOIN known "
        f"USING ({key_names(left.schema)}) ORDER BY place"
    )
    for batch in query(sql, resources, control, wanted=wanted(), known=known()):
        yield batch.rename_columns(values)


def _peek(batches: Iterable[pa.RecordBatch]) -> tuple[pa.RecordBatch, Iterator[pa.RecordBatch]]:
    rest = iter(batches)
    first = next(rest)
    return first, chain([first], rest)


def for_sql(keys: pa.RecordBatch, *, as_strings: bool = False, **more: Array) -> pa.RecordBatch:
    """Keys under the names k0, k1, ..., so that no name of the user's reaches SQL."""
    convert = as_text if as_strings else primitive
    return pa.record_batch({f"k{j}": convert(array) for j, array in enumerate(keys.columns)} | more)


def keys_from_sql(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    arrays = [from_primitive(batch[f"k{j}"], field.type) for j, field in enumerate(schema)]
    return pa.record_batch(arrays, schema=schema)


def key_names(schema: pa.Schema) -> str:
    return ", ".join(f"k{j}" for j in range(len(schema)))


def recut(batches: Iterable[pa.RecordBatch], sizes: Sequence[int]) -> Iterator[pa.RecordBatch]:
    """The same rows in batches of the given sizes."""
    source, held = iter(batches), list[pa.RecordBatch]()
    for size in sizes:
        while sum(map(len, held)) < size:
            held.append(next(source))
        whole = joined(held)
        yield whole.slice(0, size)
        held = [whole.slice(size)]
