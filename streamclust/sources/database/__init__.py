"""Cursors over databases. A driver is imported only when its database is opened."""

import threading

from streamclust.db.address import Address
from streamclust.errors import InputError
from streamclust.runtime.resources import Resources
from streamclust.sources.database.cursor import DatabaseCursor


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

    from streamclust.db.server import Server

    server = Server(address, "STREAMCLUST_PASSWORD")
    if server.driver == "psycopg":
        from streamclust.db.postgres import is_full_postgres
        from streamclust.sources.database.postgres import PostgresCursor

        if is_full_postgres(server, stop or threading.Event()):
            return PostgresCursor(server, table, query, resources, stop)
    if server.driver == "pymysql":
        from streamclust.sources.database.mysql import MysqlCursor

        return MysqlCursor(server, table, query, resources, stop)

    from streamclust.sources.database.generic import GenericCursor

    return GenericCursor(server, table, query, resources, stop)
