"""Reaching a SQLite file: its connection, its errors and its tables."""

import re
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

from streamclust.db.failures import TransientError, first_line
from streamclust.db.marks import OWNER_MARK, Mark
from streamclust.db.tables import Table
from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.locks import holders, name_in_use

_BUSY_SECONDS = 1.0
_OTHER_BUILDS = ("adbc_driver_sqlite", "apsw", "libsql", "pysqlite3", "sqlcipher3", "sqlean")


@contextmanager
def sqlite_errors(doing: str) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        message = f"Could not {doing}: {first_line(error)}."
        code = (getattr(error, "sqlite_errorcode", None) or 0) & 0xFF
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise TransientError(message) from error
        if code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_NOMEM):
            raise StreamclustError(message) from error
        raise InputError(message) from error


def connect(path: Path, mode: str, wait: float = _BUSY_SECONDS) -> sqlite3.Connection:
    """A connection that commits each statement unless it is told to BEGIN.

    Two builds of SQLite in one process cancel each other's locks, and corrupt the file. Which
    build has a file open cannot be told, so then the connection is made in another process.
    """
    uri = f"{name_in_use(path).as_uri()}?mode={mode}"
    if holders(path) or any(name in sys.modules for name in _OTHER_BUILDS):
        from streamclust.db.sqlite_process import SqliteProcess

        if apart := SqliteProcess.connect(uri, wait):
            return cast("sqlite3.Connection", apart)
    return sqlite3.connect(uri, wait, isolation_level=None, check_same_thread=False, uri=True)


def connect_read_only(path: Path) -> sqlite3.Connection:
    connection = connect(path, "ro")
    try:
        connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        connection.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
            raise
        # A writer was killed, and nobody can read until its journal is rolled back.
        connection = connect(path, "rw")
    connection.execute("PRAGMA query_only = ON")
    return connection


def sqlite_tables(connection: sqlite3.Connection) -> list[Table]:
    found = connection.execute(
        "SELECT name, type = 'view', sql FROM sqlite_master "
        "WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'"
    )
    return [Table("main", name, True, bool(view), _mark(sql)) for name, view, sql in found]


def _mark(sql: str | None) -> Mark | None:
    comment = re.search(rf"/\* ({OWNER_MARK}.*?) \*/", sql or "")
    return Mark.parse(comment[1]) if comment else None
