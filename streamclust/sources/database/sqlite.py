"""Reading SQLite, where any column may hold values of any type."""

import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import Any

import pyarrow as pa

from streamclust.db.sqlite import connect_read_only, sqlite_errors, sqlite_tables
from streamclust.db.tables import Table, quote
from streamclust.errors import InputError
from streamclust.runtime.arrays import Array
from streamclust.sources.database.cursor import Chunks, DatabaseCursor
from streamclust.sources.database.relation import (
    Column,
    Relation,
    Select,
    Term,
    backquoted,
    subquery,
)
from streamclust.sources.database.rows import chunks_of_rows, decimal_type, texts

_DECIMAL = re.compile(r"(?:DECIMAL|NUMERIC)\s*\(\s*(\d+)\s*(?:,\s*(\d+)\s*)?\)")
_TEXT = re.compile("CHAR|CLOB|TEXT")
_NOT_UTF8 = re.compile(r"Could not decode to UTF-8 column 'c(\d+)'")
_MOST_RESULT_COLUMNS = 1000


class SqliteCursor(DatabaseCursor):
    dialect = "sqlite"
    _copy: sqlite3.Connection | None = None

    def close(self) -> None:
        super().close()
        self._copy = None

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        with sqlite_errors(f"read {self.name}"):
            path = self._address.path
            opened = (
                closing(connect_read_only(path)) if path else nullcontext(self._copy_of_memory())
            )
            with opened as connection:
                # Calling back also lets Python run its signal handlers.
                connection.set_progress_handler(self._stop.is_set, 100_000)
                yield connection

    def _copy_of_memory(self) -> sqlite3.Connection:
        """An engine's database in memory can be reached only from the thread that made it."""
        if self._copy is None:
            assert self._address.engine is not None
            self._copy = sqlite3.connect(":memory:", check_same_thread=False)
            with closing(self._address.engine.raw_connection()) as original:
                original.backup(self._copy)
        return self._copy

    def _tables(self, wanted: str | None) -> list[Table]:
        with self._connect() as connection:
            return sqlite_tables(connection)

    def _describe(self) -> Relation:
        source = self.table.sql() if self.table else subquery(self._query)
        with self._connect() as connection:
            declared = self._declared(connection, source)
            checks = ["count(*)"]
            for name, sql_type, *_ in declared:
                checks += _checks(f"t.{quote(name)}", sql_type.upper())
            found: list[Any] = []
            for start in range(0, len(checks), _MOST_RESULT_COLUMNS):
                some = ", ".join(checks[start : start + _MOST_RESULT_COLUMNS])
                found += connection.execute(f"SELECT {some} FROM {source} AS t").fetchone()
            row_id = self._row_id(connection, {name.lower() for name, *_ in declared})
        columns = [
            _column(name, sql_type, not required, *found[1 + 3 * i : 4 + 3 * i])
            for i, (name, sql_type, required, _) in enumerate(declared)
        ]
        key = sorted((place, name) for name, _, _, place in declared if place)
        return Relation(source, columns, tuple(n for _, n in key), rows=found[0], row_id=row_id)

    def _declared(self, connection: sqlite3.Connection, source: str) -> list[Any]:
        """Each column's name, declared type, NOT NULL, and place in the primary key."""
        sql = 'SELECT name, type, "notnull", pk FROM pragma_table_xinfo(?, ?) WHERE hidden <> 1'
        if self.table:
            return connection.execute(sql, [self.table.name, "main"]).fetchall()
        # Only a view tells the declared types behind a query. The file stays read-only.
        connection.execute("PRAGMA query_only = OFF")
        connection.execute("PRAGMA temp_store = MEMORY")
        connection.execute(f"CREATE TEMP VIEW streamclust_query AS SELECT * FROM {source}")
        declared = connection.execute(sql, ["streamclust_query", "temp"]).fetchall()
        connection.execute("PRAGMA temp_store = DEFAULT")
        return declared

    def _row_id(self, connection: sqlite3.Connection, taken: set[str]) -> Column | None:
        free = [name for name in ("rowid", "_rowid_", "oid") if name not in taken]
        if self.table is None or self.table.view or not free:
            return None
        try:
            connection.execute(f"SELECT {free[0]} FROM {self.table.sql()} LIMIT 0")
        except sqlite3.OperationalError:
            return None
        return Column(free[0], pa.int64(), f"t.{free[0]}", nullable=False)

    def _condition(self, where: str) -> str:
        return backquoted(where, lambda _: True)

    def _term(self, column: Column, collated: bool) -> Term:
        stored = column.expression if column is self._relation.row_id else f"t.{quote(column.name)}"
        mark = Column(column.name, pa.string(), stored, convert=_marks)
        return Term(
            column, f"{stored} COLLATE BINARY", column if column.type == pa.int64() else mark
        )

    def _fetch(self, select: Select) -> Chunks:
        bounds = [f":k{i}" for i in range(len(select.after))]
        values = {f"k{i}": _value(mark) for i, mark in enumerate(select.after)}
        with (
            self._connect() as connection,
            self._sorting_in_scratch(connection),
            # An unfinished statement would keep the file locked, even with its connection closed.
            closing(connection.cursor()) as rows,
        ):
            try:
                rows.execute(select.sql(self._relation, bounds), values)
                yield from chunks_of_rows(rows.fetchmany, select.columns)
            except sqlite3.OperationalError as error:
                if not (found := _NOT_UTF8.match(str(error))):
                    raise
                raise InputError(
                    f"The column {select.columns[int(found[1])].name!r} of {self.name} holds text "
                    "that is not UTF-8. Leave the column out, or cast it to BLOB in a --query."
                ) from error

    @contextmanager
    def _sorting_in_scratch(self, connection: sqlite3.Connection) -> Iterator[None]:
        """SQLite has one folder for its sort files in the whole process, so it is put back."""

        def use(folder: str) -> None:
            connection.execute("PRAGMA temp_store_directory = " + quote(folder, "'"))

        scratch = self._resources.scratch
        if scratch is None or connection.execute("PRAGMA temp_store_directory").fetchall():
            yield
            return
        scratch.mkdir(parents=True, exist_ok=True)
        use(str(scratch))
        try:
            yield
        finally:
            connection.set_progress_handler(None, 0)
            use("")


