"""Servers and accounts that allow less: the write works all the same, or fails before the fit."""

import logging
import secrets
import socket
import threading
from contextlib import closing, suppress

import duckdb
import pyarrow as pa
import pytest
import sqlalchemy as sa

import streamclust as sc
from streamclust.db.address import Address
from streamclust.db.server import Server
from streamclust.errors import InputError
from streamclust.runtime.resources import Resources
from streamclust.sinks.table import TableSink
from streamclust.sinks.table.generic import GenericWriter
from tests.databases import GenericSink, tuples
from tests.sinks.contract import labels, stream

pytest_plugins = ["tests.databases"]


def write(data, table, kind=TableSink, job="ours", **options):
    """As a command does. Returns the warnings."""
    sink = kind(data, "labels", resources=Resources(), job=job, **options)
    key = tuple(table.column_names[:1])
    sink.check()
    sink.rehearse(table.schema, key)
    sink.publish(stream(table), key)
    return sink.warnings


def keyed(keys):
    return pa.table({"k": keys, "cluster": labels(len(keys))["cluster"]})


def assert_holds(database, table):
    found = database.read("labels")
    assert found.column_names == table.column_names
    assert sorted(tuples(found)) == sorted(tuples(table))


def fit(data, folder, output=None, **source):
    source = sc.Source(data, table="things", **source)
    return sc.Job(folder, source, sc.Clope(1.5), output_table="labels", output_url=output).run()


@pytest.mark.parametrize("sql_type", ["VARCHAR(700)", "TEXT", "VARCHAR(9) COLLATE utf8mb4_bin"])
def test_a_mariadb_that_requires_primary_keys_takes_any_key(strict_mysql, sql_type, tmp_path):
    strict_mysql.execute(
        f"CREATE TABLE things (id INT PRIMARY KEY, k {sql_type}, colour TEXT)",
        "INSERT INTO things VALUES (1, 'a', 'red'), (2, 'a ', 'red'), (3, 'A', 'blue')",
    )
    fit(strict_mysql.data, tmp_path, key="k", columns="colour")
    assert sorted(strict_mysql.read("labels")["k"].to_pylist()) == ["A", "a", "a "]
    assert strict_mysql.read("labels").column_names == ["k", "cluster"]


def test_its_hidden_key_also_comes_late_and_is_nobodys_addition(strict_mysql):
    long = keyed(["a", "b", "x" * 900 + "1", "x" * 900 + "2"])
    write(strict_mysql.data, long)
    strict_mysql.execute('CREATE INDEX by_cluster ON labels ("cluster")')
    for table in (long, keyed(["a", "b"])):
        assert write(strict_mysql.data, table, guard=True) == []
        assert_holds(strict_mysql, table)
    strict_mysql.execute("DROP INDEX by_cluster ON labels")


def postgres_indexes(postgres):
    mine = f"schemaname = '{postgres.schema}' AND tablename = 'labels'"
    return [sql for (sql,) in postgres.execute(f"SELECT indexdef FROM pg_indexes WHERE {mine}")]


def test_a_postgres_owner_without_create_keeps_the_index_that_it_cannot_make(postgres):
    write(postgres.data, labels(3))
    user, before = postgres.account("word"), postgres_indexes(postgres)
    postgres.execute(f"ALTER TABLE labels OWNER TO {user}")
    url = postgres.url_for(user, "word")
    for table in (labels(5), labels(2).append_column("name", [["a", "b"]])):
        assert write(url, table, guard=True) == []
        assert_holds(postgres, table)
        assert postgres_indexes(postgres) == before
    [warning] = write(url, keyed(["a"]))
    assert "lack an index: permission denied for schema" in warning
    assert_holds(postgres, keyed(["a"]))


def test_postgres_keys_too_long_for_a_btree_get_a_hash_index(postgres):
    table = keyed(["a", secrets.token_hex(3000)])
    for _ in range(2):
        assert write(postgres.data, table, guard=True) == []
    assert_holds(postgres, table)
    [index] = postgres_indexes(postgres)
    assert "USING hash (k)" in index


def things(database):
    database.create("things", pa.table({"id": [1, 2, 3], "colour": ["red", "red", "blue"]}))


@pytest.mark.parametrize(
    ("obstacle", "cause"),
    [
        ("CREATE VIEW recent AS SELECT * FROM labels", "view recent"),
        ("CREATE TABLE notes (n BIGINT REFERENCES labels)", "table notes"),
    ],
)
def test_what_would_stop_the_write_stops_a_fit_and_a_prediction_first(
    postgres, tmp_path, caplog, monkeypatch, obstacle, cause
):
    things(postgres)
    write(postgres.data, labels(3), job=None)
    postgres.execute(obstacle)
    source = sc.Source(postgres.data, table="things", key="id")
    model = sc.cluster(source, sc.Clope(1.5)).model
    with caplog.at_level(logging.INFO, "streamclust"), pytest.raises(InputError, match=cause):
        fit(postgres.data, tmp_path, key="id")
    assert "Read 3 rows" not in caplog.text
    monkeypatch.delattr("streamclust.engine.predict._spilled")
    with pytest.raises(InputError, match=cause):
        model.write_predictions(source, output_table="labels")
    assert_holds(postgres, labels(3))


