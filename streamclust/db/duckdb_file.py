"""Reaching a DuckDB file: its connection, its errors and its tables."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import duckdb

from streamclust.db.failures import TransientError, first_line
from streamclust.db.marks import Mark
from streamclust.db.tables import Table, quote
from streamclust.errors import InputError, MemoryBudgetError, StreamclustError
from streamclust.runtime.locks import holders, keeping_read_lock, may_be_locked, name_in_use
from streamclust.runtime.resources import Resources

IS_DUCKDB_1 = duckdb.__version__.startswith("1.")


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


@contextmanager
def duckdb_file(
    path: Path, resources: Resources, *, write: bool = False
) -> Iterator[duckdb.DuckDBPyConnection]:
    """A connection that leaves alone the locks of any other that this process has to the file."""
    path = name_in_use(path)
    with ExitStack() as stack:
        # A second instance of DuckDB would cancel the locks, even if it then failed to start.
        if (lockers := _lockers(path)) and not _is_running(path, lockers):
            if write or set(lockers.values()) != {os.O_RDONLY}:
                raise InputError(
                    f"This program has {path} open in a way that DuckDB cannot share, such as "
                    "ATTACH. Detach it first, or open it with duckdb.connect(path)."
                )
            stack.enter_context(keeping_read_lock(path))
        yield stack.enter_context(closing(connect_to_file(path, resources, write=write)))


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


def _lockers(path: Path) -> dict[int, int]:
    """The descriptors with which this process has the file locked, and their access modes."""
    modes = {}
    for descriptor in holders(path):
        with suppress(OSError):
            if may_be_locked(descriptor):
                modes[descriptor] = fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE
    return modes


def _is_running(path: Path, lockers: dict[int, int]) -> bool:
    """Whether connecting would join an instance that has the file open already.

    Such an instance objects to another setting. A new one fails on an impossible value before it
    touches the file. That would crash DuckDB 1, so there it does, and the locks are taken again.
    """
    memory = "1KB" if IS_DUCKDB_1 else "1000000TB"
    with suppress(duckdb.Error):
        try:
            duckdb.connect(path, read_only=True, config={"block_allocator_memory": memory}).close()
        except duckdb.ConnectionException:
            return True
    for descriptor, mode in lockers.items() if IS_DUCKDB_1 else ():
        kind = fcntl.LOCK_SH if mode == os.O_RDONLY else fcntl.LOCK_EX
        fcntl.lockf(descriptor, kind | fcntl.LOCK_NB)
    return False


def duckdb_tables(connection: duckdb.DuckDBPyConnection) -> list[Table]:
    def listed(kind: str) -> str:
        return (
            f"SELECT schema_name, {kind}_name, schema_name = 'main', {kind == 'view'}, "
            f"comment FROM duckdb_{kind}s() "
            "WHERE database_name = current_database() AND NOT internal"
        )

    sql = f"{listed('table')} UNION ALL {listed('view')}"
    return [
        Table(schema, name, visible, view, Mark.parse(comment))
        for schema, name, visible, view, comment in connection.execute(sql).fetchall()
    ]


def full_name(connection: duckdb.DuckDBPyConnection, table: Table) -> str:
    """With the catalog, since a file is often called the same as a schema in it."""
    [(catalog,)] = connection.execute("SELECT current_database()").fetchall()
    return f"{quote(catalog)}.{table.sql()}"
