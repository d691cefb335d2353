import datetime

import pyarrow as pa
import pytest

from streamclust import Source
from streamclust.errors import InputError
from streamclust.store.settings import source_settings
from tests.sources.contract import rows_of

pytest_plugins = ["tests.databases"]

#: A type, some literals, and the text that each must give.
COMMON = [
    ("BOOLEAN", ["true", "false", "NULL"], ["true", "false", None]),
    ("DECIMAL(8, 2)", ["1.5", "-2", "0.07"], ["1.50", "-2.00", "0.07"]),
    ("DOUBLE PRECISION", ["0.1", "2", "1e100"], ["0.1", "2", "1e+100"]),
    ("BIGINT", ["NULL", "-9223372036854775807", "7"], [None, "-9223372036854775807", "7"]),
    ("DATE", ["'2024-02-29'", "NULL", "'1066-10-14'"], ["2024-02-29", None, "1066-10-14"]),
    ("TIME", ["'01:02:03'", "NULL", "'23:00:00'"], ["01:02:03", None, "23:00:00"]),
    ("CHAR(5)", ["'a'", "''", "NULL"], ["a", "", None]),
    ("VARCHAR(5)", ["'\ufeffa '", "''", "'a\r\n'"], ["\ufeffa ", "", "a\r\n"]),
    ("JSON", ["'{\"a\":1}'", "'[]'", "NULL"], ['{"a":1}', "[]", None]),
]


def one_column(database, sql_type, literals):
    rows = ", ".join(f"({i}, {literal})" for i, literal in enumerate(literals))
    database.execute(
        "DROP TABLE IF EXISTS things",
        f"CREATE TABLE things (id INT PRIMARY KEY, v {sql_type})",
        f"INSERT INTO things VALUES {rows}",
    )
    with database.open("things") as cursor:
        [batch] = cursor.read(["v"])
        column = batch.data["v"]
        return column.cast(cursor.schema.field("v").type)


def texts(database, sql_type, literals):
    return one_column(database, sql_type, literals).cast(pa.string()).to_pylist()


def test_the_same_values_give_the_same_text_everywhere(database):
    columns = ", ".join(f"c{i} {sql_type}" for i, (sql_type, _, _) in enumerate(COMMON))
    rows = ", ".join(f"({', '.join(row)})" for row in zip(*[c[1] for c in COMMON], strict=True))
    database.execute(f"CREATE TABLE things ({columns})", f"INSERT INTO things VALUES {rows}")
    for source in ({"table": "things"}, {"query": "SELECT * FROM things"}):
        with database.open(**source) as cursor:
            [batch] = cursor
        found = [column.cast(pa.string()).to_pylist() for column in batch.data.columns]
        assert found == [wanted for _, _, wanted in COMMON]


def test_a_value_that_begins_a_batch_keeps_its_byte_order_mark(database):
    assert texts(database, "TEXT", ["'\ufeffa'", "NULL", "'\\\\.'"])[:2] == ["\ufeffa", None]


def test_control_characters_and_backslashes_arrive_as_they_are(database):
    values = ["\\n", "\\\n", "\b\f\r\t\v\x01", "\\\\N", "\\", '"']
    database.create("things", pa.table({"key": values, "item": values}))
    with database.open() as cursor:
        assert sorted(rows_of(cursor.read(key=["key"]))) == [(v, v) for v in sorted(values)]


def test_enums_and_bytes(database):
    if database.kind in ("postgres", "duckdb"):
        database.execute("CREATE TYPE size AS ENUM ('small', 'large')")
    enum = {"mysql": "ENUM('small', 'large')", "sqlite": "TEXT"}.get(database.kind, "size")
    assert texts(database, enum, ["'large'", "NULL"]) == ["large", None]
    blob = {"postgres": ("BYTEA", r"'\x00ff'"), "duckdb": ("BLOB", r"'\x00\xff'")}
    sql_type, literal = blob.get(database.kind, ("BLOB", "X'00ff'"))
    assert one_column(database, sql_type, [literal, "NULL"]).to_pylist() == [b"\0\xff", None]


@pytest.mark.parametrize("kind", ["postgres", "duck"])
def test_arrays_are_lists(request, kind):
    database = request.getfixturevalue(kind)
    numbers = one_column(database, "INT[]", ["ARRAY[1, NULL, 3]", "NULL", "ARRAY[]::INT[]"])
    assert numbers.type == pa.list_(pa.int32())
    assert numbers.to_pylist() == [[1, None, 3], None, []]
    words = one_column(database, "TEXT[]", ["ARRAY['NULL', NULL, '', 'a, {b}']"])
    assert words.to_pylist() == [["NULL", None, "", "a, {b}"]]
    uuid = "00000000-0000-0000-0000-00000000000a"
    assert one_column(database, "UUID[]", [f"ARRAY['{uuid}'::UUID]"]).to_pylist() == [[uuid]]


