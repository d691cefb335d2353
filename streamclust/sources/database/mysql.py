"""Reading MariaDB and MySQL through PyMySQL."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pymysql.constants import FIELD_TYPE, FLAG  # type: ignore[import-untyped]
from pymysql.cursors import SSCursor  # type: ignore[import-untyped]

from streamclust.db.mysql import backquote, mysql_connection, mysql_tables
from streamclust.db.server import rows_of
from streamclust.db.tables import Table
from streamclust.errors import InputError
from streamclust.runtime.arrays import Array
from streamclust.sources.database.cursor import Chunks, ServerCursor
from streamclust.sources.database.relation import (
    Column,
    Mark,
    Relation,
    Select,
    Term,
    backquoted,
    bare_query,
    subquery,
)
from streamclust.sources.database.rows import chunks_of_rows, decimal_type

_BINARY_CHARSET = 63
#: The scale of a FLOAT that was declared with none.
_ANY_SCALE = 31
_EPOCH = "1970-01-01 00:00:00"
_BITS = {
    FIELD_TYPE.TINY: 8,
    FIELD_TYPE.SHORT: 16,
    FIELD_TYPE.YEAR: 16,
    FIELD_TYPE.INT24: 32,
    FIELD_TYPE.LONG: 32,
    FIELD_TYPE.LONGLONG: 64,
}
_ARROW: dict[int, pa.DataType] = {
    FIELD_TYPE.FLOAT: pa.float32(),
    FIELD_TYPE.DOUBLE: pa.float64(),
    FIELD_TYPE.DATE: pa.date32(),
    FIELD_TYPE.DATETIME: pa.timestamp("us"),
    FIELD_TYPE.TIMESTAMP: pa.timestamp("us", "UTC"),
    FIELD_TYPE.TIME: pa.string(),
    FIELD_TYPE.JSON: pa.string(),
    FIELD_TYPE.NULL: pa.string(),
}


class MysqlCursor(ServerCursor):
    dialect = "mysql"

    @contextmanager
    def _connect(self) -> Iterator[Any]:
        with mysql_connection(self._server, self._stop) as connection, self._errors():
            rows_of(connection, "START TRANSACTION READ ONLY")
            yield connection

    def _tables(self, wanted: str | None) -> list[Table]:
        with self._connect() as connection:
            return mysql_tables(connection, wanted)

    def _describe(self) -> Relation:
        with self._connect() as connection:
            if self.table is None:
                source = subquery(self._query)
                return Relation(source, self._result_columns(connection, "*", source))
            return self._describe_table(connection, self.table)

    def _describe_table(self, connection: Any, table: Table) -> Relation:
        source = table.sql("`")
        declared = {
            name: f"{sql_type} COLLATE {collation}" if collation else sql_type
            for name, sql_type, collation, *rest in rows_of(
                connection, f"SHOW FULL COLUMNS FROM {source}"
            )
            if "select" in rest[4]  # the account's privileges
        }
        found = self._result_columns(connection, ", ".join(map(backquote, declared)) or "*", source)
        columns = [
            replace(column, sql_type=declared[column.name], nullable=column.nullable or table.view)
            for column in found
        ]
        mine = ("WHERE table_schema = %s AND table_name = %s", table.schema, table.name)
        parts = rows_of(
            connection,
            "SELECT index_name, column_name, seq_in_index = 1 AND sub_part IS NULL AND index_type "
            f"= 'BTREE' FROM information_schema.statistics {mine[0]} ORDER BY seq_in_index",
            *mine[1:],
        )
        key = tuple(name for index, name, _ in parts if index == "PRIMARY")
        indexed = frozenset(name for _, name, leads in parts if leads)
        sizes = rows_of(
            connection, f"SELECT table_rows FROM information_schema.tables {mine[0]}", *mine[1:]
        )
        key = key if set(key) <= set(declared) else ()
        return Relation(source, columns, key, indexed, sizes[0][0])

    def _result_columns(self, connection: Any, selected: str, source: str) -> list[Column]:
        rows_of(connection, f"SELECT {selected} FROM {source} AS t LIMIT 0")
        # The standard description says nothing of signs and character sets.
        self._fields = {field.name: field for field in connection._result.fields}
        types = {name: _arrow_type(field) for name, field in self._fields.items()}
        # BOOLEAN is a TINYINT(1), but so is many a small number.
        flags = [
            n for n, f in self._fields.items() if (f.type_code, f.length) == (FIELD_TYPE.TINY, 1)
        ]
        if flags:
            checks = ", ".join(f"MAX({backquote(name)} NOT IN (0, 1))" for name in flags)
            [others] = rows_of(connection, f"SELECT {checks} FROM {source} AS t")
            types |= {n: pa.bool_() for n, other in zip(flags, others, strict=True) if not other}
        return [
            Column(
                name,
                types[name],
                _expression(name, field),
                # A key of any other type would join to its rows only in UTC.
                f"timestamp({field.scale})" * (field.type_code == FIELD_TYPE.TIMESTAMP),
                nullable=self.table is None or not field.flags & FLAG.NOT_NULL,
                convert=partial(_parse, types[name]),
            )
            for name, field in self._fields.items()
        ]

    def _condition(self, where: str) -> str:
        return backquoted(where, lambda name: name.lower() in map(str.lower, self._fields))

    def _term(self, column: Column, collated: bool) -> Term:
        field, value = self._fields[column.name], _stored(column.name)
        if field.type_code == FIELD_TYPE.BIT:
            return Term(column, column.expression, column.text(column.expression))
        if field.type_code == FIELD_TYPE.TIMESTAMP:
            # It sorts by its instant, but compares by the clock, which repeats an hour each year.
            instant = _in_utc(f"IFNULL(UNIX_TIMESTAMP({value}), 0)")
            return Term(column, value, column.text(instant), exact=instant)
        if pa.types.is_integer(column.type):
            return Term(column, value, column)
        if pa.types.is_binary(column.type):
            return Term(column, value, column.text(f"HEX({value})"))
        if pa.types.is_floating(column.type):
            return Term(column, value, column.text(f"{value} + 0e0"))
        if not pa.types.is_string(column.type) or field.type_code == FIELD_TYPE.TIME:
            return Term(column, value, column.text(value))
        # An enum sorts by its number, but compares as text.
        if not collated or field.flags & (FLAG.ENUM | FLAG.SET):
            return Term(column, f"CAST(CONVERT({value} USING utf8mb4) AS BINARY)", column)
        if " COLLATE " not in column.sql_type:
            return Term(column, value, column)  # a UUID or an address
        # Keys that the collation equates, such as 'a', 'A' and 'a ', have one padded weight.
        weight = column.text(f"CRC32(WEIGHT_STRING({value} AS CHAR(255)))")
        return Term(column, value, column, weight)

    def _fetch(self, select: Select) -> Chunks:
        if self.rounds_floats:
            select = replace(select, columns=list(map(_rounded, select.columns)))
        columns = select.columns
        # The server ignores ORDER BY in a subquery, so a query with no key runs as written.
        in_own_order = self.table is None and not select.terms
        converts = any(column.expression != _stored(column.name) for column in columns)
        as_written = in_own_order and not (converts or self._relation.where)
        places = [list(self._fields).index(column.name) for column in columns]
        with self._connect() as connection:
            if as_written:
                statement = bare_query(self._query)
            elif in_own_order:
                statement = self._in_own_order(connection, select)
            else:
                statement = self._in_key_order(select)
            # Arrow parses the server's text much faster than the driver does.
            connection.decoders, connection.use_unicode = {}, False
            cursor = connection.cursor(SSCursor)
            cursor.execute(statement)

            def fetch(count: int) -> Sequence[Any]:
                rows: Sequence[Any] = cursor.fetchmany(count)
                return [[row[i] for i in places] for row in rows] if as_written else rows

            try:
                yield from chunks_of_rows(fetch, columns)
            finally:
                cursor.connection = None  # or closing it would read every remaining row

    def _in_key_order(self, select: Select) -> str:
        relation, bounds = self._relation, list(map(_literal, select.terms, select.after))
        if bounds and select.terms[0].exact and str(select.after[0]) > "1970-01-03":
            # An index can seek to this, which is too early in every time zone.
            near = f"{select.terms[0].order} > {bounds[0]} - INTERVAL 1 DAY"
            relation = replace(relation, where=" AND ".join(filter(None, [relation.where, near])))
        return select.sql(relation, bounds)

    def _in_own_order(self, connection: Any, select: Select) -> str:
        """A subquery keeps its order under a LIMIT, at the cost of a temporary table."""

        def plan(sql: str) -> list[Any]:
            return rows_of(connection, f"EXPLAIN {sql}")

        query, relation = bare_query(self._query), self._relation
        merged = select.sql(relation, ())
        if relation.where and not re.search(r"(?i)\border\s+by\b", query):
            return merged
        with suppress(InputError), self._errors():  # to explain a view takes a right of its own
            if plan(merged) == plan(query):
                return merged
        limited = subquery(f"{query}\nLIMIT {2**64 - 1}")
        with suppress(InputError), self._errors():  # it may have a LIMIT already
            rows_of(connection, f"SELECT 1 FROM {limited} AS t LIMIT 0")
            return select.sql(replace(relation, source=limited), ())
        return merged


def _stored(name: str) -> str:
    return f"t.{backquote(name)}"


def _expression(name: str, field: Any) -> str:
    """What to select, for the types whose own text does not say which value it is."""
    value = _stored(name)
    if field.type_code == FIELD_TYPE.BIT:  # bytes from a column, but digits from a function
        return f"CAST({value} AS UNSIGNED)"
    if field.type_code == FIELD_TYPE.FLOAT and field.scale >= _ANY_SCALE:  # six digits
        return f"{value} + 0e0"
    if field.type_code == FIELD_TYPE.TIMESTAMP:  # the session's clock, with no offset
        return _in_utc(f"NULLIF(UNIX_TIMESTAMP({value}), 0)")
    return value


def _in_utc(seconds: str) -> str:
    return f"(TIMESTAMP '{_EPOCH}' + INTERVAL {seconds} SECOND)"


def _rounded(column: Column) -> Column:
    is_float = column.type == pa.float32()
    return replace(column, expression=_stored(column.name)) if is_float else column


def _arrow_type(field: Any) -> pa.DataType:
    unsigned = bool(field.flags & FLAG.UNSIGNED)
    if bits := _BITS.get(field.type_code):
        return pa.from_numpy_dtype(np.dtype(f"{'u' * unsigned}int{bits}"))
    if field.type_code == FIELD_TYPE.BIT:
        return pa.bool_() if field.length == 1 else pa.uint64()
    if field.type_code in (FIELD_TYPE.DECIMAL, FIELD_TYPE.NEWDECIMAL):
        # The length counts the sign and the point.
        return decimal_type(field.length - (not unsigned) - (field.scale > 0), field.scale)
    other = pa.binary() if field.charsetnr == _BINARY_CHARSET else pa.string()
    return _ARROW.get(field.type_code, other)


def _parse(to: pa.DataType, values: Sequence[bytes | None]) -> Array:
    if pa.types.is_binary(to):
        return pa.array(values, to)
    text: Array = pa.array(values, pa.binary()).cast(pa.string())
    if pa.types.is_temporal(to):
        # A zero day or month is these servers' other way to say that a date is unknown.
        unknown = pc.match_substring(text, "-00")
        text = pc.if_else(unknown, pa.scalar(None, pa.string()), text).cast(pa.timestamp("us"))
    return text.cast(to)


def _literal(term: Term, mark: Mark) -> str:
    """Text is written in hexadecimal, which reads the same in every SQL mode."""
    kind = term.column.type
    if pa.types.is_binary(kind):
        return f"X'{bytes.fromhex(str(mark)).hex()}'"
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return str(int(mark))
    if pa.types.is_floating(kind):
        return f"{float(mark):.17e}"
    if pa.types.is_decimal(kind):
        return f"{Decimal(mark):f}"
    if term.exact:  # an earlier release wrote a zero date as it is
        return f"TIMESTAMP '{datetime.fromisoformat(max(str(mark), _EPOCH))}'"
    digits = f"X'{str(mark).encode().hex()}'"
    return digits if term.order.endswith("AS BINARY)") else f"_utf8mb4 {digits}"
