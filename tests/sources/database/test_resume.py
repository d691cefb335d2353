import json
import os
import random
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, product

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamclust.db.address import Address
from streamclust.db.failures import StoppedError, TransientError
from streamclust.db.server import Server
from streamclust.errors import StreamclustError
from streamclust.runtime.resources import Resources
from streamclust.sources.database.boundaries import whole_runs
from streamclust.sources.database.generic import GenericCursor
from tests.sources.contract import rows_of

pytest_plugins = ["tests.databases"]
pytestmark = pytest.mark.usefixtures("small_chunks")

TWINS = ["a", "A", "a ", "á", "b", "B", "b\t", "", "it's", "c\\", "ß", "s", "🙂", "🙃", None]
UUIDS = [f"'{n}0000000-0000-1000-8000-00000000000{9 - n}'" for n in range(6)]


def generic(database, table):
    return GenericCursor(Server(Address.of(database.data), "NONE"), table, None, Resources())


def fill(database, sql_type, literals, *, indexed=True):
    """Lines in no order, each with one of the keys."""
    rng = random.Random(0)
    rows = ", ".join(f"({rng.choice(literals)}, {n % 2}, {n})" for n in range(450))
    database.execute(
        f"CREATE TABLE things (k {sql_type}, half INT, n INT)",
        f"INSERT INTO things VALUES {rows}",
        *["CREATE INDEX by_key ON things (k)"] * indexed,
    )


def assert_resumes(cursor, key):
    batches = list(cursor.read(["n", *key], key=key))
    numbers = [[row[0] for row in rows_of([batch])] for batch in batches]
    assert sorted(n for each in numbers for n in each) == list(range(450))
    stops = [at for at, batch in enumerate(batches) if batch.position is not None]
    assert len(stops) >= 2
    assert stops[-1] == len(batches) - 1
    for at in stops:
        position = json.loads(json.dumps(batches[at].position))
        rest = rows_of(cursor.read(["n", *key], key=key, position=position))
        assert sorted(row[0] for row in rest) == sorted(
            n for each in numbers[at + 1 :] for n in each
        )
    return batches


def literal(database, text):
    if text is None:
        return "NULL"
    text = text.replace("'", "''")
    return "'" + (text.replace("\\", "\\\\") if database.kind == "mysql" else text) + "'"


@pytest.mark.parametrize("indexed", [False, True])
def test_keys_that_a_collation_equates(database, indexed):
    if database.kind == "postgres":
        database.execute(
            "CREATE COLLATION nocase "
            "(provider = icu, locale = 'und-u-ks-level1', deterministic = false)"
        )
    sql_type = "VARCHAR(9)" if database.kind == "mysql" else "TEXT COLLATE nocase"
    literals = [literal(database, text) for text in TWINS]
    fill(database, sql_type, literals, indexed=indexed and database.kind != "duckdb")
    with database.open() as cursor:
        assert_resumes(cursor, ["k", "half"])
        keys = [key for _, key in rows_of(assert_resumes(cursor, ["k"]))]
    assert set(keys) == set(TWINS)
    in_byte_order = keys == sorted(keys, key=lambda key: (key is not None, (key or "").encode()))
    assert in_byte_order == (database.kind != "mysql" or not indexed)
    changes = sum(one != other for one, other in pairwise(keys))
    assert changes == len(TWINS) - 1


def test_the_generic_path_under_a_collation_that_equates_keys(mysql):
    fill(mysql, "VARCHAR(9)", [literal(mysql, text) for text in TWINS])
    assert_resumes(generic(mysql, "things"), ["k"])


