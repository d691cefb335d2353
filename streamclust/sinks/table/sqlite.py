"""Labels to SQLite: a staging table, filled in short transactions and renamed in one."""

import secrets
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

import pyarrow as pa

from streamclust.db.sqlite import connect, sqlite_errors, sqlite_tables
from streamclust.db.tables import Table, quote
from streamclust.runtime.arrays import Array
from streamclust.sinks.table import writer
from streamclust.sinks.table.additions import Addition, trigger_words, words
from streamclust.sinks.table.labels import (
    STANDARD_TYPES,
    Field,
    Labels,
    kind_of,
    mapped_type,
    source_type,
)

_TYPES = STANDARD_TYPES | {"uuid": "TEXT", "uint64": "TEXT", "instant": "TIMESTAMP"}
_SURE_DIGITS = 15


class SqliteWriter(writer.FileWriter):
    def check_existing(self, columns: Sequence[str] = ()) -> None:
        with self._connect() as connection:
            self._additions(connection, self._target(connection), columns)

    def publish(self, labels: Labels) -> None:
        with self.making_file(), self._connect() as connection:
            table = self._target(connection)
            prefix = writer.own_name("new", table)
            for left in sqlite_tables(connection):
                if left.owned and left.name.startswith(prefix):
                    connection.execute(f"DROP TABLE {left.sql()}")
            # Two runs at once must never fill the same table.
            staging = f"{prefix}_{secrets.token_hex(4)}"
            try:
                self._fill(connection, staging, labels)
                self._swap(connection, staging, labels.names)
            except BaseException:
                connection.set_progress_handler(None, 0)
                with suppress(sqlite3.Error):
                    connection.rollback()
                    connection.execute("PRAGMA busy_timeout = 500")
                    connection.execute(f"DROP TABLE IF EXISTS {staging}")
                raise

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        assert self.address.path is not None
        with (
            sqlite_errors(self.doing),
            closing(connect(self.address.path, "rwc", writer.LOCK_SECONDS)) as connection,
        ):
            connection.set_progress_handler(self.request.stop.is_set, 100_000)
            # Views then go by the table's name, and do not follow a rename.
            connection.execute("PRAGMA legacy_alter_table = ON")
            yield connection

    def _target(self, connection: sqlite3.Connection) -> Table:
        table = self.target(sqlite_tables(connection), ["main"], "main")
        if table.name.lower().startswith("sqlite_"):
            raise self.refusal("SQLite keeps names that begin with sqlite_ for itself.")
        return table

    def _fill(self, connection: sqlite3.Connection, staging: str, labels: Labels) -> None:
        columns = ", ".join(f"{quote(field.name)} {_sql_type(field)}" for field in labels.fields)
        key = ", ".join(map(quote, labels.key))
        connection.execute(
            f"CREATE TABLE {staging} (/* {self.mark(labels)} */ {columns}, PRIMARY KEY ({key})) "
            "WITHOUT ROWID"
        )
        insert = f"INSERT INTO {staging} VALUES ({', '.join('?' * len(labels.fields))})"
        for batch in labels.batches():
            connection.execute("BEGIN IMMEDIATE")
            connection.executemany(insert, zip(*map(_values, batch.columns), strict=True))
            connection.commit()

    def _additions(
        self, connection: sqlite3.Connection, table: Table, new: Sequence[str]
    ) -> list[Addition]:
        listed = connection.execute("SELECT name FROM pragma_table_xinfo(?)", [table.name])
        old = [name for (name,) in listed]
        found = connection.execute(
            "SELECT type, name, sql FROM sqlite_master WHERE tbl_name = ? COLLATE NOCASE "
            "AND type IN ('index', 'trigger') AND sql IS NOT NULL",
            [table.name],
        )
        additions = [
            Addition(
                f"the {kind} {name!r}", [sql], (words if kind == "index" else trigger_words)(sql)
            )
            for kind, name, sql in found
        ]
        # SQLite would accept a trigger on a missing column, and take its quoted name for text.
        return self.keepable(table, old, additions, new=new)

    def _swap(self, connection: sqlite3.Connection, staging: str, columns: Sequence[str]) -> None:
        def run(statements: Sequence[str]) -> None:
            with sqlite_errors(self.doing):
                for statement in statements:
                    connection.execute(statement)

        connection.execute("BEGIN IMMEDIATE")
        table = self._target(connection)
        additions = self._additions(connection, table, columns)
        connection.execute(f"DROP TABLE IF EXISTS {table.sql()}")
        connection.execute(f"ALTER TABLE {staging} RENAME TO {quote(table.name)}")
        self.restore(additions, run)
        connection.commit()


def _sql_type(field: Field) -> str:
    declared = source_type(field, "sqlite")
    if declared and declared.upper() != "ANY":  # outside a strict table, ANY means a number
        return quote(declared) if set(declared) & set("'\"`;[/-") else declared
    long = kind_of(field) == "decimal" and field.type.precision > _SURE_DIGITS
    return "TEXT" if long else mapped_type(field, _TYPES)


def _values(array: Array) -> list[Any]:
    kind = array.type
    if pa.types.is_temporal(kind) or pa.types.is_decimal(kind) or kind == pa.uint64():
        array = array.cast(pa.string())
    if pa.types.is_integer(array.type) and not array.null_count:
        return list(array.to_numpy().tolist())
    return array.to_pylist()
