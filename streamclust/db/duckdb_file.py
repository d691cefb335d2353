"""Reaching a DuckDB file: its connection, its errors and its tables."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import duckdb

from streamclust.db.failures import TransientError, first_line
from streamclust.db.tables import OWNER_MARK, Table, quote
from streamclust.errors import InputError, MemoryBudgetError, StreamclustError
from streamclust.runtime.resources import Resources


@contextmanager
def duckdb_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except (duckdb.Error, OSError) as error:
        cause = first_line(error)
        message = f"Could not {doing}: {cause}."
        if "Out of Memory" in cause:
            raise MemoryBudgetError(f"{message} Give it more with --memory.") from error
        if "Could not set lock" in cause or isinstance(error, duckdb.ConnectionException):
            raise TransientError(
                f"Could not {doing}: DuckDB lets nobody share a file with a writer. "
                "Close the other connection to it."
            ) from error
        if "No space left" in cause or isinstance(error, duckdb.InternalException):
            raise StreamclustError(message) from error
        raise InputError(message) from error


def connect_to_file(
    path: Path, resources: Resources, *, write: bool = False
) -> duckdb.DuckDBPyConnection:
    try:
        return resources.duckdb(path, write=write)
    except duckdb.ConnectionException:
        # This process has the file open already, as in a notebook, and its settings hold.
        for read_only in (False,) if write else (True, False):
            with suppress(duckdb.ConnectionException):
                return duckdb.connect(path, read_only=read_only)
        raise


def duckdb_tables(connection: duckdb.DuckDBPyConnection) -> list[Table]:
    def listed(kind: str) -> str:
        return (
            f"SELECT schema_name, {kind}_name, schema_name = 'main', {kind == 'view'}, "
            f"comment IS NOT DISTINCT FROM $mark FROM duckdb_{kind}s() "
            "WHERE database_name = current_database() AND NOT internal"
        )

    sql = f"{listed('table')} UNION ALL {listed('view')}"
    return [Table(*row) for row in connection.execute(sql, {"mark": OWNER_MARK}).fetchall()]


def full_name(connection: duckdb.DuckDBPyConnection, table: Table) -> str:
    """With the catalog, since a file is often called the same as a schema in it."""
    [(catalog,)] = connection.execute("SELECT current_database()").fetchall()
    return f"{quote(catalog)}.{table.sql()}"
