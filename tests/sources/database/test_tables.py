import pyarrow as pa
import pytest

from streamclust.db.tables import Table, find_table
from streamclust.errors import InputError
from tests.sources.contract import rows_of

pytest_plugins = ["tests.databases"]

TABLES = [
    Table("public", "orders"),
    Table("public", "a.b"),
    Table("public", "Twin"),
    Table("public", "TWIN"),
    Table("My Shop", 'say "hi"', visible=False),
    Table("x.y", "lines", visible=False),
]
SOME = pa.table({"b": [2, 1], "a": ["x", "y"]})


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("orders", 0),
        ("ORDERS", 0),
        ("public.orders", 0),
        ('"public"."orders"', 0),
        ("a.b", 1),
        ('public."a.b"', 1),
        ("TWIN", 3),
        ('my shop.say "hi"', 4),
        ('`My Shop`."say ""hi"""', 4),
        ('"x.y".lines', 5),
    ],
)
def test_finds_the_table_that_was_meant(text, found):
    assert find_table(text, TABLES, "shop") == TABLES[found]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("oders", "Did you mean 'orders'"),
        ("lines", "Did you mean 'x.y.lines'"),
        ("twin", "could mean"),
        ("", "no table ''"),
        (None, "several tables: .*'orders'.*`table`"),
    ],
)
def test_says_what_there_is_instead(text, message):
    with pytest.raises(InputError, match=message):
        find_table(text, TABLES, "shop")


def test_the_only_table_and_its_views(database):
    database.execute('CREATE TABLE "order" (b INT, a VARCHAR(5), PRIMARY KEY (a, b))')
    database.insert("order", SOME)
    database.execute('CREATE VIEW recent AS SELECT a FROM "order" WHERE b = 1')
    for name in (None, "ORDER", f"{database.schema}.order"):
        with database.open(name) as cursor:
            assert cursor.primary_key == ("a", "b")
            assert rows_of(cursor) == [(2, "x"), (1, "y")]
    with database.open("recent") as cursor:
        assert rows_of(cursor.read(key=["a"])) == [("y",)]
    with pytest.raises(InputError, match="Did you mean 'order'"):
        database.open("odrer")


def test_a_schema_may_have_the_name_of_its_file(duck):
    duck.execute("CREATE SCHEMA shop", "CREATE TABLE shop.shop.things AS SELECT 1 AS id")
    with duck.open("shop.things") as cursor:
        assert rows_of(cursor) == [(1,)]


def test_a_query_with_no_key_keeps_its_own_order(database):
    database.create("things", SOME)
    with database.open(query="SELECT * FROM things ORDER BY b;") as cursor:
        batches = list(cursor.read(["a"]))
        assert not cursor.appends(())
    assert rows_of(batches) == [("y",), ("x",)]
    assert batches[-1].position is None


@pytest.mark.parametrize("query", ["SELECT wrong FROM things", "DELETE FROM things", " ; "])
def test_a_bad_query_is_bad_input_and_changes_nothing(database, query):
    database.create("things", SOME)
    with pytest.raises(InputError, match="query"), database.open(query=query) as cursor:
        list(cursor)
    assert len(database.read("things")) == 2


def test_a_query_cannot_write(postgres):
    postgres.execute("CREATE SEQUENCE counter")
    with pytest.raises(InputError, match="read-only"):
        list(postgres.open(query="SELECT nextval('counter')"))


def test_columns_of_one_name_are_refused(server):
    with pytest.raises(InputError, match="'twice'"):
        server.open(query="SELECT 1 AS twice, 2 AS twice")
