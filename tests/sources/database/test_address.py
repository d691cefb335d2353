import subprocess
import sys

import pyarrow as pa
import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import registry
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

from streamclust.db.address import database_file, database_location, is_database
from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.resources import Resources
from streamclust.sources.database import open_database
from streamclust.sources.source import Source
from tests.sources.contract import rows_of

pytest_plugins = ["tests.databases"]

SOME = pa.table({"id": [1, 2], "colour": ["red", "blue"]})
ROWS = [(1, "red"), (2, "blue")]


class OtherDialect(SQLiteDialect_pysqlite):
    name = "other"
    supports_statement_cache = True


def read(data, table=None, query=None):
    with open_database(data, table=table, query=query, resources=Resources()) as cursor:
        return rows_of(cursor)


def test_tells_databases_from_other_sources(tmp_path, sqlite, duck):
    (tmp_path / "text.db").write_text("id,name,DUCKS,geese\n")
    (tmp_path / "empty.sqlite").touch()
    (tmp_path / "folder.db").mkdir()
    (tmp_path / "shop.sqlite").rename(tmp_path / "a.bin")
    (tmp_path / "shop.duckdb").rename(tmp_path / "b.bin")
    for name in ("a.bin", "b.bin", "empty.sqlite", "missing.duckdb"):
        assert is_database(tmp_path / name)
        assert is_database(str(tmp_path / name))
    for name in ("text.db", "folder.db", "missing.parquet", "*.csv"):
        assert not is_database(tmp_path / name)
    url = sa.make_url("sqlite://")
    assert all(
        map(is_database, ["postgres://h/d", "mysql+pymysql://h", url, sa.create_engine(url)])
    )
    assert not any(map(is_database, ["s3://bucket/a.parquet", [["a"]], SOME, "a\0b"]))


def test_asking_imports_no_database_library():
    code = (
        "import sys; from streamclust.db.address import is_database; "
        "import streamclust.sinks.table; is_database('a.parquet'); is_database([]); "
        "sys.exit(len({'sqlalchemy', 'duckdb', 'psycopg', 'pymysql'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    ("url", "location"),
    [
        ("postgres://me:s3cret@host/shop", "postgresql://me@host/shop"),
        ("postgresql://me:s3%40cret@host:1/shop?b=1&a=2", "postgresql://me@host:1/shop?a=2&b=1"),
        ("postgresql:///shop?password=s3cret&sslpassword=s3cret", "postgresql:///shop"),
        ("postgresql://me@corp:s3/c:r?et@host/shop", "postgresql://me%40corp@host/shop"),
        ("mysql://me@host/shop?passwd=s3cret", "mysql://me@host/shop"),
        (
            "mssql+pyodbc:///?odbc_connect=DSN%3Dx%3BPWD%3D%7Bs3%3Bcret%7D",
            "mssql+pyodbc:///?odbc_connect=DSN%3Dx%3B",
        ),
    ],
)
def test_a_location_has_no_password(url, location):
    assert database_location(url) == database_location(location) == location
    assert database_file(url) is None


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:s3@cret@host/shop",
        "postgresql://me:s3@cret/a?b@host/shop",
        "postgresql://host:5432/shop?password=s3@cret",
        "mysql://me:s3cret/shop",
        "postgresql:/me:s3cret@host/shop",
        " postgresql://me:s3cret@host/shop",
        "me:s3cret@host/shop",
        "host=host user=me password=s3cret",
        "jdbc:postgresql://host/shop?user=me&password=s3cret",
    ],
)
def test_a_malformed_url_is_not_repeated(url):
    assert is_database(url)
    with pytest.raises(InputError, match="malformed") as raised:
        database_location(url)
    assert "cret" not in str(raised.value)


def test_a_file_may_have_a_name_like_a_login(tmp_path):
    (tmp_path / "12:00@shop.csv").write_text("a,b")
    assert not is_database(str(tmp_path / "12:00@shop.csv"))


def test_the_address_of_a_remote_file_is_refused_without_its_password():
    with pytest.raises(InputError, match="from s3:// addresses") as raised:
        Source("s3://me:s3cret@bucket/a.parquet").cursor()
    assert "cret" not in str(raised.value)


