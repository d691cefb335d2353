import pytest

from streamclust.db.address import Address
from streamclust.db.server import Server
from streamclust.runtime.resources import Resources
from streamclust.sources.database.generic import GenericCursor
from tests.sources.contract import CursorContract

pytest_plugins = ["tests.databases"]
pytestmark = pytest.mark.usefixtures("small_chunks")


class DatabaseContract(CursorContract):
    key_ordered = True
    many = 700
    keyed = True

    @pytest.fixture(params=["table", "query"])
    def load(self, request):
        database = request.getfixturevalue(self.fixture)
        table, query = ("Some Rows", None)
        if request.param == "query":
            table, query = None, f"SELECT * FROM {self.quoted} WHERE 'a%:b' <> ';'; -- all"

        def load(rows):
            database.create("Some Rows", rows, ["id"] if table and self.keyed else [])
            return lambda: self.open(database, table, query)

        return load

    quoted = '"Some Rows"'

    def open(self, database, table, query):
        return database.open(table, query=query)


class TestSqlite(DatabaseContract):
    fixture, lists, keyed = "sqlite", False, False


class TestDuckdb(DatabaseContract):
    fixture, keyed = "duck", False


class TestPostgres(DatabaseContract):
    fixture = "postgres"


class TestMysql(DatabaseContract):
    fixture, lists, quoted = "mysql", False, "`Some Rows`"


class TestGeneric(DatabaseContract):
    fixture = "postgres"

    def open(self, database, table, query):
        server = Server(Address.of(database.data), "STREAMCLUST_PASSWORD")
        return GenericCursor(server, table, query, Resources())
