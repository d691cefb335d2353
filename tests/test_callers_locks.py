"""A program that has a file locked still has it locked after calling streamclust."""

import ctypes
import fcntl
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import sqlalchemy as sa

from streamclust import Clope, InputError, Job, Model, Source, StreamclustError
from streamclust.db.failures import StoppedError
from streamclust.db.sqlite import connect
from streamclust.runtime import locks
from streamclust.runtime.resources import Resources
from streamclust.sinks.table import TableSink
from streamclust.sources.database import open_database
from tests.sinks.contract import labels, stream

ROWS = pa.table({"id": range(100), "a": ["x", "y"] * 50, "b": ["p", "q"] * 50})
TAKE = """
import fcntl, sys
try:
    fcntl.lockf(open(sys.argv[1], "r+b"), fcntl.LOCK_EX | fcntl.LOCK_NB)
except (BlockingIOError, PermissionError):
    print("locked")
"""
SQLITE = """
import sqlite3, sys
connection = sqlite3.connect(sys.argv[1], 0, isolation_level=None)
try:
    print(*connection.execute(sys.argv[2]).fetchone() or ())
except sqlite3.OperationalError as error:
    print(error)
connection.close()
"""


def other_process(code, *arguments):
    command = [sys.executable, "-S", "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()


def is_locked(path):
    return other_process(TAKE, path) == "locked"


def insert(connection, numbers):
    connection.execute("BEGIN")
    for n in numbers:
        connection.execute(f"INSERT INTO things VALUES ({n}, 'x{n % 2}', 'y{n % 2}')")
    connection.execute("COMMIT")


def open_sqlite(path, journal="WAL"):
    connection = sqlite3.connect(path, isolation_level=None)
    connection.execute(f"PRAGMA journal_mode = {journal}")
    connection.execute("CREATE TABLE things (id INTEGER PRIMARY KEY, a, b)")
    insert(connection, range(100))
    return closing(connection)


def open_duckdb(path):
    connection = duckdb.connect(path)
    connection.from_arrow(ROWS).create("things")
    return connection


def fit(tmp_path, data, **options):
    job = Job(tmp_path / "job", data, Clope(repulsion=2), **options)
    job.run()
    assert len(job.labels().read_all()) == 100
    return job


@pytest.fixture(params=["asking the kernel", "listing descriptors"])
def either_system(request, monkeypatch):
    """Only Linux tells a process of its own locks."""
    if request.param == "listing descriptors":
        monkeypatch.delattr(fcntl, "F_OFD_GETLK", raising=False)


@pytest.mark.parametrize(
    ("name", "output"),
    [
        ("path", None),
        ("path", "labels"),
        ("symlink", None),
        ("hard link", "labels"),
        ("engine", "labels"),
    ],
)
def test_no_commit_to_a_sqlite_log_is_lost(tmp_path, name, output):
    data = path = tmp_path / "shop.bin"
    with open_sqlite(path) as mine:
        if name == "engine":
            data = sa.create_engine(f"sqlite:///{path}", poolclass=sa.NullPool)
        elif name != "path":
            data = tmp_path / "link.csv"
            (os.symlink if name == "symlink" else os.link)(path, data)
        fit(tmp_path, data, output_table=output)
        # The last connection to close removes the log, and this one must not think it is that.
        assert other_process(SQLITE, path, f"SELECT count(*) FROM {output or 'things'}") == "100"
        insert(mine, range(100, 150))
        assert other_process(SQLITE, path, "SELECT count(*) FROM things") == "150"
        assert is_locked(f"{path}-shm")


def test_a_sqlite_transaction_still_keeps_other_writers_out(tmp_path):
    path = tmp_path / "shop.sqlite"
    with open_sqlite(path, "DELETE") as mine:
        mine.execute("BEGIN IMMEDIATE")
        fit(tmp_path, path)
        TableSink(path, "labels", resources=Resources()).check()
        assert other_process(SQLITE, path, "DELETE FROM things") == "database is locked"
        mine.commit()
        fit(tmp_path, path, output_table="labels")
        assert other_process(SQLITE, path, "SELECT count(*) FROM labels") == "100"


def test_an_empty_sqlite_file_stays_the_one_that_is_open(tmp_path):
    with closing(sqlite3.connect(tmp_path / "new.sqlite")) as mine:
        fit(tmp_path, ROWS, output_table="labels", output_url=str(tmp_path / "new.sqlite"))
        assert mine.execute("SELECT count(*) FROM labels").fetchall() == [(100,)]


def test_a_second_build_of_sqlite_keeps_its_locks(tmp_path):
    """A copy of the library is as separate as the one inside apsw or ADBC."""
    maps = Path("/proc/self/maps")
    loaded = (
        [word for word in maps.read_text().split() if "libsqlite3" in word] if maps.exists() else []
    )
    if not loaded:
        pytest.skip("SQLite is not a shared library here")
    copy = shutil.copy(loaded[0], tmp_path / "libother.so")
    library, mine = ctypes.CDLL(copy, os.RTLD_DEEPBIND), ctypes.c_void_p()
    path = tmp_path / "shop.sqlite"
    with open_sqlite(path):
        pass

    def execute(sql):
        assert library.sqlite3_exec(mine, sql.encode(), None, None, None) == 0

    assert library.sqlite3_open(bytes(path), ctypes.byref(mine)) == 0
    try:
        execute("UPDATE things SET b = b || 'z'")
        fit(tmp_path, path, output_table="labels")
        assert is_locked(path)
        assert is_locked(f"{path}-shm")
        execute("DELETE FROM things WHERE id < 10")
        assert other_process(SQLITE, path, "SELECT count(*) FROM things") == "90"
    finally:
        library.sqlite3_close(mine)


def test_sqlite_in_its_own_process_reports_errors_and_can_be_stopped(tmp_path):
    path, stop = tmp_path / "shop.sqlite", threading.Event()
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n"
    with open_sqlite(path):
        with pytest.raises(InputError, match="no such column: absent"):
            Source(path, query="SELECT absent FROM things").cursor()
        stop.set()
        with pytest.raises((InputError, StoppedError), match="interrupted"):
            open_database(path, table=None, query=endless, resources=Resources(), stop=stop)
        with closing(connect(path, "ro")) as apart:
            apart._child.kill()
            with pytest.raises(sqlite3.OperationalError, match="ended"):
                apart.execute("SELECT 1")


@pytest.mark.parametrize(
    ("link", "output"), [(None, "labels"), (os.symlink, None), (os.link, "labels")]
)
def test_no_second_writer_gets_into_duckdb(tmp_path, link, output):
    data = path = tmp_path / "shop.bin"
    with open_duckdb(path) as mine:
        if link:
            link(path, data := tmp_path / "link")
        fit(tmp_path, data, output_table=output)
        assert is_locked(path)
        assert mine.sql(f"SELECT count(*) FROM {output or 'things'}").fetchall() == [(100,)]


def test_duckdb_itself_is_kept_out(tmp_path):
    path = tmp_path / "shop.duckdb"
    with open_duckdb(path) as mine:
        mine.execute("CHECKPOINT")  # or the lock on its log would do
        fit(tmp_path, path)
        code = "import duckdb, sys; duckdb.connect(sys.argv[1]).execute('CREATE TABLE t (n INT)')"
        other = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
        assert "Could not set lock" in other.stderr


def test_a_duckdb_relation_can_be_labelled_into_its_own_file(tmp_path):
    path = tmp_path / "shop.duckdb"
    with open_duckdb(path) as mine:
        fit(tmp_path, mine.table("things"), output_table="labels", output_url=str(path))
        assert is_locked(path)


@pytest.mark.parametrize("how", ["attached", "attached to read", "configured"])
def test_a_duckdb_instance_that_cannot_be_joined_keeps_its_lock(tmp_path, how):
    path = tmp_path / "shop.duckdb"
    open_duckdb(path).close()
    with duckdb.connect(path if how == "configured" else ":memory:", config={"threads": 1}) as mine:
        if how != "configured":
            mine.execute(f"ATTACH '{path}'" + " (READ_ONLY)" * (how == "attached to read"))
        if how == "attached to read":
            fit(tmp_path, path)
        else:
            with pytest.raises(StreamclustError, match=r"ATTACH|other connection"):
                Source(path).cursor()
        with pytest.raises(StreamclustError, match=r"ATTACH|other connection"):
            TableSink(path, "labels", resources=Resources()).publish(stream(labels(3)), ("row",))
        assert is_locked(path)
    assert not is_locked(path)


@pytest.mark.usefixtures("either_system")
@pytest.mark.parametrize(("opening", "log"), [(open_sqlite, "-shm"), (open_duckdb, ".wal")])
def test_a_database_that_is_named_by_mistake_keeps_its_locks(tmp_path, opening, log):
    job, folder = fit(tmp_path, ROWS), tmp_path / "data"
    folder.mkdir()
    path = folder / "shop.bin"
    pyarrow.csv.write_csv(ROWS, folder / "rows.csv")
    for name in ("link.csv", "link.html"):
        (tmp_path / name).symlink_to(path)
    with opening(path):
        for mistake in (
            lambda: fit(folder.parent / "other", folder),
            lambda: Source(folder / "*").cursor(),
            lambda: Source(f"{path}{log}").cursor(),
            lambda: fit(tmp_path, ROWS, output=tmp_path / "link.csv"),
            lambda: job.model.save(path),
            lambda: job.report(tmp_path / "link.html"),
            lambda: Model.load(path),
        ):
            with pytest.raises(InputError, match=r"database|not a streamclust model"):
                mistake()
        assert is_locked(path)
        assert is_locked(f"{path}{log}")


@pytest.mark.usefixtures("either_system")
@pytest.mark.parametrize("write", [pq.write_table, pyarrow.csv.write_csv])
def test_a_locked_file_of_rows_is_read_and_stays_locked(tmp_path, write):
    path = tmp_path / "rows"
    write(ROWS, path)
    with path.open("r+b") as mine:
        fcntl.lockf(mine, fcntl.LOCK_EX)
        fit(tmp_path, path)
        assert is_locked(path)


def test_a_kept_descriptor_is_used_again_and_closed_in_the_end(tmp_path):
    path = tmp_path / "shop.sqlite"
    with open_sqlite(path):
        used = set()
        for _ in range(3):
            with locks.open_file(path) as file:
                assert file.read(6) == b"SQLite"
                used.add(file.fileno())
    [descriptor] = used
    path.unlink()
    with locks.open_file(Path(__file__)):
        pass
    with pytest.raises(OSError, match="Bad file descriptor"):
        os.fstat(descriptor)
