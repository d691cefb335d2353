"""Labels to a DuckDB file, in one transaction."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import duckdb
import pyarrow as pa

from streamclust.db.chunks import gathered
from streamclust.db.duckdb_file import (
    IS_DUCKDB_1,
    duckdb_errors,
    duckdb_file,
    duckdb_tables,
    full_name,
)
from streamclust.db.failures import first_line, watching
from streamclust.db.tables import Table, quote
from streamclust.errors import InputError
from streamclust.sinks.table.additions import Addition, trigger_words, words
from streamclust.sinks.table.labels import STANDARD_TYPES, Field, Labels, mapped_type, source_type
from streamclust.sinks.table.writer import FileWriter, own_name

_TYPES = STANDARD_TYPES | {"uint64": "UBIGINT"}
#: Of a new file, so that DuckDB 1.x opens it. A file keeps the format that it has.
_FORMAT = "v1.0.0"
_NEWER_TYPES = re.compile(r"\b(VARIANT|TUPLE)\b")
_UNIQUE = re.compile("(CREATE|ADD) (UNIQUE|PRIMARY KEY)")


class DuckdbWriter(FileWriter):
    def check_existing(self, columns: Sequence[str] = ()) -> None:
        with self._connect(write=False) as connection:
            self._additions(connection, self._target(connection), columns)

    def publish(self, labels: Labels) -> None:
        with self.making_file(), self._connect(write=True) as connection:
            columns = ", ".join(
                f"{quote(f.name)} {_sql_type(connection, f)}" for f in labels.fields
            )
            connection.begin()
            table = self._target(connection)
            name = full_name(connection, table)
            additions = self._additions(connection, table, labels.names)
            connection.execute(f"CREATE OR REPLACE TABLE {name} ({columns})")
            connection.execute(f"COMMENT ON TABLE {name} IS '{self.mark(labels)}'")
            for batch in gathered(labels.batches()):
                _insert(connection, name, batch)
            # A statement that fails ends its transaction, which is right only under guard.
            if self.request.objections.guard:
                self._commit_with(connection, additions)
            else:
                connection.commit()
                self.restore(additions, partial(self._attempt, connection))
            self._index(connection, table, labels)

    def _commit_with(
        self, connection: duckdb.DuckDBPyConnection, additions: list[Addition]
    ) -> None:
        self.restore(additions, partial(self._attempt, connection))
        try:
            connection.commit()
        except duckdb.TransactionException as error:
            # Only now are the rows checked against a unique index, and DuckDB does not say which.
            if "constraint violation" in str(error):
                unique = [a.what for a in additions if _UNIQUE.search(a.statements[0])]
                self.request.objections.to_losing(self.place, {" or ".join(unique): _cause(error)})
            raise

    def _index(self, connection: duckdb.DuckDBPyConnection, table: Table, labels: Labels) -> None:
        """DuckDB builds an index in memory and joins well without one, so it may fail."""
        name, key = full_name(connection, table), ", ".join(map(quote, labels.key))
        try:
            connection.execute(f"CREATE INDEX {own_name('key', table)} ON {name} ({key})")
        except duckdb.InterruptException:
            raise
        except duckdb.Error as error:
            self.lacks_index(table, _cause(error))

    def _attempt(self, connection: duckdb.DuckDBPyConnection, statements: Sequence[str]) -> None:
        try:
            for statement in statements:
                connection.execute(statement)
        except duckdb.Error as error:
            raise InputError(f"{_cause(error)}.") from error

    def _additions(
        self, connection: duckdb.DuckDBPyConnection, table: Table, new: Sequence[str]
    ) -> list[Addition]:
        def listed(kind: str, fields: str) -> list[Any]:
            return connection.execute(
                f"SELECT {fields} FROM duckdb_{kind}() WHERE database_name = current_database() "
                "AND schema_name = ? AND table_name = ?",
                [table.schema, table.name],
            ).fetchall()

        def add(present: object, what: str, sql: str) -> None:
            if present:
                found.append(Addition(what, [sql], uses))

        name = full_name(connection, table)
        alter = f"ALTER TABLE {name}"
        found: list[Addition] = []
        columns = listed("columns", "column_name, comment, column_default, is_nullable")
        # Once it has an index, a table cannot be altered.
        for column, comment, default, nullable in columns:
            uses, sql, text = {column.lower()}, quote(column), quote(comment or "", "'")
            add(comment, f"the comment on {column!r}", f"COMMENT ON COLUMN {name}.{sql} IS {text}")
            add(default, f"the default of {column!r}", f"{alter} ALTER {sql} SET DEFAULT {default}")
            add(not nullable, f"NOT NULL on {column!r}", f"{alter} ALTER {sql} SET NOT NULL")
        for (sql,) in listed("constraints", "constraint_text"):
            uses = words(sql)
            add(sql != "NOT NULL", f"the constraint {sql}", f"{alter} ADD {sql}")
        for index, sql, comment in listed("indexes", "index_name, sql, comment"):
            if index != own_name("key", table):
                uses, what, text = words(sql), f"the index {index!r}", quote(comment or "", "'")
                add(True, what, sql)
                place = full_name(connection, Table(table.schema, index))
                add(comment, f"the comment on {what}", f"COMMENT ON INDEX {place} IS {text}")
        for trigger, sql in () if IS_DUCKDB_1 else listed("triggers", "trigger_name, sql"):
            uses = trigger_words(sql)
            add(True, f"the trigger {trigger!r}", sql)
        return self.keepable(table, [column for column, *_ in columns], found, new=new)

    @contextmanager
    def _connect(self, *, write: bool) -> Iterator[duckdb.DuckDBPyConnection]:
        assert self.address.path is not None
        resources, path = self.request.resources, self.address.path
        if not path.exists():
            with duckdb_errors(self.doing):
                duckdb.connect(path, config={"storage_compatibility_version": _FORMAT}).close()
        with (
            duckdb_errors(self.doing),
            duckdb_file(path, resources, write=write) as connection,
            watching(self.request.stop, connection.interrupt),
        ):
            connection.execute("SET SESSION enable_progress_bar = false")
            yield connection

    def _target(self, connection: duckdb.DuckDBPyConnection) -> Table:
        schemas = connection.execute(
            "SELECT schema_name FROM duckdb_schemas() WHERE database_name = current_database()"
        ).fetchall()
        return self.target(duckdb_tables(connection), [name for (name,) in schemas], "main")


def _insert(connection: duckdb.DuckDBPyConnection, name: str, batch: pa.RecordBatch) -> None:
    if IS_DUCKDB_1 and '""' in name:  # its `insert_into` would drop the quote from the name
        connection.register("streamclust_batch", batch)
        connection.execute(f"INSERT INTO {name} FROM streamclust_batch")
    else:  # a registered batch is held until the transaction ends
        connection.from_arrow(batch).insert_into(name)


def _sql_type(connection: duckdb.DuckDBPyConnection, field: Field) -> str:
    """The source's own, unless that is newer than the file's format."""
    declared = source_type(field, "duckdb")
    if declared and _NEWER_TYPES.search(declared):
        mine = "SELECT tags FROM duckdb_databases() WHERE database_name = current_database()"
        [(tags,)] = connection.execute(mine).fetchall()
        declared = None if tags["storage_version"].startswith(_FORMAT) else declared
    return declared or mapped_type(field, _TYPES)


def _cause(error: duckdb.Error) -> str:
    is_large = isinstance(error, duckdb.OutOfMemoryException)
    return "it needs more --memory" if is_large else first_line(error)