@pytest.mark.parametrize("kind", ["sqlite", "duck"])
def test_a_file_has_one_location_and_reading_leaves_it_alone(request, kind, tmp_path, monkeypatch):
    database = request.getfixturevalue(kind)
    database.create("things", SOME)
    [path] = tmp_path.iterdir()
    before = path.read_bytes()
    monkeypatch.chdir(tmp_path)
    for data in (path.name, path, f"{database.kind}:///{path.name}"):
        assert database_location(data) == str(path)
        assert database_file(data) == path
        assert read(data) == ROWS
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["shop.sqlite", "shop.duckdb"])
def test_a_missing_empty_or_cut_file_is_named(tmp_path, name, sqlite, duck):
    for database in (sqlite, duck):
        database.create("things", pa.table({"id": range(5_000)}))
    with pytest.raises(InputError, match=f"no file .*Did you mean '{name}'"):
        read(tmp_path / f"s{name}")
    assert not (tmp_path / f"s{name}").exists()
    path = tmp_path / name
    path.write_bytes(path.read_bytes()[:14_000])
    with pytest.raises(InputError, match=name):
        read(path)
    path.write_bytes(b"")
    with pytest.raises(InputError, match="is empty"):
        read(path)


def test_an_engine_is_read_and_left_as_it_was(server):
    server.create("things", SOME, ["id"])
    engine = sa.create_engine(server.data.replace("postgresql:", "postgresql+psycopg:"))
    assert read(engine) == ROWS
    with engine.begin() as connection:
        assert connection.execute(sa.text("DELETE FROM things")).rowcount == 2
    engine.dispose()


def test_an_engine_in_memory_is_read():
    engine = sa.create_engine("sqlite://")
    with engine.begin() as connection:
        connection.execute(sa.text("CREATE TABLE things AS SELECT 1 AS id, 'red' AS colour"))
    assert read(engine) == ROWS[:1]


def test_a_duckdb_file_that_this_process_has_open_is_read(duck):
    import duckdb

    duck.create("things", SOME)
    with duckdb.connect(duck.data) as theirs:
        assert read(duck.data) == ROWS
        assert theirs.sql("SELECT count(*) FROM things").fetchall() == [(2,)]


def test_another_dialect_takes_the_generic_path(sqlite, monkeypatch):
    monkeypatch.setitem(registry.impls, "other", lambda: OtherDialect)
    sqlite.create("things", SOME, ["id"])
    assert read(f"other:///{sqlite.data}") == ROWS
    with pytest.raises(InputError, match="no such column"):
        read(f"other:///{sqlite.data}", query="SELECT nothing_here FROM things")


def test_short_url_schemes_work(server):
    server.create("things", SOME, ["id"])
    rest = server.data.partition("://")[2]
    for scheme in {"postgres": ["postgres"], "mysql": ["mysql", "mariadb"]}[server.kind]:
        assert read(f"{scheme}://{rest}") == ROWS


def test_a_missing_driver_names_its_extra(server, monkeypatch):
    for module in ("psycopg", "psycopg2", "pymysql", "MySQLdb"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'streamclust\[{server.kind}\]'"):
        read(server.data)


def test_an_unknown_dialect_is_named():
    with pytest.raises(InputError, match="no dialect 'postgrs'"):
        read("postgrs:///shop")


def test_a_missing_database_is_bad_input(server):
    with pytest.raises(InputError, match=f"{server.schema}_not"):
        read(server.url.set(database=f"{server.schema}_not"))


def test_a_server_that_is_down_is_not_bad_input(tmp_path):
    with pytest.raises(StreamclustError, match="Could not connect") as raised:
        read(f"postgresql://me:s3cret@/shop?host={tmp_path}")
    assert raised.value.transient
    assert raised.value.exit_status == 1
    assert "s3cret" not in str(raised.value)


@pytest.mark.parametrize("variable", ["STREAMCLUST_PASSWORD", "MYSQL_PWD"])
def test_the_password_comes_from_the_environment(mysql, monkeypatch, variable):
    mysql.create("things", SOME, ["id"])
    user = mysql.account("p@ss/word")
    mysql.execute(f"GRANT SELECT ON things TO {user}")
    with pytest.raises(InputError, match=r"Access denied.*STREAMCLUST_PASSWORD") as raised:
        read(mysql.url_for(user, "mistyped"))
    assert "mistyped" not in str(raised.value)
    monkeypatch.setenv(variable, "p@ss/word")
    assert read(mysql.url_for(user)) == ROWS


def test_an_account_that_may_read_only_some_columns(server):
    server.create("things", SOME.append_column("salary", [[5, 6]]), ["id"])
    user = server.account("word")
    server.execute(f"GRANT SELECT (id, colour) ON things TO {user}")
    assert read(server.url_for(user, "word")) == ROWS
