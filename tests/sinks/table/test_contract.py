import uuid

import pyarrow as pa
import pytest

from streamclust.runtime.resources import Resources
from streamclust.sinks.table import TableSink
from tests.databases import GenericSink
from tests.sinks.contract import Destination, SinkContract, labels, stream

pytest_plugins = ["tests.databases"]

NAME = "Our `Labels` 100%"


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

    def test_our_further_columns_come_and_go_without_a_word(self, destination):
        names = ["it's", '"); --', "日本🙂", "\\N", "100%s\n\\", "", None, "=1", "é" * 300]
        more = {
            "name": pa.array(names).dictionary_encode(),
            "confidence": pa.array([0, 0.25, 1] * 2 + [None] * 3, pa.float32()),
        }
        for extras in ([], ["confidence"], ["name", "confidence"], ["name"], []):
            table = labels(len(names))
            for name in extras:
                table = table.append_column(name, more[name])
            before = destination.read()
            destination.sink.rehearse(table.schema, ("row",))
            assert destination.read() == before
            destination.sink.publish(stream(table), ("row",))
            found = destination.read().sort_by("row")
            assert found.to_pydict() == table.to_pydict()
            assert destination.leftovers() == []
        assert destination.sink.warnings == []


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


class TestGenericWithoutTransactionsForTables(TableContract):
    """MariaDB commits each CREATE and ALTER at once."""

    fixture, sink = "mysql", GenericSink