@pytest.mark.parametrize(
    ("kind", "sql_type", "literals", "wanted"),
    [
        ("postgres", "NUMERIC", ["1.50", "100", "'NaN'"], ["1.5", "100", "NaN"]),
        ("postgres", "NUMERIC(5, 1)", ["1", "'NaN'"], ["1.0", None]),
        ("postgres", "REAL", ["0.1", "'NaN'", "'-Infinity'"], ["0.1", "nan", "-inf"]),
        ("postgres", "DATE", ["'infinity'", "'-infinity'"], ["9999-12-31", "0001-01-01"]),
        (
            "postgres",
            "TIMESTAMPTZ",
            ["'2024-01-01 02:00+02'", "'infinity'"],
            ["2024-01-01 00:00:00.000000Z", "9999-12-31 00:00:00.000000Z"],
        ),
        ("postgres", "POINT", ["'(1,2)'"], ["(1,2)"]),
        ("mysql", "TINYINT(1)", ["0", "1", "5"], ["0", "1", "5"]),
        ("mysql", "BIT(1)", ["0", "1", "NULL"], ["false", "true", None]),
        ("mysql", "BIT(10)", ["513"], ["513"]),
        ("mysql", "INT(4) ZEROFILL", ["7"], ["7"]),
        ("mysql", "BIGINT UNSIGNED", [str(2**64 - 1)], [str(2**64 - 1)]),
        ("mysql", "DATE", ["'0000-00-00'", "'2024-00-00'"], [None, None]),
        ("mysql", "DATETIME", ["'2024-01-01 02:00'"], ["2024-01-01 02:00:00.000000"]),
        ("mysql", "VARCHAR(5) CHARACTER SET latin1", ["'é'"], ["é"]),
        ("mysql", "SET('a', 'b')", ["'b,a'"], ["a,b"]),
        ("sqlite", "INTEGER", ["1", "'n/a'", "2.5", "X'61'"], ["1", "n/a", "2.5", "a"]),
        ("sqlite", "", ["1", "2.5", "2.0"], ["1", "2.5", "2"]),
        ("sqlite", "", [str(2**60 + 1), "0.5"], [str(2**60 + 1), "0.5"]),
        ("sqlite", "TEXT", ["'a'", "X'ff'"], ["a", r"\xff"]),
        ("sqlite", "BOOLEAN", ["1", "2"], ["1", "2"]),
        ("sqlite", "DATE", ["'2024-01-01'", "'2024-02-30'"], ["2024-01-01", "2024-02-30"]),
        ("sqlite", "DECIMAL(4, 1)", ["1.25", "1"], ["1.25", "1"]),
        ("duck", "HUGEINT", [str(2**127 - 1)], [str(2**127 - 1)]),
        ("duck", "STRUCT(a INT)", ["{'a': 1}"], ["{'a': 1}"]),
        ("duck", "INTERVAL", ["'1 day'"], ["1 day"]),
    ],
)
def test_each_databases_own_oddities(request, kind, sql_type, literals, wanted):
    assert texts(request.getfixturevalue(kind), sql_type, literals) == wanted


def test_a_duckdb_array_of_fixed_size_is_a_list(duck):
    assert one_column(duck, "INT[2]", ["[1, 2]", "NULL"]).to_pylist() == [[1, 2], None]


def test_postgres_domains_and_nested_arrays(postgres):
    postgres.execute("CREATE DOMAIN day AS DATE")
    assert one_column(postgres, "day", ["'2024-01-02'"]).to_pylist() == [datetime.date(2024, 1, 2)]
    assert one_column(postgres, "INT[][]", ["'{{1,2},{3,4}}'"]).to_pylist() == [[1, 2, 3, 4]]


def test_an_unreadable_column_matters_only_when_it_is_asked_for(postgres):
    postgres.execute("CREATE TABLE things AS SELECT 1 AS id, DATE '0044-03-15 BC' AS ides")
    with postgres.open() as cursor:
        assert rows_of(cursor.read(["id"])) == [(1,)]
        with pytest.raises(InputError, match="'ides'"):
            list(cursor.read())


