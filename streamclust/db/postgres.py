"""Reaching PostgreSQL: its transactions and its tables."""

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, TypeAlias

import psycopg

from streamclust.db.failures import watching
from streamclust.db.marks import Mark
from streamclust.db.server import Server, rows_of
from streamclust.db.tables import Table

Connection: TypeAlias = "psycopg.Connection[Any]"
# Fixes the text of each type, whatever the account's defaults. LOCAL suits a connection pooler.
_SETTINGS = """
    SET LOCAL client_encoding = 'UTF8'; SET LOCAL DateStyle = 'ISO, YMD';
    SET LOCAL IntervalStyle = 'postgres'; SET LOCAL TimeZone = 'UTC';
    SET LOCAL extra_float_digits = 3; SET LOCAL bytea_output = 'hex';
    SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0
"""


@contextmanager
def postgres_transaction(
    server: Server, stop: threading.Event, doing: str, mode: str
) -> Iterator[Connection]:
    """A connection in a transaction that is rolled back unless committed. `stop` cancels it."""

    def cancel() -> None:
        with suppress(psycopg.Error):
            connection.cancel_safe(timeout=1)

    with closing(server.connect(stop)) as connection, server.errors(doing), watching(stop, cancel):
        connection.autocommit = True
        connection.prepare_threshold = None
        connection.execute(f"BEGIN {mode}; {_SETTINGS}")
        yield connection


def postgres_tables(connection: Connection) -> list[Table]:
    found = rows_of(
        connection,
        """SELECT n.nspname, c.relname, pg_table_is_visible(c.oid),
            c.relkind IN ('v', 'm') OR c.relispartition,
            obj_description(c.oid, 'pg_class')
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm')
            AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'""",
    )
    return [
        Table(schema, name, visible, view, Mark.parse(comment))
        for schema, name, visible, view, comment in found
    ]
