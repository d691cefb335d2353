"""Reading PostgreSQL through COPY."""

from contextlib import AbstractContextManager, closing
from dataclasses import replace

import pyarrow as pa
from psycopg import sql as composing

from streamclust.db.postgres import Connection, postgres_tables, postgres_transaction
from streamclust.db.server import rows_of
from streamclust.db.tables import Table, quote
from streamclust.errors import InputError
from streamclust.sources.database.cursor import Chunks, ServerCursor
from streamclust.sources.database.postgres_copy import copy_blocks, parsed
from streamclust.sources.database.postgres_text import in_plain_text, shaping_settings
from streamclust.sources.database.relation import Column, Relation, Select, Term, subquery
from streamclust.sources.database.rows import decimal_type

# Either of these would make the order of an unsorted scan differ from one read to the next.
_STABLE_ORDER = (
    "SET LOCAL synchronize_seqscans = off; SET LOCAL max_parallel_workers_per_gather = 0"
)

_ARROW: dict[str, pa.DataType] = {
    "bool": pa.bool_(),
    "int2": pa.int16(),
    "int4": pa.int32(),
    "int8": pa.int64(),
    "float4": pa.float32(),
    "float8": pa.float64(),
    "bytea": pa.binary(),
    "date": pa.date32(),
    "timestamp": pa.timestamp("us"),
    "timestamptz": pa.timestamp("us", "UTC"),
}
_IN_UTC = "AT TIME ZONE INTERVAL '0'"
_TEXTS = {"text", "varchar", "bpchar"}
#: Types of which two values are equal only if their texts are.
_EXACT = {*_ARROW, "numeric", "uuid", "time", "inet", "cidr", "macaddr", "oid"}


