"""Labels to MariaDB and MySQL: a staging table, swapped in by one RENAME.

Rows go as long INSERT statements that Arrow puts together. LOAD DATA LOCAL is often switched
off, lets the server ask for any file, and turns errors into warnings.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamclust.db.failures import TransientError
from streamclust.db.marks import Mark
from streamclust.db.mysql import backquote, mysql_connection, mysql_tables
from streamclust.db.server import rows_of
from streamclust.db.tables import Table
from streamclust.errors import InputError, StreamclustError
from streamclust.sinks.table import writer
from streamclust.sinks.table.labels import (
    STANDARD_TYPES,
    Field,
    Labels,
    hexadecimal,
    mapped_type,
    source_type,
)
from streamclust.sinks.table.mysql_additions import ROW_NUMBER, SQL_MODE, Definition, Renamed

_TYPES = STANDARD_TYPES | {
    "text": "VARCHAR({width}) COLLATE utf8mb4_general_ci",
    "bytes": "VARBINARY({width})",
    "uuid": "CHAR(36) COLLATE utf8mb4_general_ci",
    "float32": "FLOAT",
    "uint64": "BIGINT UNSIGNED",
    "time": "TIME(6)",
    "instant": "DATETIME(6)",
    "timestamp": "DATETIME(6)",
}
_STRING = re.compile(
    r"(?P<base>(var)?(char|binary)|\w*(text|blob))(\((?P<width>\d+)\))?"
    r"( COLLATE (?P<collation>\w+))?",
    re.IGNORECASE,
)
#: The characters of all key columns that fit in an index, with room for numbers beside them.
_INDEX_WIDTH = 720
_LONGEST_NAME = 64
_ROW_NUMBER = f"{ROW_NUMBER} BIGINT NOT NULL AUTO_INCREMENT INVISIBLE PRIMARY KEY"
#: The errors of MariaDB and of MySQL for a table without a primary key, where one is required.
_NO_PRIMARY_KEY = (1173, 3750)
_STATEMENT_BYTES = 1 << 20


class MysqlWriter(writer.ServerWriter):
    def check(self) -> None:
        # Rights come from too many places to look up, so each one that is needed is tried.
        with self._staging() as (connection, table, new, old):
            if columns := self._make_likeness(connection, table, new):
                self._carry_over(connection, table, columns)
            else:
                _create(connection, new, ["n INT PRIMARY KEY"], Mark())
            rows_of(connection, f"RENAME TABLE {new} TO {old}")

    def rehearse(self, labels: Labels) -> None:
        with self._staging() as (connection, _, new, _):
            self._fill(connection, new, labels)

    def publish(self, labels: Labels) -> None:
        with self._staging() as (connection, _, new, old):
            table, renaming = self._fill(connection, new, labels)
            # Planned as a one-row table, a join takes hours. This needs SELECT, which is optional.
            with suppress(StreamclustError), self.errors():
                rows_of(connection, f"ANALYZE TABLE {new}")
            name = table.sql("`")
            aside = f"{name} TO {old}, " if table.owned else ""
            rows_of(connection, f"RENAME TABLE {aside}{new} TO {name}")
            # The labels are out. If this fails, things work under their passing names.
            for statements in [[f"DROP TABLE {old}"], *renaming] if renaming else ():
                with suppress(StreamclustError):
                    self._attempt(connection, statements)

    def _fill(self, connection: Any, new: str, labels: Labels) -> tuple[Table, list[Sequence[str]]]:
        """Make the staging table. Returns the target, and the statements that follow the swap."""
        layout = _Layout(connection, labels)
        _create(
            connection, new, [*map(layout.column, labels.names), layout.index()], self.mark(labels)
        )
        for batch in labels.batches(1 << 14):
            if changes := layout.widen(batch):
                alter = f"ALTER TABLE {new} {', '.join(changes)}"
                _with_primary_key(connection, alter, f"{alter}, ADD {_ROW_NUMBER}")
            for values in _values(batch):
                connection.query(f"INSERT INTO {new} VALUES {values}")
        table = self._target(connection)  # again, as the load may have taken long
        columns = {name: layout.column(name) for name in labels.names}
        return table, self._carry_over(connection, table, columns)

    def _make_likeness(self, connection: Any, table: Table, new: str) -> dict[str, str] | None:
        """An empty table with the same columns, on which the additions can be tried."""
        if table.owned:
            found = Definition(connection, table)
            columns = {name: each["plain"] for name, each in found.columns.items()}
            with suppress(InputError), self.errors():
                _create(connection, new, [*columns.values(), found.key], Mark())
                return columns
        return None

    def _carry_over(
        self, connection: Any, table: Table, columns: Mapping[str, str]
    ) -> list[Sequence[str]]:
        """Put the table's additions on the staging table. Return what follows the swap."""
        if not table.owned:
            return []
        found = Definition(connection, table)
        additions = found.additions(_beside(table, "new"), columns)
        wanted = self.keepable(table, list(found.columns), additions, inserted=found.before_key())
        kept = self.restore(wanted, partial(self._attempt, connection))
        return [each.renaming for each in kept if isinstance(each, Renamed)]

    def _attempt(self, connection: Any, statements: Sequence[str]) -> None:
        with self.errors():
            try:
                for statement in statements:
                    rows_of(connection, statement)
            finally:
                if connection.open:
                    rows_of(connection, SQL_MODE)

    @contextmanager
    def _staging(self) -> Iterator[tuple[Any, Table, str, str]]:
        """A connection, the target, and two names that are free before and afterwards."""
        with mysql_connection(self.server, self.request.stop) as connection, self.errors():
            rows_of(
                connection,
                f"{SQL_MODE}, sql_quote_show_create = 1, time_zone = '+00:00', "
                f"lock_wait_timeout = {writer.LOCK_SECONDS}, wait_timeout = 86400",
            )
            table = self._target(connection)
            new, old = (_beside(table, role).sql("`") for role in ("new", "old"))
            # The server frees the lock when its connection ends, however that happens.
            lock = "SELECT GET_LOCK(SHA1(%s), %s)"
            if rows_of(connection, lock, new, writer.LOCK_SECONDS) != [(1,)]:
                raise TransientError(f"Could not {self.doing}: another run is writing it.")
            clear = f"DROP TABLE IF EXISTS {new}, {old}"
            rows_of(connection, clear)
            try:
                yield connection, table, new, old
            finally:
                with suppress(StreamclustError), self.errors():
                    rows_of(connection, clear)

    def _target(self, connection: Any) -> Table:
        [(default,)] = rows_of(connection, "SELECT DATABASE()")
        schemas = [name for (name,) in rows_of(connection, "SHOW DATABASES")]
        table = self.target(mysql_tables(connection, self.request.name), schemas, default)
        if len(table.name) > _LONGEST_NAME or table.name.endswith(" "):
            raise self.refusal(f"a name has at most {_LONGEST_NAME} characters, and no last space.")
        referring = table.owned and rows_of(
            connection,
            "SELECT table_name FROM information_schema.referential_constraints "
            "WHERE unique_constraint_schema = %s AND referenced_table_name = %s",
            table.schema,
            table.name,
        )
        if referring:
            raise self.refusal(f"a foreign key of {referring[0][0]!r} refers to it. Drop that key.")
        return table


