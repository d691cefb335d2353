import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from streamclust.db.failures import StoppedError, TransientError
from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.resources import Resources
from streamclust.sinks.table import TableSink
from tests.databases import tuples
from tests.sinks.contract import Paused, labels, stream

pytest_plugins = ["tests.databases"]
pytestmark = pytest.mark.usefixtures("patient_writes")

KEY = ("row",)


def sink(data, name="labels", **options):
    return TableSink(getattr(data, "data", data), name, resources=Resources(), **options)


def held(database):
    return sorted(tuples(database.read("labels")))


def label_keys(source, target, key):
    """Give each distinct key of the table `things` a cluster of its own, as a job would."""
    with source.open("things") as cursor:
        schema = pa.schema(map(cursor.schema.field, key))
        read = [batch.data.cast(schema) for batch in cursor.read(key, key=key)]
    keys = pa.Table.from_batches(read, schema)
    table = keys.append_column("cluster", [np.arange(len(keys), dtype=np.int32)])
    sink(target).publish(table.to_reader(), tuple(key))


def declared(database, table):
    sql = {
        "sqlite": f"SELECT type FROM pragma_table_info('{table}')",
        "postgres": "SELECT format_type(atttypid, atttypmod) FROM pg_attribute "
        f"WHERE attrelid = '{table}'::regclass AND attnum > 0 ORDER BY attnum",
    }
    found = database.execute(sql.get(database.kind, f"DESCRIBE {table}"))
    return [row[0 if database.kind in sql else 1] for row in found]


def indexes(database):
    """The first column of each index on the labels."""
    sql = {
        "sqlite": "SELECT c.name FROM pragma_index_list('labels') i, pragma_index_info(i.name) c "
        "WHERE seqno = 0",
        "duckdb": "SELECT regexp_extract(expressions, '\\w+') FROM duckdb_indexes()",
        "postgres": "SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid "
        "AND attnum = indkey[0] WHERE indrelid = 'labels'::regclass",
        "mysql": "SELECT column_name FROM information_schema.statistics WHERE seq_in_index = 1 "
        "AND table_schema = DATABASE() AND table_name = 'labels'",
    }
    return sorted(name for (name,) in database.execute(sql[database.kind]))


@pytest.mark.parametrize("name", ["things", "THINGS", "{schema}.things", "recent"])
def test_what_others_made_is_never_replaced(database, name):
    database.create("things", labels(3))
    database.execute("CREATE VIEW recent AS SELECT * FROM things")
    theirs = sink(database, name.format(schema=database.schema))
    with pytest.raises(InputError, match="did not create it"):
        theirs.check()
    with pytest.raises(InputError, match="did not create it"):
        theirs.publish(stream(labels(9)), KEY)
    assert len(database.read("things")) == 3
    assert database.tables() == ["recent", "things"]


def test_a_table_made_during_the_write_is_not_replaced(database):
    if database.kind == "duckdb":  # nobody else can open the file meanwhile
        database.create("labels", labels(3))
    midway = lambda: database.kind == "duckdb" or database.create("labels", labels(3))  # noqa: E731
    with pytest.raises(InputError, match="did not create it"):
        sink(database).publish(stream(labels(9), midway), KEY)
    assert len(database.read("labels")) == 3
    assert database.tables() == ["labels"]


def test_the_source_is_not_replaced_even_if_it_holds_labels(database):
    sink(database).publish(stream(labels(3)), KEY)
    with pytest.raises(InputError, match="the table that is clustered"):
        sink(database, source_table=f"{database.schema}.LABELS").check()


def test_labels_beside_the_only_table_do_not_hide_it(database):
    database.create("things", labels(3))
    sink(database, f"{database.schema}.labels").publish(stream(labels(9)), KEY)
    with database.open() as cursor:
        assert cursor.table.name == "things"


def test_a_mistyped_schema_is_named(database):
    with pytest.raises(InputError, match=f"no schema .*Did you mean '{database.schema}'"):
        sink(database, f"{database.schema}x.labels").check()


