"""A pause while a source is being opened."""

import threading
import time
from contextlib import closing

import pyarrow as pa
import pytest
import sqlalchemy as sa

from streamclust.runtime.control import Control, Pause
from streamclust.runtime.resources import Resources
from streamclust.sources.database import sqlite as sqlite_source
from streamclust.sources.source import Source
from tests.sources.contract import rows_of

pytest_plugins = ["tests.databases"]


class PausingWhen(Control):
    def __init__(self, stuck):
        super().__init__()
        self.stuck = stuck

    @property
    def should_pause(self):
        return bool(self.stuck())


def pause(source, stuck):
    """Pause the opening once it is `stuck`. Returns the threads that it left running."""
    before = set(threading.enumerate())
    with pytest.raises(Pause), source._reading(Resources(), PausingWhen(stuck)):
        pass
    return set(threading.enumerate()) - before


def assert_end(threads):
    for thread in threads:
        thread.join(300)
        assert not thread.is_alive()


def test_the_scan_for_a_sqlite_tables_types_is_ended(sqlite, monkeypatch):
    sqlite.create("things", pa.table({"n": range(2000)}))
    query = "SELECT a.n + b.n + c.n + d.n AS n FROM things a, things b, things c, things d"
    checks, begun = sqlite_source._checks, []
    monkeypatch.setattr(sqlite_source, "_checks", lambda *given: begun.append(1) or checks(*given))
    assert_end(pause(Source(sqlite.data, query=query), lambda: begun))


def test_a_wait_for_a_locked_table_is_ended_on_the_server_too(server):
    def waiting():
        return [sql for _, sql in server.connections() if "things" in sql]

    server.create("things", pa.table({"n": [1]}))
    lock = {"postgres": "BEGIN; LOCK TABLE things", "mysql": "LOCK TABLES things WRITE"}
    with closing(server.connect()) as holder:
        holder.cursor().execute(lock[server.kind])
        assert_end(pause(Source(server.data, query="SELECT * FROM things"), waiting))
        deadline = time.monotonic() + 300
        while waiting():
            assert time.monotonic() < deadline
            time.sleep(0.01)


@pytest.mark.parametrize(
    ("data", "step"), [(__file__, "open_files"), ([["tea"]], "open_memory")], ids=["file", "list"]
)
def test_other_sources_are_left_to_open_and_then_closed(data, step, monkeypatch):
    class Slow:
        def __init__(self, *_, **__):
            begun.set()
            may_end.wait()

        schema = None

        def close(self):
            closed.set()

    begun, may_end, closed = (threading.Event() for _ in range(3))
    monkeypatch.setattr(f"streamclust.sources.source.{step}", Slow)
    threads = pause(Source(data), begun.is_set)
    may_end.set()
    assert_end(threads)
    assert closed.is_set()


def test_an_engine_in_memory_is_opened_where_its_tables_are():
    engine = sa.create_engine("sqlite://")
    with engine.begin() as connection:
        connection.execute(sa.text("CREATE TABLE things AS SELECT 1 AS id"))
    with Source(engine)._reading(Resources(), Control()) as cursor:
        assert rows_of(cursor) == [(1,)]


@pytest.mark.parametrize("start", ["file://", "file://localhost"])
@pytest.mark.parametrize("name", ["a b.csv", "a%20b.csv"])
def test_a_file_address_stands_for_its_path(tmp_path, start, name):
    (tmp_path / "a b.csv").write_text("colour,size\nred,S\n")
    with Source(f"{start}{tmp_path}/{name}").cursor() as cursor:
        assert [batch.data.to_pylist() for batch in cursor] == [[{"colour": "red", "size": "S"}]]
