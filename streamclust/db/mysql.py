"""Reaching MariaDB and MySQL through PyMySQL: the connection and the tables."""

import socket
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from functools import partial
from typing import Any

from streamclust.db.failures import watching
from streamclust.db.marks import Mark
from streamclust.db.server import Server, rows_of
from streamclust.db.tables import Table, quote
from streamclust.errors import StreamclustError

# The server drops a reader that stalls, and sorts long values by their first bytes alone.
_SETTINGS = """SET SESSION net_write_timeout = 86400, max_sort_length = 8192,
    sql_select_limit = 18446744073709551615
    /*M!100108 , max_statement_time = 0 */ /*!50708 , max_execution_time = 0 */"""
backquote = partial(quote, mark="`")


@contextmanager
def mysql_connection(server: Server, stop: threading.Event) -> Iterator[Any]:
    """A connection that `stop` cuts, and that is never drained of unread rows."""
    connection = server.connect(stop)
    line = connection._sock

    def kill() -> None:
        with suppress(StreamclustError), closing(server.connect()) as other, server.errors(""):
            rows_of(other, f"KILL {connection.thread_id():d}")

    def abandon() -> None:
        # A server that is sorting does not notice a closed connection.
        killer = threading.Thread(target=kill, daemon=True)
        killer.start()
        killer.join(1)
        with suppress(OSError):
            line.shutdown(socket.SHUT_RDWR)

    try:
        with watching(stop, abandon):
            with server.errors(f"connect to {server.address.location}"):
                if connection.charset != "utf8mb4":
                    connection.set_character_set("utf8mb4")
                connection.autocommit(True)
                rows_of(connection, _SETTINGS)
            yield connection
    finally:
        if connection._result is not None:
            connection._result.unbuffered_active = False
        if connection.open:
            connection.close()


def mysql_tables(connection: Any, wanted: str | None) -> list[Table]:
    """The tables of the URL's database, and of the others if `wanted` could be in one."""
    found = rows_of(
        connection,
        """SELECT table_schema, table_name, BINARY table_schema <=> BINARY DATABASE(),
            table_type = 'VIEW', table_comment
        FROM information_schema.tables WHERE """
        + (
            "table_schema NOT IN ('information_schema', 'performance_schema', 'mysql', 'sys')"
            if "." in (wanted or "") or not connection.db
            else "table_schema = DATABASE()"
        ),
    )
    return [
        Table(schema, name, bool(visible), bool(view), Mark.parse(comment))
        for schema, name, visible, view, comment in found
    ]