def test_views_and_indexes_survive_also_when_a_column_is_added(database):
    sink(database).publish(stream(labels(3)), KEY)
    database.execute(
        'CREATE VIEW sizes AS SELECT count("row") AS n, max("cluster") AS top FROM labels',
        'CREATE INDEX by_cluster ON labels ("cluster")',
    )
    for table in (labels(4), labels(5).append_column("score", [[0.5] * 5]), labels(2)):
        sink(database).publish(stream(table), KEY)
        assert database.execute("SELECT * FROM sizes") == [(len(table), len(table) - 2)]
        assert held(database) == tuples(table)
        assert indexes(database) == ["cluster", "row"]


def test_the_key_may_change(database):
    sink(database).publish(stream(labels(3)), KEY)
    table = pa.table({"name": ["a", "b"], "cluster": labels(2)["cluster"]})
    sink(database).publish(stream(table), ("name",))
    assert held(database) == tuples(table)
    assert indexes(database) == ["name"]


def test_a_view_on_a_column_that_would_go_is_named(postgres):
    sink(postgres).publish(stream(labels(3)), KEY)
    postgres.execute("CREATE VIEW recent AS SELECT * FROM labels")
    with pytest.raises(InputError, match="view recent"):
        sink(postgres).publish(stream(labels(5).rename_columns(["id", "cluster"])), ("id",))
    assert held(postgres) == tuples(labels(3))


def test_grants_survive_and_a_reader_cannot_publish(server):
    sink(server).publish(stream(labels(3)), KEY)
    user = server.account("word")
    server.execute(f"GRANT SELECT ON labels TO {user}")
    sink(server).publish(stream(labels(5)), KEY)
    reader = server.url_for(user, "word")
    for name in ("labels", "more"):
        with pytest.raises(InputError, match=r"denied|account"):
            sink(reader, name).check()
    with server.open("labels", data=reader) as cursor:
        assert sum(len(batch.data) for batch in cursor) == 5


def test_the_output_has_a_password_of_its_own(mysql, monkeypatch):
    user = mysql.account("other")
    mysql.execute(f"GRANT CREATE, DROP, ALTER, INSERT ON {mysql.schema}.* TO {user}")
    monkeypatch.setenv("STREAMCLUST_PASSWORD", "source")
    monkeypatch.setenv("STREAMCLUST_OUTPUT_PASSWORD", "other")
    sink(mysql.url_for(user)).publish(stream(labels(3)), KEY)
    assert held(mysql) == tuples(labels(3))


def test_keys_keep_their_types_and_join_back(database):
    if database.kind == "postgres":
        database.execute("CREATE TYPE size AS ENUM ('s', 'm')")
    enum = {"postgres": "size", "sqlite": "TEXT"}.get(database.kind, "ENUM('s', 'm')")
    blob = "BYTEA" if database.kind == "postgres" else "BLOB"
    columns = {
        "UUID": "'00000000-0000-1000-8000-00000000000a'",
        "DATE": "'2024-02-29'",
        "TIMESTAMP(3)": "'2024-02-29 01:02:03.5'",
        "TIME": "'01:02:03'",
        "DECIMAL(6, 2)": "1.5",
        "SMALLINT": "7",
        "CHAR(4)": "'ab'",
        "VARCHAR(12)": "'007'",
        "BOOLEAN": "true",
        enum: "'m'",
        blob: "'abc'" if database.kind != "sqlite" else "X'00'",
    }
    key = [f"k{i}" for i in range(len(columns))]
    parts = ", ".join(f"{name} {sql_type}" for name, sql_type in zip(key, columns, strict=True))
    database.execute(
        f"CREATE TABLE things ({parts})",
        f"INSERT INTO things VALUES ({', '.join(columns.values())})",
    )
    label_keys(database, database, key)
    assert declared(database, "labels")[:-1] == declared(database, "things")
    assert database.execute('SELECT "cluster" FROM things NATURAL JOIN labels') == [(0,)]
    assert indexes(database) == ["k0"]