def _checks(value: str, declared: str) -> list[str]:
    """Aggregates that tell what a column really holds: see the arguments of `_column`."""
    if _TEXT.search(declared):
        # Such a column turns numbers into text, and the rare blob is converted when it is met.
        return ["'text'", "'text'", "NULL"]
    # Numbers sort before text, and text before blobs.
    ends = [f"typeof(min({value}))", f"typeof(max({value}))"]
    if declared in ("BOOL", "BOOLEAN"):
        fits = f"{value} IN (0, 1)"
    elif declared == "DATE":
        fits = f"{value} IS date({value}, '+0 days')"
    elif decimal := _DECIMAL.fullmatch(declared):
        precision, scale = int(decimal[1]), int(decimal[2] or 0)
        fits = f"round({value}, {scale}) = {value} AND abs({value}) < 1e{precision - scale}"
    else:
        fits = "1"
    whole = f"min(typeof({value}) <> 'real')"
    # A real is exact only up to 2^53, so larger integers cannot share a column of reals.
    exact = f"min(typeof({value}) <> 'integer' OR {value} BETWEEN -{2**53} AND {2**53})"
    kind = f"CASE WHEN {whole} THEN 'integer' WHEN {exact} THEN 'real' ELSE 'mixed' END"
    lowest = f"CASE WHEN {ends[0]} IN ('integer', 'real') THEN {kind} ELSE {ends[0]} END"
    return [lowest, ends[1], f"min({fits})" if fits != "1" else "NULL"]


def _column(
    name: str, declared: str, nullable: bool, lowest: str, highest: str, fits: int | None
) -> Column:
    """`lowest` and `highest` are storage classes; `fits` if all values suit the declared type."""
    value = f"t.{quote(name)}"
    column = partial(Column, name, sql_type=declared, nullable=nullable)

    def cast(stored: pa.DataType, to: pa.DataType, expression: str = value) -> Column:
        return column(to, expression, convert=lambda values: pa.array(values, stored).cast(to))

    numbers = lowest in ("integer", "real") and highest in ("integer", "real")
    if fits and numbers and (decimal := _DECIMAL.fullmatch(declared.upper())):
        precision, scale = int(decimal[1]), int(decimal[2] or 0)
        digits = f"CASE typeof({value}) WHEN 'real' THEN printf('%.{scale}f', {value}) "
        digits += f"ELSE CAST({value} AS TEXT) END"
        # A real has 15 sure digits; more would be noise.
        if lowest == "integer" or precision <= 15:
            return cast(pa.string(), decimal_type(precision, scale), digits)
    elif fits and lowest == "integer" and numbers:
        return cast(pa.int64(), pa.bool_())
    elif fits and lowest == highest == "text":
        return cast(pa.string(), pa.date32())
    if numbers and lowest == "integer":
        # Arrow would cut a real short without a word, were one written after the check.
        return column(pa.int64(), value, convert=lambda values: pa.array(values).cast(pa.int64()))
    if numbers:
        return column(pa.float64(), value)
    if lowest == highest == "blob":
        return column(pa.binary(), value)
    if lowest == "null" and "INT" in declared.upper():
        return column(pa.int64(), value)
    return column(pa.string(), value, convert=_strings)


def _strings(values: Sequence[Any]) -> Array:
    try:
        return pa.array(values, pa.string())
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        return texts(values)


def _marks(values: Sequence[Any]) -> Array:
    """Each value behind a letter for its type, so that 7 and '7' stay apart, but not 7 and 7.0."""

    def mark(value: object) -> str | None:
        if isinstance(value, str):
            return "t" + value
        if isinstance(value, bytes):
            return "b" + value.hex()
        if isinstance(value, float):
            whole = value.is_integer() and -(2**63) <= value < 2**63
            return f"i{int(value)}" if whole else f"r{value!r}"
        return None if value is None else f"i{value}"

    return pa.array([mark(value) for value in values], pa.string())


def _value(mark: int | str) -> object:
    if isinstance(mark, int):
        return mark
    parse: Any = {"t": str, "b": bytes.fromhex, "r": float, "i": int}[mark[0]]
    return parse(mark[1:])