@pytest.mark.usefixtures("small_chunks")
def test_a_sqlite_column_that_changes_type_late_has_one_type(sqlite):
    sqlite.create("things", pa.table({"v": range(1000)}))
    sqlite.execute("INSERT INTO things VALUES ('many')")
    with sqlite.open() as cursor:
        assert rows_of(cursor) == [(str(n),) for n in [*range(1000), "many"]]


def test_sqlite_text_that_is_not_utf8_is_named_and_leaves_no_lock(sqlite):
    sqlite.execute(
        "CREATE TABLE things (id INTEGER PRIMARY KEY, word TEXT)",
        "INSERT INTO things VALUES (1, 'a'), (2, CAST(X'e9' AS TEXT)), (3, 'b')",
    )
    with sqlite.open() as cursor, pytest.raises(InputError) as raised:
        list(cursor)
    sqlite.execute("DELETE FROM things")
    raised.match("'word' .* not UTF-8")


def test_batches_of_long_values_are_bounded_in_bytes(database, monkeypatch):
    monkeypatch.setattr("streamclust.db.chunks.CHUNK_BYTES", 100_000)
    database.execute("CREATE TABLE things (id INT PRIMARY KEY, v TEXT)")
    database.insert("things", pa.table({"id": range(200), "v": [f"{n:5000}" for n in range(200)]}))
    with database.open() as cursor:
        sizes = [batch.data.nbytes for batch in cursor]
    assert sum(sizes) > 1_000_000
    assert max(sizes) < 250_000


@pytest.fixture
def bits_and_floats(mysql):
    mysql.execute(
        "CREATE TABLE things (id INT PRIMARY KEY, flag BIT(1), wide BIT(64), f FLOAT, KEY (f))",
        f"INSERT INTO things VALUES (1, 0, 49, 1234568), (2, 1, {2**64 - 1}, 1234567), "
        "(3, NULL, NULL, 0.1)",
    )
    return mysql


@pytest.mark.parametrize(
    "form",
    [
        "SELECT id, {} FROM things",
        "SELECT id, (SELECT {} FROM things u WHERE u.id = t.id) FROM things t",
        "SELECT id, IF(id > 0, {}, NULL) FROM things",
        "SELECT id, IFNULL({0}, {0}) FROM things",
        "SELECT id, CASE WHEN id > 0 THEN {} END FROM things",
        "SELECT id, MAX({}) FROM things GROUP BY id",
        "SELECT id, IFNULL({0}, {0}) FROM things UNION ALL SELECT id, {0} FROM things WHERE id < 0",
    ],
)
def test_mariadb_bits_and_floats_are_exact_wherever_they_come_from(bits_and_floats, form):
    columns = {
        "flag": [False, True, None],
        "wide": [49, 2**64 - 1, None],
        "f": pa.array([1234568, 1234567, 0.1], pa.float32()).to_pylist(),
    }
    for name, wanted in columns.items():
        query = form.format(name)
        bits_and_floats.execute(f"CREATE OR REPLACE VIEW shown (id, v) AS {query}")
        for source in ({"table": "shown"}, {"query": query}):
            with bits_and_floats.open(**source) as cursor:
                for key in ([], ["id"]):
                    assert sorted(rows_of(cursor.read(key=key))) == list(enumerate(wanted, 1))


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM things ORDER BY -id",
        "SELECT * FROM things ORDER BY id DESC LIMIT 3; -- all",
        "WITH t AS (SELECT * FROM things) SELECT * FROM t ORDER BY id DESC",
        "SELECT * FROM backwards",
        "SELECT * FROM things",
    ],
)
def test_a_mariadb_query_keeps_its_order_when_values_are_converted(bits_and_floats, query):
    bits_and_floats.execute("CREATE VIEW backwards AS SELECT * FROM things ORDER BY -id")
    wanted = [row[0] for row in bits_and_floats.execute(query)]
    with bits_and_floats.open(query=query) as cursor:
        assert [row[0] for row in rows_of(cursor.read(["id", "f"]))] == wanted
        if "ORDER" in query:
            cursor.restrict("id > 0")
            assert [row[0] for row in rows_of(cursor.read(["id"]))] == wanted


def test_a_model_from_before_keeps_its_six_digits_of_a_mariadb_float(bits_and_floats):
    source = Source(bits_and_floats.data, table="things")
    for settings, wanted in (({}, 1234570), (source_settings(source), 1234568)):
        with source._as_before(settings, None).cursor() as cursor:
            assert rows_of(cursor.read(["f"]))[0] == (wanted,)
