"""Labels to PostgreSQL: TRUNCATE and COPY in one transaction.

Views and grants belong to the table itself, so it is refilled rather than swapped for another.
A truncated table looks empty to an older snapshot, unless its new rows are frozen as they load.
"""

import selectors
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

import psycopg
import pyarrow as pa
import pyarrow.csv
from psycopg.copy import LibpqWriter

from streamclust.db.failures import StoppedError
from streamclust.db.postgres import Connection, postgres_tables, postgres_transaction
from streamclust.db.server import rows_of
from streamclust.db.tables import Table, quote
from streamclust.errors import InputError
from streamclust.runtime.spill import Spill
from streamclust.sinks.table import writer
from streamclust.sinks.table.labels import (
    STANDARD_TYPES,
    Field,
    Labels,
    hexadecimal,
    mapped_type,
    source_type,
)
from streamclust.sinks.table.postgres_additions import PrimaryKey, inventory, primary_key

_TYPES = STANDARD_TYPES | {"bytes": "BYTEA"}
_LONGEST_NAME = 63
_CSV = pyarrow.csv.WriteOptions(include_header=False, batch_size=1 << 14)


class _Rows(LibpqWriter):
    def finish(self, exc: BaseException | None = None) -> None:
        """After a failure the connection is closed, so a server that may be gone is not told."""
        if exc is None:
            super().finish()