class _Layout:
    """The columns and the index, which give way if a key turns out longer than they allow."""

    def __init__(self, connection: Any, labels: Labels) -> None:
        self._key = labels.key
        self._collations = {row[0] for row in rows_of(connection, "SHOW COLLATION")}
        types = [field.type for field in labels.fields if field.name in labels.key]
        strings = sum(each in (pa.string(), pa.binary(), pa.uuid()) for each in types)
        self._width = min(255, _INDEX_WIDTH // max(1, strings))
        self._types: dict[str, str] = {}
        #: The columns whose width is a guess, and those of which the index holds a prefix.
        self._guessed: set[str] = set()
        self._cut: set[str] = set()
        self._exact = True
        for field in labels.fields:
            self._types[field.name] = self._sql_type(field)

    def column(self, name: str) -> str:
        return f"{backquote(name)} {self._types[name]}{' NOT NULL' * (name in self._key)}"

    def index(self) -> str:
        parts = (backquote(name) + f"({self._width})" * (name in self._cut) for name in self._key)
        return f"{self._index_name()} ({', '.join(parts)})"

    def widen(self, batch: pa.RecordBatch) -> list[str]:
        """The changes to the table that `batch` needs."""
        long = [name for name in sorted(self._guessed) if _longest(batch[name]) > self._width]
        old_index, drop = self.index(), f"DROP {self._index_name()}"
        for name in long:
            wide = "LONGBLOB" if pa.types.is_binary(batch[name].type) else "LONGTEXT"
            self._types[name] = wide + self._types[name].partition(")")[2]
        self._guessed.difference_update(long)
        self._cut.update(name for name in long if name in self._key)
        changes = [f"MODIFY {self.column(name)}" for name in long]
        return changes if self.index() == old_index else [drop, *changes, f"ADD {self.index()}"]

    def _index_name(self) -> str:
        return "PRIMARY KEY" if self._exact and not self._cut else "KEY streamclust_key"

    def _sql_type(self, field: Field) -> str:
        declared = source_type(field, "mysql")
        sql_type = declared or mapped_type(field, _TYPES, width=self._width)
        string = _STRING.fullmatch(sql_type)
        if string is None:
            return sql_type
        if not declared and field.type != pa.uuid():
            self._guessed.add(field.name)
        if int(string["width"] or _INDEX_WIDTH) > self._width:
            self._cut.add(field.name)
        if not string["collation"]:
            return sql_type
        padded = string["base"].lower() == "char"
        collation = self._exact_collation(string["collation"], padded)
        # Any other collation calls 'a' and 'a ' equal, though a CHAR cannot hold the second.
        if field.name in self._key:
            self._exact &= padded or "nopad" in collation or "0900" in collation
        return sql_type.removesuffix(string["collation"]) + collation

    def _exact_collation(self, collation: str, padded: bool) -> str:
        """A binary one, which wins in a join with any other, except with another binary one."""
        if collation.endswith("_bin"):
            return collation
        charset = collation.partition("_")[0]
        choices = () if padded else (f"{charset}_nopad_bin", f"{charset}_0900_bin")
        return next((each for each in choices if each in self._collations), f"{charset}_bin")


def _create(connection: Any, name: str, parts: Sequence[str], mark: Mark) -> None:
    def statement(*more: str) -> str:
        return f"CREATE TABLE {name} ({', '.join(filter(None, [*parts, *more]))}) COMMENT '{mark}'"

    _with_primary_key(connection, statement(), statement(_ROW_NUMBER))


def _with_primary_key(connection: Any, statement: str, numbering: str) -> None:
    """If the server requires a primary key and the key cannot be it, a hidden column is."""
    try:
        rows_of(connection, statement)
    except connection.DatabaseError as error:
        if error.args[0] not in _NO_PRIMARY_KEY:
            raise
        rows_of(connection, numbering)


def _beside(table: Table, role: str) -> Table:
    return Table(table.schema, writer.own_name(role, table))


def _longest(array: Any) -> int:
    lengths = pc.utf8_length(array) if array.type == pa.string() else pc.binary_length(array)
    return int(pc.max(lengths).as_py() or 0)


def _values(batch: pa.RecordBatch) -> Iterator[str]:
    """The rows as lists of SQL literals, each list short enough for one packet."""
    join: Any = pc.binary_join_element_wise
    rows = join(*(_literals(array).fill_null("NULL") for array in batch.columns), ",")
    step = max(1, _STATEMENT_BYTES // _longest(rows.cast(pa.binary())))
    for start in range(0, len(rows), step):
        yield "(" + "),(".join(rows.slice(start, step).to_pylist()) + ")"


def _literals(array: Any) -> Any:
    kind = array.type
    if pa.types.is_binary(kind):
        return hexadecimal(array, "X'", "'")
    if pa.types.is_floating(kind):
        # The server reads a double, and the short text of the largest FLOAT is beyond that type.
        array = pc.if_else(pc.is_finite(array), array, pa.scalar(None, kind)).cast(pa.float64())
    elif pa.types.is_timestamp(kind):
        array = array.cast(pa.timestamp("us"))  # in UTC, as the session is
    text = array.cast(pa.string())
    if pa.types.is_string(kind):
        text = pc.replace_substring(pc.replace_substring(text, "\\", "\\\\"), "'", "''")
    elif not pa.types.is_temporal(kind):
        return text
    join: Any = pc.binary_join_element_wise
    return join("'", text, "'", "")
