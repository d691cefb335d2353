"""Reaching a SQLite file: its connection, its errors and its tables."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from streamclust.db.failures import TransientError, first_line
from streamclust.db.tables import OWNER_MARK, Table
from streamclust.errors import InputError, StreamclustError

_BUSY_SECONDS = 1.0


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


def connect_read_only(path: Path) -> sqlite3.Connection:
    connect = partial(sqlite3.connect, uri=True, timeout=_BUSY_SECONDS, check_same_thread=False)
    connection: sqlite3.Connection = connect(f"{path.as_uri()}?mode=ro")
    try:
        connection.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        connection.close()
        if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
            raise
        # A writer was killed, and nobody can read until its journal is rolled back.
        connection = connect(f"{path.as_uri()}?mode=rw")
    connection.execute("PRAGMA query_only = ON")
    return connection


def sqlite_tables(connection: sqlite3.Connection) -> list[Table]:
    found = connection.execute(
        "SELECT name, type = 'view', instr(sql, ?) FROM sqlite_master "
        "WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'",
        [f"/* {OWNER_MARK} */"],
    )
    return [Table("main", name, True, bool(view), bool(owned)) for name, view, owned in found]
