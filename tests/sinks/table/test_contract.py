import uuid

import pyarrow as pa
import pytest

from streamclust.db.server import Server
from streamclust.runtime.resources import Resources
from streamclust.sinks.table import TableSink
from streamclust.sinks.table.generic import GenericWriter
from tests.sinks.contract import Destination, SinkContract

pytest_plugins = ["tests.databases"]

NAME = "Our `Labels` 100%"


class GenericSink(TableSink):
    def _choose_writer(self, address):
        return GenericWriter(Server(address, "STREAMCLUST_PASSWORD"), self._request)


class TableContract(SinkContract):
    sink = TableSink

    @pytest.fixture
    def destination(self, request):
        database = request.getfixturevalue(self.fixture)
        return Destination(
            self.sink(database.data, NAME, resources=Resources()),
            lambda: database.read(NAME),
            lambda: [name for name in database.tables() if name != NAME],
        )

    def assert_holds(self, destination, table):
        """Some databases have no such type as a UUID or a date, and give back text."""

        def restore(column, kind):
            if kind == pa.uuid() and column.type == pa.string():
                return pa.array([uuid.UUID(each).bytes for each in column.to_pylist()], kind)
            return column.cast(kind)

        found = destination.read()
        restored = pa.table(list(map(restore, found, table.schema.types)), found.column_names)
        super().assert_holds(Destination(None, lambda: restored, None), table)


class TestSqlite(TableContract):
    fixture = "sqlite"


class TestDuckdb(TableContract):
    fixture = "duck"


class TestPostgres(TableContract):
    fixture = "postgres"


class TestMysql(TableContract):
    fixture = "mysql"


class TestGeneric(TableContract):
    fixture, sink = "postgres", GenericSink