class PostgresWriter(writer.ServerWriter):
    def check(self) -> None:
        with self._connect() as connection:
            if (table := self._target(connection)).owned:
                self.keepable(table, *inventory(connection, table))

    def rehearse(self, labels: Labels) -> None:
        with self._connect() as connection:
            # Readers would queue up behind a wait, which is not worth it for a trial.
            if (table := self._target(connection)).owned:
                connection.execute(f"LOCK {table.sql()} NOWAIT")
            self._replace(connection, labels, [])

    def publish(self, labels: Labels) -> None:
        with closing(Spill(self.request.resources.scratch)) as spill:
            # Readers wait while the table is locked, so the labels are all made beforehand.
            for batch in labels.batches():
                spill.add(batch)
            with self._connect() as connection:
                self._replace(connection, labels, spill.drain())
                connection.execute("COMMIT")

    def _replace(
        self, connection: Connection, labels: Labels, rows: Iterable[pa.RecordBatch]
    ) -> None:
        table = self._target(connection)
        additions, old_key = [], None
        if table.owned:
            connection.execute(f"LOCK TABLE {table.sql()}")
            table = self._target(connection)  # again, now that nobody can change it
            additions = self.keepable(table, *inventory(connection, table))
            old_key = primary_key(connection, table)
        is_indexed = self._prepare(connection, table, labels, old_key)
        connection.execute(f"COMMENT ON TABLE {table.sql()} IS '{self.mark(labels)}'")
        self._copy(connection, table, rows)
        if not is_indexed:
            self._index(connection, table, labels, old_key)
        if additions:
            left = {each.what for each in inventory(connection, table)[1]}
            gone = [each for each in additions if each.what not in left]
            self.restore(gone, partial(self._attempt, connection))

    @contextmanager
    def _connect(self) -> Iterator[Connection]:
        mode = "ISOLATION LEVEL READ COMMITTED"
        with postgres_transaction(self.server, self.request.stop, self.doing, mode) as connection:
            connection.execute(f"SET LOCAL lock_timeout = '{writer.LOCK_SECONDS}s'")
            yield connection

    def _target(self, connection: Connection) -> Table:
        [(default, schemas, read_only)] = rows_of(
            connection,
            """SELECT current_schema(), ARRAY(SELECT nspname::text FROM pg_namespace
                WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'),
                current_setting('transaction_read_only')::bool""",
        )
        table = self.target(postgres_tables(connection), schemas, default)
        if len(table.name.encode()) > _LONGEST_NAME:
            raise self.refusal(f"PostgreSQL would cut the name short at {_LONGEST_NAME} bytes.")
        if table.owned:
            right = "SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = %s::regclass"
            [(allowed,)] = rows_of(connection, right, table.sql())
            lack = "another account owns the table."
        else:
            allowed = _may_create(connection, table)
            lack = f"this account may not create tables in the schema {table.schema!r}."
        if read_only or not allowed:
            cause = "the connection is read-only." if read_only else lack
            raise self.refusal(f"{cause} Give another with --output-url, or write to a file.")
        return table

    def _prepare(
        self, connection: Connection, table: Table, labels: Labels, old_key: PrimaryKey | None
    ) -> bool:
        """Leave the table empty, with the labels' columns. Returns whether its key has an index.

        An index is quicker to build afterwards, so it stays only if it could not be made again.
        """
        name = table.sql()
        wanted = [(field.name, _sql_type(connection, field)) for field in labels.fields]
        columns = [f"{quote(column)} {sql_type}" for column, sql_type in wanted]
        if not table.owned:
            connection.execute(f"CREATE TABLE {name} ({', '.join(columns)})")
            return False
        # An empty result spells the types as the catalog does.
        casts = ", ".join(f"NULL::{sql_type} AS {quote(column)}" for column, sql_type in wanted)
        new, old = (_shape(connection, each) for each in (casts, f"* FROM {name}"))
        kept = next((i for i, each in enumerate(old) if new[i : i + 1] != [each]), len(old))
        index = Table(table.schema, writer.own_name("key", table)).sql()
        [(has_index,)] = rows_of(connection, "SELECT to_regclass(%s) IS NOT NULL", index)
        serves = kept > len(labels.key) and bool(old_key or has_index)
        stays = serves and not _may_create(connection, table)
        changes = [f"DROP CONSTRAINT {quote(old_key.name)}"] if old_key and not stays else []
        changes += [f"DROP COLUMN {quote(column)}" for column, _, _ in old[kept:]]
        changes += [f"ADD COLUMN {column}" for column in columns[kept:]]
        try:
            if has_index and not stays:
                connection.execute(f"DROP INDEX {index}")
            if changes:
                connection.execute(f"ALTER TABLE {name} {', '.join(changes)}")
        except psycopg.errors.DependentObjectsStillExist as error:
            cause = "; ".join((error.diag.message_detail or "").splitlines())
            raise self.refusal(f"{cause}. The old labels are intact; drop that first.") from None
        connection.execute(f"TRUNCATE {name}")
        return stays

    def _copy(self, connection: Connection, table: Table, rows: Iterable[pa.RecordBatch]) -> None:
        cursor, encoding = connection.cursor(), connection.info.encoding
        statement = f"COPY {table.sql()} FROM STDIN (FORMAT csv, FREEZE)"
        with (
            selectors.DefaultSelector() as selector,
            cursor.copy(statement, writer=_Rows(cursor)) as copy,
        ):
            selector.register(connection.fileno(), selectors.EVENT_WRITE)
            for batch in rows:
                text = _csv(batch)
                copy.write(text if encoding == "utf-8" else str(text, "utf-8").encode(encoding))
                # libpq would otherwise buffer all that the server has yet to take.
                while connection.pgconn.flush() and not self.request.stop.is_set():
                    selector.select(0.1)
                if self.request.stop.is_set():
                    raise StoppedError

    def _attempt(self, connection: Connection, statements: Sequence[str]) -> None:
        with self.errors(), connection.transaction():
            for statement in statements:
                connection.execute(statement)

    def _index(
        self, connection: Connection, table: Table, labels: Labels, old: PrimaryKey | None
    ) -> None:
        name, key = table.sql(), ", ".join(map(quote, labels.key))
        same = old and tuple(old.columns) == labels.key and set(old.needs) <= set(labels.names)
        definition = old.definition if old and same else f"PRIMARY KEY ({key})"
        # A replica identity or a comment finds the key again by its name.
        named = f"CONSTRAINT {quote(old.name)}" if old else ""
        index = f"CREATE INDEX {writer.own_name('key', table)} ON {name}"
        for statement in (
            f"ALTER TABLE {name} ADD {named} {definition}",
            f"{index} ({key})",  # a type such as citext can call two different keys equal
            f"{index} USING hash ({quote(labels.key[0])})",  # takes keys of any length
        ):
            try:
                self._attempt(connection, [statement])
                return
            except InputError as error:
                cause = self.cause(error)
        self.lacks_index(table, cause)


def _may_create(connection: Connection, table: Table) -> bool:
    """Tables in its schema, and indexes too, even on a table of one's own."""
    [(may,)] = rows_of(connection, "SELECT has_schema_privilege(%s, 'CREATE')", table.schema)
    return bool(may)


def _sql_type(connection: Connection, field: Field) -> str:
    declared = source_type(field, "postgresql")
    # The type may be one that only the source's database has, and JSON cannot be indexed.
    if declared and declared != "json":
        [(known,)] = rows_of(connection, "SELECT to_regtype(%s) IS NOT NULL", declared)
        if known:
            return declared
    return mapped_type(field, _TYPES)


def _shape(connection: Connection, selected: str) -> list[tuple[str, int, int]]:
    empty = connection.execute(f"SELECT {selected} LIMIT 0")
    assert empty.pgresult is not None
    described = enumerate(empty.description or ())
    return [(each.name, each.type_code, empty.pgresult.fmod(i)) for i, each in described]


def _csv(batch: pa.RecordBatch) -> memoryview:
    arrays = [hexadecimal(a, r"\x") if pa.types.is_binary(a.type) else a for a in batch.columns]
    text: Any = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.RecordBatch.from_arrays(arrays, batch.schema.names), text, _CSV)
    return memoryview(text.getvalue())
