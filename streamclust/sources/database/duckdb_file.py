"""Reading a DuckDB file."""

from collections.abc import Iterator
from collections.abc import Set as AbstractSet
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from typing import Any

import duckdb
import pyarrow as pa

from streamclust.db import chunks
from streamclust.db.chunks import gathered
from streamclust.db.duckdb_file import duckdb_errors, duckdb_file, duckdb_tables, full_name
from streamclust.db.failures import watching
from streamclust.db.tables import Table, quote
from streamclust.sources.database.cursor import Chunks, DatabaseCursor
from streamclust.sources.database.duckdb_instants import as_text, in_utc, with_utc_text
from streamclust.sources.database.relation import Column, Relation, Select, Term, subquery
from streamclust.sources.database.rows import batch_of
from streamclust.sources.nested import wants_records

_INTEGERS = {
    f"{sign}{size}" for sign in ("", "u") for size in ("tinyint", "smallint", "integer", "bigint")
}
_FLOATS = {"float", "double"}
_TIMES = {"date", "timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns"}
#: Types that Arrow has too. All others are read as DuckDB's text for them.
_NATIVE = {"boolean", "decimal", "blob", "timestamp with time zone", *_INTEGERS, *_FLOATS, *_TIMES}
_PIECE_ROWS = 2048


class DuckdbCursor(DatabaseCursor):
    dialect = "duckdb"
    _named: AbstractSet[str] | None = None

    @cached_property
    def _opened(self) -> ExitStack:
        return ExitStack()

    @cached_property
    def _database(self) -> duckdb.DuckDBPyConnection:
        assert self._address.path is not None
        return self._opened.enter_context(duckdb_file(self._address.path, self._resources))

    def keep_records(self, named: AbstractSet[str]) -> None:
        if any(map(_has_records, self._types.values())):
            self._named = named
            self._relation = self._describe()

    def close(self) -> None:
        super().close()
        self.__dict__.pop("_database", None)
        self._opened.close()

    @contextmanager
    def _connect(self) -> Iterator[duckdb.DuckDBPyConnection]:
        with (
            duckdb_errors(f"read {self.name}"),
            closing(self._database.cursor()) as connection,
            watching(self._stop, connection.interrupt),
        ):
            connection.execute("SET SESSION enable_progress_bar = false")
            yield connection

    def _tables(self, wanted: str | None) -> list[Table]:
        with self._connect() as connection:
            return duckdb_tables(connection)

    def _describe(self) -> Relation:
        with self._connect() as connection:
            table = self.table
            source = full_name(connection, table) if table else subquery(self._query)
            shape = connection.sql(f"SELECT * FROM {source} AS t")
            names, types = shape.columns, shape.types
            values = [self._value(n, t) for n, t in zip(names, types, strict=True)]
            empty = connection.sql(f"SELECT {', '.join(values)} FROM {source} AS t LIMIT 0")
            fields = empty.to_arrow_table().schema
            self._types = dict(zip(names, types, strict=True))
            columns = [
                Column(name, in_utc(field.type), value, str(kind))
                for name, field, value, kind in zip(names, fields, values, types, strict=True)
            ]
            if table is None or table.view:
                return Relation(source, columns)
            mine = "database_name = current_database() AND schema_name = ? AND table_name = ?"
            [(size, key)] = connection.execute(
                "SELECT estimated_size, (SELECT constraint_column_names FROM duckdb_constraints() "
                f"WHERE {mine} AND constraint_type = 'PRIMARY KEY') "
                f"FROM duckdb_tables() WHERE {mine}",
                [table.schema, table.name] * 2,
            ).fetchall()
        row_id = Column("rowid", pa.int64(), "t.rowid", "BIGINT", nullable=False)
        hidden = "rowid" in map(str.lower, names)
        return Relation(
            source, columns, tuple(key or ()), rows=size, row_id=None if hidden else row_id
        )

    def _value(self, name: str, kind: Any) -> str:
        value, named = f"t.{quote(name)}", self._named
        is_kept = named is not None and wants_records(name, named, is_list=kind.id != "struct")
        if is_kept and _has_records(kind):
            return f"CAST({with_utc_text(value, kind)} AS {_record_type(kind)})"
        return _expression(value, kind)

    def _term(self, column: Column, collated: bool) -> Term:
        if pa.types.is_integer(column.type):
            return Term(column, column.expression, column)
        kind, value = self._types[column.name].id, f"t.{quote(column.name)}"
        if kind in _FLOATS:
            # Adding zero turns -0 into 0, which it equals.
            return Term(column, value, column.text(f"CAST({value} + 0 AS VARCHAR)"))
        text = as_text(value, self._types[column.name])
        mark = column if column.expression == text else column.text(text)
        if kind in _NATIVE or kind in ("uuid", "hugeint", "uhugeint"):
            return Term(column, value, mark)
        return Term(column, f'({text} COLLATE "binary")', mark)

    def _fetch(self, select: Select) -> Chunks:
        bounds = [
            f"CAST(${i} AS {'VARCHAR' if term.order.startswith('(') else term.column.sql_type})"
            for i, term in enumerate(select.terms[: len(select.after)], 1)
        ]
        sql = select.sql(self._relation, bounds)
        by_row_id = [term.column for term in select.terms] == [self._relation.row_id]
        with self._connect() as connection:
            in_order = "SELECT current_setting('preserve_insertion_order')"
            if by_row_id and connection.execute(in_order).fetchall() == [(True,)]:
                # A plain scan comes in this order, and DuckDB would sort it all the same.
                sql = sql.removesuffix(" ORDER BY t.rowid")
            result = connection.sql(sql, params=list(select.after) or None)
            with result.to_arrow_reader(min(_PIECE_ROWS, chunks.CHUNK_ROWS)) as reader:
                for chunk in gathered(iter(reader)):
                    arrays = [each.cast(in_utc(each.type)) for each in chunk.columns]
                    yield batch_of(arrays, select.columns)


def _has_records(kind: Any) -> bool:
    if kind.id in ("list", "array"):
        return _has_records(kind.children[0][1])
    return kind.id == "struct" and all(name for name, _ in kind.children)


def _record_type(kind: Any) -> str:
    """With text for each field that Arrow has no type for."""
    if kind.id in ("list", "array"):
        return f"{_record_type(kind.children[0][1])}[]"
    if _has_records(kind):
        fields = (f"{quote(name)} {_record_type(of)}" for name, of in kind.children)
        return f"STRUCT({', '.join(fields)})"
    return str(kind) if kind.id in _NATIVE else "VARCHAR"


def _expression(value: str, kind: "duckdb.sqltypes.DuckDBPyType") -> str:
    if kind.id in ("list", "array"):
        element: Any = dict(kind.children)["child"]
        if element.id in _NATIVE:
            return f"CAST({value} AS {element}[])"
        return f"CAST({with_utc_text(value, kind)} AS VARCHAR[])"
    return value if kind.id in _NATIVE else as_text(value, kind)