class PostgresCursor(ServerCursor):
    dialect = "postgresql"
    #: Whether reading it runs no SQL of the user's, as a view or a row policy would.
    _is_stored = False

    def _connect(self) -> AbstractContextManager[Connection]:
        return postgres_transaction(self._server, self._stop, f"read {self.name}", "READ ONLY")

    def _tables(self, wanted: str | None) -> list[Table]:
        with self._connect() as connection:
            return postgres_tables(connection)

    def _describe(self) -> Relation:
        with self._connect() as connection:
            if self.table is None:
                source = subquery(self._query)
                return Relation(source, self._result_columns(connection, "*", source))
            return self._describe_table(connection, self.table.sql())

    def _describe_table(self, connection: Connection, source: str) -> Relation:
        # An account may have been granted some of the columns only.
        readable = rows_of(
            connection,
            """SELECT attname, attnotnull, coalesce(collisdeterministic, true)
            FROM pg_attribute LEFT JOIN pg_collation c ON c.oid = attcollation
            WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped
                AND has_column_privilege(attrelid, attnum, 'SELECT') ORDER BY attnum""",
            source,
        )
        if not readable:
            raise InputError(f"This account has no permission to read any column of {self.name}.")
        names = [name for name, _, _ in readable]
        found = self._result_columns(connection, ", ".join(map(quote, names)), source)
        columns = [replace(c, nullable=not row[1]) for c, row in zip(found, readable, strict=True)]
        self._loosely_collated = {name for name, _, exact in readable if not exact}
        indexes = rows_of(
            connection,
            """SELECT indisprimary, ARRAY(
                SELECT attname::text FROM unnest(indkey) WITH ORDINALITY k (attnum, place)
                LEFT JOIN pg_attribute a ON a.attrelid = indrelid AND a.attnum = k.attnum
                WHERE place <= indnkeyatts ORDER BY place)
            FROM pg_index JOIN pg_class c ON c.oid = indexrelid JOIN pg_am m ON m.oid = c.relam
            WHERE indrelid = %s::regclass AND indisvalid AND indpred IS NULL
                AND amname = 'btree'""",
            source,
        )
        key = next((on for primary, on in indexes if primary and set(on) <= set(names)), ())
        [(rows, self._is_stored)] = rows_of(
            connection,
            """SELECT reltuples::bigint, relkind IN ('r', 'p', 'm') AND NOT relrowsecurity
            FROM pg_class WHERE oid = %s::regclass""",
            source,
        )
        indexed = frozenset(on[0] for _, on in indexes)
        return Relation(source, columns, tuple(key), indexed, rows if rows > 0 else None)

    def _result_columns(self, connection: Connection, selected: str, source: str) -> list[Column]:
        """Types are taken from an empty result, where domains appear as their base types."""
        empty = connection.execute(f"SELECT {selected} FROM {source} AS t LIMIT 0")
        assert empty.pgresult is not None
        names = [each.name for each in empty.description or ()]
        modifiers = [empty.pgresult.fmod(i) for i in range(len(names))]
        types = rows_of(
            connection,
            """SELECT format_type(t.oid, modifier), coalesce(e.typname, t.typname),
                e.oid IS NOT NULL, coalesce(e.typtype, t.typtype) IN ('b', 'e')
            FROM unnest(%s::oid[], %s::int[]) WITH ORDINALITY r (type, modifier, place)
            JOIN pg_type t ON t.oid = r.type LEFT JOIN pg_type e ON e.typarray = t.oid
            ORDER BY place""",
            [empty.pgresult.ftype(i) for i in range(len(names))],
            modifiers,
        )
        self._kinds = {n: "" if t[2] else t[1] for n, t in zip(names, types, strict=True)}
        self._shaping = {n: shaping_settings(t[1], t[3]) for n, t in zip(names, types, strict=True)}
        return [_column(n, m, *t[:3]) for n, m, t in zip(names, modifiers, types, strict=True)]

    def _term(self, column: Column, collated: bool) -> Term:
        kind, value = self._kinds[column.name], f"t.{quote(column.name)}"
        if kind in ("float4", "float8"):
            # Adding zero turns -0 into 0, which it equals.
            return Term(column, value, column.text(f"{value} + 0"))
        plain = pa.types.is_integer(column.type) or pa.types.is_string(column.type)
        if kind in _EXACT or (
            kind in _TEXTS and collated and column.name not in self._loosely_collated
        ):
            return Term(column, value, column if plain else column.text(value))
        mark = column if kind in _TEXTS else column.text(f"{value}::text")
        return Term(column, f'({value}::text COLLATE "C")', mark)

    def _fetch(self, select: Select) -> Chunks:
        with self._connect() as connection:
            if not select.terms:
                connection.execute(_STABLE_ORDER)
            # A quoted literal takes the type of whatever it is compared with.
            bounds = [composing.quote(str(mark), connection) for mark in select.after]
            relation = in_plain_text(
                connection, self._relation, select, self._shaping, is_stored=self._is_stored
            )
            statement = select.sql(relation, bounds)
            with closing(copy_blocks(connection, statement, self._check_stop)) as blocks:
                yield from parsed(blocks, select)


def _column(name: str, modifier: int, sql_type: str, kind: str, is_array: bool) -> Column:
    value = f"t.{quote(name)}"
    to = _ARROW.get(kind, pa.string())
    if kind == "numeric" and modifier >= 4:
        to = decimal_type((modifier - 4) >> 16, (modifier - 4) & 0xFFFF)
    if is_array:
        flat = f"CASE WHEN array_ndims({value}) > 1 THEN ARRAY(SELECT unnest({value})) "
        flat += f"ELSE {value} END"
        if kind == "timestamptz":
            flat = f"CASE WHEN {value} IS NOT NULL THEN "
            flat += f"ARRAY(SELECT instant {_IN_UTC} FROM unnest({value}) AS instant) END"
        return Column(name, pa.list_(to), f"array_to_json(({flat})::text[])", sql_type)
    if kind == "bpchar":
        value += "::text"  # without its padding
    elif kind == "timestamptz":
        value += f" {_IN_UTC}"
    elif kind == "numeric" and modifier < 0:
        value = f"trim_scale({value})"  # 1.0 and 1.00 are one value
    return Column(name, to, value, sql_type)
