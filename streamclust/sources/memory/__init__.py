"""Cursors over data that the calling program holds."""

import io
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from collections.abc import Set as AbstractSet
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from streamclust.db.tables import quote
from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.memory.grids import as_table, is_grid, is_table
from streamclust.sources.memory.objects import basket_batches, object_column
from streamclust.sources.memory.records import records_column
from streamclust.sources.memory.streams import StreamCursor, arrow_stream, basket_stream, pieces


def open_memory(
    data: Any, wide: bool | None = None, named: AbstractSet[str] = frozenset()
) -> Cursor:
    """A cursor over a data frame, Arrow data, a DuckDB relation or an iterable of baskets.

    `wide` says whether rows of one length are a table. By default their values decide. `named`
    holds the columns and fields that options name, in folded case.
    """
    if wide is not False and is_grid(data) and (wide or is_table(data)):
        return TableCursor("the array", as_table(data))
    if _is(data, "pandas", "DataFrame"):
        return _frame(_pandas_columns(data), named)
    if _is(data, "polars", "DataFrame"):
        return _frame([(column.name, column) for column in data.get_columns()], named)
    if _is(data, "polars", "LazyFrame"):
        return _lazy_frame(data)
    if _is(data, "duckdb", "DuckDBPyRelation"):
        schema = data.limit(0).to_arrow_table().schema
        return StreamCursor("the relation", schema, lambda names: _relation(data, names))
    if isinstance(data, pa.Table | pa.RecordBatch):
        return TableCursor("the table", pa.table(data))
    if _is(data, "polars", "Series"):
        data = _array(data.name, data)
    if isinstance(data, pa.Array | pa.ChunkedArray):
        if pa.types.is_list(cols.plain(data.type)):
            return _baskets(pa.table({cols.BASKET_COLUMN: data}))
        data = data.to_pylist()
    if isinstance(data, Sequence | np.ndarray) or _is(data, "pandas", "Series"):
        _check_baskets(data)
        return _baskets(pa.Table.from_batches(basket_batches(data), cols.BASKETS))
    if hasattr(data, "__arrow_c_stream__"):
        return arrow_stream(data)
    _check_baskets(data)
    return basket_stream(data)


class TableCursor(Cursor):
    """Data that is all there, so that a digest can tell whether it is the same next time."""

    def __init__(self, name: str, table: pa.Table, faults: Mapping[str, str] | None = None) -> None:
        self.name = name
        self._table = table
        self._schema = cols.plain_schema(table.schema, name)
        #: Why a column cannot be read. That matters only if it is asked for.
        self._faults = faults or {}

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        names = self._schema.names if columns is None else list(columns)
        for name in names:
            if name in self._faults:
                raise InputError(self._faults[name])
        done = position or 0
        for data in pieces(self._table.slice(done).select(names).to_batches(), self._schema, names):
            done += data.num_rows
            yield Batch(data, done, done / self._table.num_rows)

    def fingerprint(self) -> Any:
        return self._digest

    @cached_property
    def _digest(self) -> str:
        sink = _Digest()
        with pa.ipc.new_stream(sink, self._table.schema) as writer:
            writer.write_table(self._table)
        return sink.digest.hexdigest()


class _Digest(io.RawIOBase):
    def __init__(self) -> None:
        self.digest = xxhash.xxh3_128()

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.digest.update(data)
        return len(data)


def _is(data: Any, library: str, name: str) -> bool:
    """`isinstance`, without importing a library that the caller has not."""
    return isinstance(data, getattr(sys.modules.get(library), name, ()))


def _check_baskets(data: Any) -> None:
    if isinstance(data, AbstractSet):
        raise InputError("A set of baskets has no order to number its rows by. Pass a list.")
    is_many = isinstance(data, Iterable) and getattr(data, "shape", None) != ()
    if not is_many or isinstance(data, str | bytes | Mapping | io.IOBase):
        raise InputError(
            f"A source cannot be of type {type(data).__name__}. Pass a path, a URL, a data frame, "
            "Arrow data, a DuckDB relation or an iterable of baskets."
        )


def _baskets(table: pa.Table) -> Cursor:
    cursor = TableCursor("the baskets", table)
    cursor.basket_column = cols.BASKET_COLUMN
    return cursor


def _frame(columns: Sequence[tuple[str, Any]], named: AbstractSet[str]) -> Cursor:
    arrays, faults = [], {}
    for name, values in columns:
        try:
            is_loose = str(values.dtype).lower() == "object"
            records = records_column(name, values.to_list(), named) if is_loose else None
            arrays.append(_array(name, values) if records is None else records)
        except InputError as error:
            faults[name] = str(error)
            arrays.append(pa.nulls(len(values), pa.list_(pa.string())))
    table = pa.Table.from_arrays(arrays, names=[name for name, _ in columns])
    return TableCursor("the data frame", table, faults)


def _pandas_columns(frame: Any) -> list[tuple[str, Any]]:
    def text(label: Any) -> str:
        if isinstance(label, tuple):
            return ".".join(str(level) for level in label if level != "")
        return str(label)

    columns = [(text(label), values) for label, values in frame.items()]
    taken = {name for name, _ in columns}
    index = [
        (text(label), frame.index.get_level_values(level))
        for level, label in enumerate(frame.index.names)
        if label is not None and text(label) not in taken
    ]
    return index + columns


def _array(name: str, series: Any) -> Any:
    """A pandas or Polars column in Arrow."""
    kind = str(series.dtype)
    if _is(series, "polars", "Series"):
        if kind == "Object" or "Int128" in kind:
            return object_column(name, series.to_list())
        return pa.chunked_array(series)
    if kind.startswith("Sparse"):
        return _array(name, sys.modules["pandas"].Series(series.to_numpy()))
    is_mixed = kind == "category" and str(series.dtype.categories.dtype) == "object"
    if kind != "object" and not is_mixed:
        try:
            array = pa.array(series, from_pandas=True)
        except (pa.ArrowException, TypeError):
            pass
        else:
            # Periods and intervals would otherwise show as the numbers that store them.
            if not getattr(cols.plain(array.type), "extension_name", "").startswith("pandas."):
                return array
    return object_column(name, series.tolist())


def _lazy_frame(frame: Any) -> Cursor:
    def batches(names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        from polars import nth

        chosen = frame.select(nth([schema.get_field_index(name) for name in names] or [0]))
        for part in chosen.collect_batches(chunk_size=cols.BATCH_ROWS, maintain_order=True):
            yield from (batch.data for batch in open_memory(part))

    schema = open_memory(frame.collect_schema().to_frame()).schema
    return StreamCursor("the lazy frame", schema, batches)


def _relation(relation: Any, names: Sequence[str]) -> Iterator[pa.RecordBatch]:
    import duckdb

    quoted = ", ".join(map(quote, names))
    try:
        with relation.project(quoted or "1").to_arrow_reader(cols.BATCH_ROWS) as reader:
            yield from reader
    except (duckdb.Error, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"The relation cannot be read: {cause}") from error