@pytest.mark.parametrize(
    ("sql_type", "literals"),
    [
        ("DATE", [f"'2024-0{n}-1{n}'" for n in range(1, 7)]),
        ("TIMESTAMP(6)", [f"'2024-01-01 00:00:00.00000{n}'" for n in range(6)]),
        ("DECIMAL(30, 2)", ["-1.5", "0", "9", "10", "1" * 25 + ".01", "1" * 25 + ".02"]),
        ("FLOAT4", ["0.1", "0e0", "-0e0", "1.0000001", "1.0000002", "1e30", "NULL"]),
        ("UUID", UUIDS),
        ("BOOLEAN", ["true", "false", "NULL"]),
        ("CHAR(4)", ["'a'", "'a\t'", "'B'", "'c'", "''"]),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_keys_of_every_type(database, sql_type, literals):
    fill(database, sql_type, literals)
    with database.open() as cursor:
        assert_resumes(cursor, ["k", "half"])


@pytest.mark.parametrize(
    ("kind", "sql_type", "literals"),
    [
        ("mysql", "ENUM('z', 'm', 'a', 'q')", ["'z'", "'m'", "'a'", "'q'"]),
        ("mysql", "VARBINARY(4)", ["X'00'", "X'0000'", "X'ff'", "X''", "X'20'"]),
        ("mysql", "VARCHAR(4) CHARACTER SET latin1", ["'é'", "'e'", "'E'", "'z'", "'€'", "'ö'"]),
        (
            "mysql",
            "VARCHAR(4) COLLATE utf8mb4_unicode_ci",
            ["'ß'", "'ss'", "'a\xa0'", "'a'", "'z'"],
        ),
        ("mysql", "BIT(9)", ["0", "1", "256", "300"]),
        ("postgres", "NUMERIC", ["1", "1.0", "1.00", "2", "10", "'NaN'"]),
        ("postgres", "INTERVAL", ["'1 day'", "'24 hours'", "'2 days'", "'1 hour'"]),
        ("postgres", "BYTEA", [r"'\x00'", r"'\x5c'", r"'\xff'", "''"]),
        ("duck", "ENUM('z', 'm', 'a', 'q')", ["'z'", "'m'", "'a'", "'q'"]),
        ("duck", "BLOB", [r"'\x00'", r"'\x5c'", r"'\xff'", "''"]),
        ("duck", "HUGEINT", [str(2**100 + n) for n in range(5)]),
        ("sqlite", "", ["7", "7.0", "'7'", "X'37'", "0.1", "10", "'a' || char(0) || 'b'"]),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_keys_of_each_databases_own_types(request, kind, sql_type, literals):
    database = request.getfixturevalue(kind)
    fill(database, sql_type, literals)
    with database.open() as cursor:
        assert_resumes(cursor, ["k"])


def test_a_read_keeps_its_order_when_an_index_appears(mysql):
    fill(mysql, "VARCHAR(9)", ["'B'", "'Z'", "'a'", "'c'"], indexed=False)
    with mysql.open() as cursor:
        first, *rest = cursor.read(key=["k"])
    mysql.execute("CREATE INDEX by_key ON things (k)")
    with mysql.open() as cursor:
        assert sorted(rows_of(cursor.read(key=["k"], position=first.position))) == sorted(
            rows_of(rest)
        )


def test_the_last_position_gives_the_rows_added_since(database):
    database.create("things", pa.table({"id": [None, 2, 1]}))
    with database.open() as cursor:
        assert cursor.appends(["id"])
        *_, last = cursor.read(key=["id"])
    database.insert("things", pa.table({"id": [4, 0, 3]}))
    with database.open() as cursor:
        assert rows_of(cursor.read(key=["id"], position=last.position)) == [(3,), (4,)]


@pytest.mark.parametrize("kind", ["sqlite", "duck"])
def test_a_file_with_no_key_goes_by_row_number_while_it_is_unchanged(request, kind):
    database = request.getfixturevalue(kind)
    database.create("things", pa.table({"n": range(449, -1, -1)}))
    os.utime(database.data, (0, 0))  # or both writes could fall within one tick of the clock
    with database.open() as cursor:
        assert rows_of(assert_resumes(cursor, [])) == [(n,) for n in range(449, -1, -1)]
        before = cursor.fingerprint()
    database.execute("DELETE FROM things WHERE n > 400", "VACUUM")
    with database.open() as cursor:
        assert cursor.fingerprint() != before
        cursor.keyed = True
        assert cursor.fingerprint() is None


@given(st.lists(st.integers(0, 9), max_size=60).map(sorted), st.integers(1, 9))
def test_a_stream_is_cut_only_between_keys(tmp_path, monkeypatch, keys, size):
    monkeypatch.setattr("streamclust.runtime.spill._MOST_IN_MEMORY", 40)
    monkeypatch.setattr("streamclust.db.chunks.CHUNK_BYTES", 20)
    table = pa.table({"key": keys, "n": range(len(keys))})
    seen = []
    for batch, after in whole_runs(table.to_batches(size) if keys else [], [0], [0], tmp_path):
        seen += batch["n"].to_pylist()
        assert after is None or [n for n, key in enumerate(keys) if [key] <= after] == seen
    assert seen == list(range(len(keys)))
    assert not list(tmp_path.iterdir())


def lines(server, rows=12_000):
    """More bytes than the sockets hold, so that a cut connection is noticed in mid-read."""
    numbers = {"postgres": f"generate_series(1, {rows}) seq", "mysql": f"seq_1_to_{rows}"}
    server.execute(
        "CREATE TABLE things AS SELECT seq AS n, seq * 7 % 37 AS basket "
        f"FROM {numbers[server.kind]}",
        "CREATE VIEW padded AS SELECT n, basket, repeat('x', 2000) AS padding FROM things",
    )
    return list(range(1, rows + 1))


@pytest.mark.usefixtures("narrow_sockets")
@pytest.mark.parametrize(
    ("kind", "path"),
    [*product(["postgres", "mysql"], ["keyed", "no key"]), ("postgres", "generic")],
)
def test_a_cut_connection_loses_and_doubles_nothing(request, kind, path, caplog):
    server = request.getfixturevalue(kind)
    wanted, found = lines(server), []
    cursor = generic(server, "padded") if path == "generic" else server.open("padded")
    for at, batch in enumerate(cursor.read(key=[] if path == "no key" else ["basket"])):
        found += batch.data["n"].to_pylist()
        if at in (1, 6):
            server.cut()
    assert "Trying again" in caplog.text
    assert sorted(found) == wanted


@pytest.mark.usefixtures("narrow_sockets")
def test_with_no_key_a_table_that_changed_during_a_retry_is_not_mixed(server):
    lines(server)
    batches = server.open("padded").read()
    next(batches)
    server.cut()
    server.execute("DELETE FROM things WHERE n = 1")
    with pytest.raises(StreamclustError, match="another order"):
        list(batches)


def assert_stops_at_once(cursor, batches, begun):
    with ThreadPoolExecutor(1) as thread:
        reading = thread.submit(list, batches)
        while not (begun() or reading.done()):
            time.sleep(0.02)
        cursor.interrupt()
        with pytest.raises(StoppedError):
            reading.result()


def test_an_interrupt_ends_a_sort_that_would_take_hours(database):
    database.create("things", pa.table({"n": range(2000)}))
    heavy = "SELECT CAST(max(a.n + b.n + c.n + d.n) AS CHAR(9)) AS k "
    heavy += "FROM things a, things b, things c, things d"
    database.execute(f"CREATE VIEW heavy AS {heavy}")
    on_server = hasattr(database, "connections")

    def running():
        return [sql for _, sql in database.connections() if "heavy" in sql and " AS c0" in sql]

    start = time.monotonic()
    if database.kind == "sqlite":
        # Opening scans a SQLite source, so the work is put in only afterwards.
        database.execute("DROP VIEW heavy", "CREATE VIEW heavy AS SELECT 'a' AS k")
    with database.open("heavy") as cursor:
        if database.kind == "sqlite":
            database.execute("DROP VIEW heavy", f"CREATE VIEW heavy AS {heavy}")
        begun = running if on_server else lambda: time.monotonic() > start + 0.5
        assert_stops_at_once(cursor, cursor.read(key=["k"]), begun)
    while on_server and running():
        assert time.monotonic() < start + 300
        time.sleep(0.02)


def test_retries_end_and_an_interrupt_ends_their_wait(sqlite, monkeypatch, caplog):
    sqlite.create("things", pa.table({"n": [1]}))
    monkeypatch.setattr("streamclust.db.sqlite._BUSY_SECONDS", 0)
    with sqlite.open() as cursor:
        writer = sqlite.connect()
        writer.execute("BEGIN EXCLUSIVE")
        with pytest.raises(TransientError, match="locked"):
            list(cursor)
        caplog.clear()
        monkeypatch.setattr("streamclust.sources.database.cursor.BACK_OFF", (3600,))
        assert_stops_at_once(cursor, cursor.read(), lambda: caplog.text)
        writer.close()


def test_leaving_a_read_does_not_drain_it(server):
    server.create("things", pa.table({"n": range(2000)}))
    with server.open(query="SELECT a.n FROM things a, things b, things c") as cursor:
        batches = cursor.read()
        assert len(next(batches).data)
        batches.close()