def test_keys_from_another_database_are_mapped(postgres, database):
    postgres.execute(
        "CREATE TABLE things AS SELECT 5::int2 AS n, 'é'::name AS word, DATE '2024-02-29' AS day"
    )
    label_keys(postgres, database, ["n", "word", "day"])
    wanted = "n = 5 AND word = 'é' AND day = '2024-02-29'"
    assert database.execute(f"SELECT count(*) FROM labels WHERE {wanted}") == [(1,)]


@pytest.mark.parametrize(
    "sql_type",
    ["VARCHAR(9)", "TEXT", "VARCHAR(9) CHARACTER SET latin1", "VARCHAR(9) COLLATE utf8mb4_bin"],
)
def test_keys_that_mariadb_calls_equal_stay_apart(mysql, sql_type):
    keys = ["a", "A", "a ", "á"]
    mysql.execute(f"CREATE TABLE things (k {sql_type})")
    mysql.insert("things", pa.table({"k": keys}))
    label_keys(mysql, mysql, ["k"])
    assert sorted(key for key, _ in held(mysql)) == sorted(keys)
    joined = mysql.execute("SELECT t.k, l.k FROM things t JOIN labels l ON t.k = l.k")
    assert {(key, key) for key in keys} <= set(joined)
    assert len(joined) == (6 if "_bin" in sql_type else 4)


def test_long_and_awkward_keys_from_a_file(database):
    keys = ["a", "A", "a ", "", "\\.", "%s", "x" * 900 + "1", "x" * 900 + "2"]
    table = pa.table({"k": pa.array(keys).dictionary_encode(), "cluster": labels(8)["cluster"]})
    sink(database).publish(stream(table), ("k",))
    assert held(database) == sorted(tuples(table))
    assert indexes(database) == ["k"]


@pytest.mark.parametrize("keys", [pa.array([[1]]), pa.array([1], pa.timestamp("ns"))], ids=str)
def test_keys_that_no_table_can_hold_are_refused(sqlite, keys):
    with pytest.raises(InputError, match=r"'k'.*Parquet"):
        sink(sqlite).publish(pa.table({"k": keys, "cluster": [0]}).to_reader(), ("k",))


@pytest.mark.parametrize("name", ["new.sqlite", "new.duckdb"])
def test_a_new_file_appears_only_with_its_labels(tmp_path, name):
    def pause():
        raise Paused

    with pytest.raises(InputError, match="no folder"):
        sink(tmp_path / "missing" / name).check()
    new = sink(tmp_path / name)
    new.check()
    with pytest.raises(Paused):
        new.publish(stream(labels(9), pause), KEY)
    assert not list(tmp_path.iterdir())
    new.publish(stream(labels(9)), KEY)
    assert list(tmp_path.iterdir()) == [tmp_path / name]


@pytest.mark.parametrize("form", ["{}", "sqlite:///{}", "duckdb:///{}"])
def test_a_file_that_is_no_database_is_left_alone(tmp_path, form):
    path = tmp_path / "notes.db"
    path.write_text("mine")
    with pytest.raises(InputError, match="is not a"):
        sink(form.format(path)).publish(stream(labels(3)), KEY)
    assert path.read_text() == "mine"


KILLED = """
import os, sys, pyarrow as pa
from streamclust.runtime.resources import Resources
from streamclust.sinks.table import TableSink

batch = pa.record_batch({"row": range(70_000), "cluster": [0] * 70_000})
def batches():
    yield batch
    os.kill(os.getpid(), 9)
labels = pa.RecordBatchReader.from_batches(batch.schema, batches())
TableSink(sys.argv[1], "labels", resources=Resources()).publish(labels, ("row",))
"""


def test_the_next_run_cleans_up_after_a_killed_one(database):
    sink(database).publish(stream(labels(3)), KEY)
    assert subprocess.run([sys.executable, "-c", KILLED, database.data]).returncode == -9
    assert held(database) == tuples(labels(3))
    sink(database).publish(stream(labels(5)), KEY)
    assert database.tables() == ["labels"]


