"""Cursors over databases. A driver is imported only when its database is opened."""

import threading
from pathlib import Path

from streamclust.errors import InputError
from streamclust.resources import Resources
from streamclust.sources.database.address import Address, is_database
from streamclust.sources.database.cursor import DatabaseCursor

__all__ = ["database_file", "database_location", "is_database", "open_database"]


def database_location(data: object) -> str:
    """A stable name with no password in it, which `open_database` accepts."""
    return Address.of(data).location


def database_file(data: object) -> Path | None:
    return Address.of(data).path


def open_database(
    data: object,
    *,
    table: str | None,
    query: str | None,
    resources: Resources,
    stop: threading.Event | None = None,
) -> DatabaseCursor:
    """Open a table, a view or a query; with neither, the only table that there is.

    Opening can take a scan or wait for a lock. Another thread ends that by setting `stop`.
    """
    if table is not None and query is not None:
        raise InputError("Give either --table or --query, not both.")
    address = Address.of(data)
    if address.path is not None:
        address.require_file()
    if address.dialect == "sqlite":
        from streamclust.sources.database.sqlite import SqliteCursor

        return SqliteCursor(address, table, query, resources, stop)
    if address.dialect == "duckdb":
        from streamclust.sources.database.duckdb_file import DuckdbCursor

        return DuckdbCursor(address, table, query, resources, stop)

    from streamclust.sources.database.server import Server

    server = Server(address, "STREAMCLUST_PASSWORD")
    if server.driver == "psycopg":
        from streamclust.sources.database.postgres import PostgresCursor

        return PostgresCursor(server, table, query, resources, stop)
    if server.driver == "pymysql":
        from streamclust.sources.database.mysql import MysqlCursor

        return MysqlCursor(server, table, query, resources, stop)

    from streamclust.sources.database.generic import GenericCursor

    return GenericCursor(server, table, query, resources, stop)
