"""Labels to a DuckDB file, in one transaction."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb

from streamclust.db.chunks import gathered
from streamclust.db.duckdb_file import duckdb_errors, duckdb_file, duckdb_tables, full_name
from streamclust.db.failures import first_line, watching
from streamclust.db.tables import OWNER_MARK, Table, quote
from streamclust.sinks.table.labels import STANDARD_TYPES, Labels, mapped_type, source_type
from streamclust.sinks.table.writer import FileWriter, own_name

_TYPES = STANDARD_TYPES | {"uint64": "UBIGINT"}

_log = logging.getLogger("streamclust")


class DuckdbWriter(FileWriter):
    def check_existing(self) -> None:
        with self._connect(write=False) as connection:
            self._target(connection)

    def publish(self, labels: Labels) -> None:
        columns = ", ".join(
            f"{quote(field.name)} {source_type(field, 'duckdb') or mapped_type(field, _TYPES)}"
            for field in labels.fields
        )
        with self.making_file(), self._connect(write=True) as connection:
            connection.begin()
            table = self._target(connection)
            name = full_name(connection, table)
            own, key = own_name("key", table), ", ".join(map(quote, labels.key))
            added = connection.execute(
                "SELECT sql FROM duckdb_indexes() WHERE database_name = current_database() "
                "AND schema_name = ? AND table_name = ? AND index_name <> ?",
                [table.schema, table.name, own],
            ).fetchall()
            connection.execute(f"CREATE OR REPLACE TABLE {name} ({columns})")
            connection.execute(f"COMMENT ON TABLE {name} IS '{OWNER_MARK}'")
            for batch in gathered(labels.batches()):
                # A registered batch would be held until the transaction ends.
                connection.from_arrow(batch).insert_into(name)
            connection.commit()
            # DuckDB builds an index in memory and joins well without one, so it may fail.
            for (index,) in [(f"CREATE INDEX {own} ON {name} ({key})",), *added]:
                try:
                    connection.execute(index)
                except duckdb.InterruptException:
                    raise
                except duckdb.Error as error:
                    is_large = isinstance(error, duckdb.OutOfMemoryException)
                    cause = "it needs more --memory" if is_large else first_line(error)
                    _log.warning("The labels are in %r, but lack an index: %s.", str(table), cause)

    @contextmanager
    def _connect(self, *, write: bool) -> Iterator[duckdb.DuckDBPyConnection]:
        assert self.address.path is not None
        resources, path = self.request.resources, self.address.path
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
