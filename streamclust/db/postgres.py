"""Reaching PostgreSQL: its transactions and its tables."""

import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any, TypeAlias

import psycopg

from streamclust.db.failures import first_line, watching
from streamclust.db.marks import OWNER_MARK, Mark
from streamclust.db.server import Server, rows_of
from streamclust.db.tables import Table
from streamclust.errors import InputError

Connection: TypeAlias = "psycopg.Connection[Any]"
#: The settings under which a value has the text that its item is made of.
PLAIN_TEXT = {
    "DateStyle": "ISO, YMD",
    "IntervalStyle": "postgres",
    "TimeZone": "UTC",
    "extra_float_digits": "3",
    "bytea_output": "hex",
}
# LOCAL suits a connection pooler. Only PostgreSQL 17 and later have the last limit.
_NO_LIMITS = """
    SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0;
    SELECT set_config('transaction_timeout', '0', true)
    WHERE current_setting('transaction_timeout', true) IS NOT NULL
"""


@contextmanager
def postgres_transaction(
    server: Server, stop: threading.Event, doing: str, mode: str
) -> Iterator[Connection]:
    """A connection in a transaction that is rolled back unless committed. `stop` cancels it."""
    with _connection(server, stop, doing) as connection:
        # A SQL_ASCII database converts nothing, so the session's encoding says what its bytes are.
        converts = connection.info.parameter_status("server_encoding") != "SQL_ASCII"
        encoding = "SET LOCAL client_encoding = 'UTF8';" * converts
        connection.execute(f"BEGIN {mode}; {encoding} {_NO_LIMITS}")
        try:
            yield connection
        except (psycopg.errors.CharacterNotInRepertoire, UnicodeError) as error:
            if converts:
                raise
            raise InputError(
                f"Could not {doing}: {first_line(error)}. The database is SQL_ASCII, so it does "
                "not know the encoding of its text. Name that in the URL, as in "
                "?client_encoding=latin1."
            ) from None


def is_full_postgres(server: Server, stop: threading.Event) -> bool:
    """Whether it has COPY and the rest. Redshift, for one, only speaks the protocol."""
    with _connection(server, stop, f"connect to {server.address.location}") as connection:
        try:
            connection.execute(f"BEGIN READ ONLY; {_NO_LIMITS}")
            with connection.cursor().copy("COPY (SELECT 1) TO STDOUT") as copy:
                list(copy)
        except (psycopg.NotSupportedError, psycopg.ProgrammingError, psycopg.InternalError):
            return False
    return True


def use_plain_text(connection: Connection) -> None:
    """To the end of the transaction, in which no SQL of the user's may then run."""
    connection.execute("; ".join(f"SET LOCAL {n} = '{value}'" for n, value in PLAIN_TEXT.items()))


@contextmanager
def _connection(server: Server, stop: threading.Event, doing: str) -> Iterator[Connection]:
    def cancel() -> None:
        with suppress(psycopg.Error):
            connection.cancel_safe(timeout=1)

    with closing(server.connect(stop)) as connection, server.errors(doing), watching(stop, cancel):
        connection.autocommit = True
        connection.prepare_threshold = None
        yield connection


def postgres_tables(connection: Connection) -> list[Table]:
    found = rows_of(
        connection,
        f"""SELECT n.nspname, c.relname, pg_table_is_visible(c.oid),
            c.relkind IN ('v', 'm') OR c.relispartition,
            substring(obj_description(c.oid, 'pg_class') FROM '^{OWNER_MARK}.*')
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relkind IN ('r', 'p', 'f', 'v', 'm')
            AND n.nspname !~ '^pg_' AND n.nspname <> 'information_schema'""",
    )
    return [
        Table(schema, name, visible, view, Mark.parse(comment))
        for schema, name, visible, view, comment in found
    ]