def test_a_reader_at_the_start_does_not_stop_the_fit(postgres):
    write(postgres.data, labels(3))
    with postgres.connect() as reader:
        reader.execute("BEGIN; TABLE labels")
        sink = TableSink(postgres.data, "labels", resources=Resources(), job="ours")
        sink.rehearse(labels(0).schema, ("row",))
        assert len(reader.execute("TABLE labels").fetchall()) == 3


def test_guard_names_an_index_on_a_former_key_before_the_fit(database):
    write(database.data, labels(3))
    database.execute('CREATE INDEX by_both ON labels ("cluster", "row")')
    sink = TableSink(database.data, "labels", resources=Resources(), job="ours", guard=True)
    with pytest.raises(InputError, match="index 'by_both'"):
        sink.rehearse(keyed(["a"]).schema, ("k",))
    assert_holds(database, labels(3))
    assert database.tables() == ["labels"]


@pytest.mark.parametrize("right", ["INSERT", "DELETE"])
def test_the_generic_path_tries_each_right(server, right):
    write(server.data, labels(3), GenericSink)
    user = server.account("word")
    server.execute(f"GRANT SELECT, {right} ON labels TO {user}")
    sink = GenericSink(server.url_for(user, "word"), "labels", resources=Resources(), job="ours")
    with pytest.raises(InputError, match="denied"):
        sink.rehearse(labels(0).schema, ("row",))


def test_the_generic_path_never_cuts_a_key_or_drops_somebodys_column(postgres):
    write(postgres.data, keyed(["x" * 300]), GenericSink)
    with pytest.raises(InputError, match="holds 300 characters, and a key has 301"):
        write(postgres.data, keyed(["x" * 301]), GenericSink)
    postgres.execute("ALTER TABLE labels ADD COLUMN name TEXT DEFAULT 'mine'")
    with pytest.raises(InputError, match="has the columns"):
        write(postgres.data, keyed(["a"]), GenericSink)
    assert tuples(postgres.read("labels")) == [("x" * 300, -1, "mine")]


class EngineSink(TableSink):
    def _choose_writer(self, address):
        engine = self._data
        address = Address("other", "the warehouse", url=engine.url, engine=engine)
        return GenericWriter(Server(address, "STREAMCLUST_PASSWORD"), self._request)


@pytest.mark.parametrize("how", ["refused", "ignored", "not implemented"])
@pytest.mark.parametrize("kind", ["postgres", "mysql", "sqlite"])
def test_a_server_without_indexes_has_another_mark(request, kind, how):
    database = request.getfixturevalue(kind)
    url = f"sqlite:///{database.data}" if kind == "sqlite" else database.data
    url = url.replace("postgresql:", "postgresql+psycopg:")
    engine = sa.create_engine(url, poolclass=sa.NullPool)

    @sa.event.listens_for(engine, "before_cursor_execute", retval=True)
    def without_indexes(connection, cursor, statement, parameters, *_):
        if statement.startswith("CREATE INDEX"):
            if how == "not implemented":
                raise NotImplementedError
            statement = "SELECT 1" if how == "ignored" else "CREATE NOTHING"
        return statement, parameters

    for table in (labels(3), labels(2).append_column("name", [["a", "b"]]), labels(4)):
        assert write(engine, table, EngineSink, guard=True) == []
        assert_holds(database, table)
    if kind != "sqlite":
        assert "another job (ours)" in write(engine, labels(3), EngineSink, job="theirs")[0]
    database.execute("DROP TABLE labels")
    database.create("labels", labels(3))
    with pytest.raises(InputError, match="did not create it"):
        write(engine, labels(1), EngineSink)


@pytest.fixture
def without_copy(postgres):
    """The URL of the same database, behind a relay that makes each COPY a syntax error."""

    def relay(source, sink):
        with suppress(OSError), source:
            while data := source.recv(1 << 16):
                sink.sendall(data.replace(b"COPY ", b"C0PY "))
            sink.shutdown(socket.SHUT_RDWR)

    def serve():
        with suppress(OSError):
            while client := listener.accept()[0]:
                server = socket.create_connection((url.host, url.port or 5432))
                for ends in ((client, server), (server, client)):
                    threading.Thread(target=relay, args=ends, daemon=True).start()

    url = postgres.url.update_query_dict({"sslmode": "disable"})
    with closing(socket.create_server(("127.0.0.1", 0))) as listener:
        threading.Thread(target=serve, daemon=True).start()
        near = url.set(host="127.0.0.1", port=listener.getsockname()[1])
        yield near.render_as_string(hide_password=False)
        listener.shutdown(socket.SHUT_RDWR)


def test_a_server_without_copy_is_read_and_written_all_the_same(postgres, without_copy, tmp_path):
    things(postgres)
    fit(without_copy, tmp_path, key="id")
    assert sorted(tuples(postgres.read("labels"))) == [(1, 0), (2, 0), (3, 1)]


def test_a_new_duckdb_file_has_the_format_of_1x(tmp_path):
    path = tmp_path / "new.duckdb"
    for _ in range(2):
        write(path, keyed(["a", "b"]))
        # The number after the magic bytes. DuckDB 1.0 and 1.1 read this one alone.
        assert path.read_bytes()[8:20] == b"DUCK" + (64).to_bytes(8, "little")
    with duckdb.connect(path) as connection:
        assert connection.sql("SELECT count(*) FROM labels").fetchall() == [(2,)]