def test_sqlite_is_read_after_a_writer_was_killed(sqlite):
    sqlite.create("things", labels(3))
    code = (
        "import os, sqlite3, sys; c = sqlite3.connect(sys.argv[1]); "
        "c.executescript('PRAGMA cache_size = 1; BEGIN; CREATE TABLE big AS "
        "SELECT zeroblob(999999) FROM things'); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", code, sqlite.data]).returncode == -9
    with sqlite.open() as cursor:
        assert sum(len(batch.data) for batch in cursor) == 3


@pytest.mark.parametrize("how", ["cut", "interrupt", "timeout"])
def test_a_write_that_ends_early_leaves_the_old_labels(server, how, monkeypatch):
    sink(server).publish(stream(labels(3)), KEY)
    writing = sink(server)
    with (
        monkeypatch.context() as patch,
        ThreadPoolExecutor(1) as thread,
        closing(server.connect()) as reader,
    ):
        if how == "timeout":
            patch.setattr("streamclust.sinks.table.writer.LOCK_SECONDS", 1)
        # An open reader keeps the writer waiting at its last step.
        reader.cursor().execute("BEGIN")
        reader.cursor().execute("SELECT * FROM labels")
        done = thread.submit(writing.publish, stream(labels(9)), KEY)
        while how != "timeout" and not done.done():
            for number, sql in server.connections():
                if sql.startswith(("LOCK", "RENAME")):
                    server.end_connection(number) if how == "cut" else writing.interrupt()
            time.sleep(0.02)
        with pytest.raises(StreamclustError) as raised:
            done.result()
    assert isinstance(raised.value, StoppedError) if how == "interrupt" else raised.value.transient
    assert held(server) == tuples(labels(3))
    writing.publish(stream(labels(9)), KEY)
    assert held(server) == tuples(labels(9))
    assert server.tables() == ["labels"]


def test_a_cut_with_much_left_to_load_is_one_error_and_nothing_more(server, monkeypatch, caplog):
    sink(server).publish(stream(labels(3)), KEY)
    server.cut_at_call(monkeypatch, server.loading_step, 2)
    many = pa.table({"row": np.arange(1_000_000), "cluster": np.zeros(1_000_000, np.int32)})
    with pytest.raises(TransientError, match="Could not write"):
        sink(server).publish(many.to_reader(), KEY)
    assert not caplog.records
    assert held(server) == tuples(labels(3))


def test_loaded_batches_are_let_go(duck):
    def batches():
        for start in range(0, 20 << 16, 1 << 16):
            in_use.append(pa.total_allocated_bytes())
            rows = pc.add(np.arange(1 << 16), start)
            yield pa.record_batch([rows, pc.bit_wise_and(rows, 7)], schema=schema)

    in_use, schema = [], pa.schema({"row": pa.int64(), "cluster": pa.int64()})
    sink(duck).publish(pa.RecordBatchReader.from_batches(schema, batches()), KEY)
    assert max(in_use) - in_use[0] < 5 << 20  # a batch has 1 MiB


def test_an_index_that_does_not_fit_is_left_out_with_a_warning(duck, monkeypatch, caplog):
    execute = duckdb.DuckDBPyConnection.execute

    def starved(connection, sql, *parameters):
        if sql.startswith("CREATE INDEX"):
            raise duckdb.OutOfMemoryException("Out of Memory Error")
        return execute(connection, sql, *parameters)

    monkeypatch.setattr(duckdb.DuckDBPyConnection, "execute", starved)
    sink(duck).publish(stream(labels(9)), KEY)
    assert "lack an index: it needs more --memory" in caplog.text
    assert held(duck) == tuples(labels(9))
    assert indexes(duck) == []


def test_a_name_may_hold_quotes_and_dots(database):
    sink(database, '"say ""a.b"""').publish(stream(labels(3)), KEY)
    assert len(database.read('say "a.b"')) == 3


def test_an_older_snapshot_never_sees_an_empty_table(postgres):
    sink(postgres).publish(stream(labels(3)), KEY)
    with postgres.connect() as reader:
        reader.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1")
        sink(postgres).publish(stream(labels(9)), KEY)
        assert reader.execute("SELECT count(*) FROM labels").fetchone() == (9,)
