"""An empty database of each kind for each test: a new file, or a new schema on a server.

A test module gets the fixtures with `pytest_plugins = ["tests.databases"]`. It may import
this module first, so pytest is told not to complain of that: PYTEST_DONT_REWRITE.
"""

import getpass
import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
import threading
import time
import uuid
from contextlib import closing
from itertools import count
from pathlib import Path
from pkgutil import resolve_name

import psycopg
import pyarrow as pa
import pymysql
import pytest
import sqlalchemy as sa

from streamclust.db import server as servers
from streamclust.db.duckdb_file import connect_to_file
from streamclust.runtime.resources import Resources
from streamclust.sinks.table import TableSink
from streamclust.sinks.table.generic import GenericWriter
from streamclust.sources.database import open_database


class GenericSink(TableSink):
    """Takes the path of any other database."""

    def _choose_writer(self, address):
        return GenericWriter(servers.Server(address, "STREAMCLUST_PASSWORD"), self._request)


class Database:
    """Statements quote names with double quotes on all four."""

    kind: str
    #: The URL or path to give to streamclust.
    data: str
    #: The schema in which unqualified names are looked up.
    schema = "main"
    text = "TEXT"
    placeholder = "?"

    def execute(self, *statements):
        """Run and commit the statements on a new connection; return the last one's rows."""
        with closing(self.connect()) as connection:
            cursor = connection.cursor()
            for statement in statements:
                cursor.execute(statement)
            return [tuple(row) for row in cursor.fetchall()] if cursor.description else []

    def create(self, name, table, primary_key=()):
        """Store an Arrow table of numbers, text and, where there are arrays, lists of text."""
        parts = [f"{quote(field.name)} {self.sql_type(field.type)}" for field in table.schema]
        if primary_key:
            parts.append(f"PRIMARY KEY ({', '.join(map(quote, primary_key))})")
        self.execute(f"CREATE TABLE {quote(name)} ({', '.join(parts)})")
        self.insert(name, table)

    def insert(self, name, table):
        marks = ", ".join([self.placeholder] * table.num_columns)
        with closing(self.connect()) as connection:
            cursor = connection.cursor()
            cursor.execute("BEGIN")
            cursor.executemany(f"INSERT INTO {quote(name)} VALUES ({marks})", tuples(table))
            cursor.execute("COMMIT")

    def read(self, name):
        """The table as the driver sees it, in any order, or None if there is none."""
        if name not in self.tables():
            return None
        with closing(self.connect()) as connection:
            cursor = connection.cursor()
            cursor.execute(f"SELECT * FROM {quote(name)}")
            names, rows = [each[0] for each in cursor.description], cursor.fetchall()
        rows = [[str(v) if isinstance(v, uuid.UUID) else v for v in row] for row in rows]
        return pa.table({name: [row[i] for row in rows] for i, name in enumerate(names)})

    def tables(self):
        mine = f"table_schema = '{self.schema}'"
        found = self.execute(f"SELECT table_name FROM information_schema.tables WHERE {mine}")
        return sorted(name for (name,) in found)

    def open(self, table=None, *, query=None, data=None):
        return open_database(data or self.data, table=table, query=query, resources=Resources())

    def sql_type(self, arrow):
        if pa.types.is_list(arrow):
            return f"{self.text}[]"
        if pa.types.is_integer(arrow):
            return "BIGINT"
        return "DOUBLE PRECISION" if pa.types.is_floating(arrow) else self.text

    def close(self):
        pass


class Sqlite(Database):
    kind = "sqlite"

    def __init__(self, folder):
        self.data = str(folder / "shop.sqlite")
        self.execute("PRAGMA user_version = 1")

    def connect(self):
        return sqlite3.connect(self.data, isolation_level=None)

    def tables(self):
        found = self.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")
        return sorted(name for (name,) in found)


class Duckdb(Database):
    kind = "duckdb"

    def __init__(self, folder):
        self.data = str(folder / "shop.duckdb")
        self.execute("SELECT 1")

    def connect(self):
        return connect_to_file(Path(self.data), Resources(), write=True)

    def insert(self, name, table):
        with closing(self.connect()) as connection:
            connection.register("given", table)
            connection.execute(f"INSERT INTO {quote(name)} SELECT * FROM given")


class Server(Database):
    placeholder = "%s"

    def __init__(self, url):
        self.admin = sa.make_url(url)
        self.schema = f"sc_{uuid.uuid4().hex[:12]}"
        self.accounts = []

    @property
    def data(self):
        return self.url.render_as_string(hide_password=False)

    def url_for(self, user, password=None):
        url = self.url
        url = sa.URL.create(
            url.drivername, user, password, url.host, url.port, url.database, url.query
        )
        return url.render_as_string(hide_password=False)

    def new_account_name(self):
        self.accounts.append(f"{self.schema}_{len(self.accounts)}")
        return self.accounts[-1]

    def cut(self):
        """End every connection that streamclust has open, and wait until they are gone."""
        ended = {number for number, _ in self.connections()}
        for number in ended:
            self.end_connection(number)
        while ended & {number for number, _ in self.connections()}:
            time.sleep(0.01)

    def cut_at_call(self, monkeypatch, step, number):
        """Cut just before the function called `step` runs for the `number`th time."""
        original, calls = resolve_name(step), count(1)

        def cutting(*arguments):
            if next(calls) == number:
                self.cut()
            return original(*arguments)

        monkeypatch.setattr(step, cutting)


class Postgres(Server):
    kind = "postgres"
    loading_step = "streamclust.sinks.table.postgres._csv"

    def __init__(self, url):
        super().__init__(url)
        own = {"options": f"-csearch_path={self.schema}", "application_name": self.schema}
        self.url = self.admin.update_query_dict(own)
        self.execute(f"CREATE SCHEMA {self.schema}")

    def connect(self):
        url = self.url.set(drivername="postgresql").render_as_string(hide_password=False)
        url = url.replace("+", "%20")  # as libpq spells a space
        return psycopg.connect(url, autocommit=True, application_name="tests")

    def set(self, **settings):
        """Give every later session these settings, as a server's or an account's defaults would."""
        added = "".join(f" -c{n}={value.replace(' ', '')}" for n, value in settings.items())
        self.url = self.url.update_query_dict({"options": self.url.query["options"] + added})

    def insert(self, name, table):
        with (
            self.connect() as connection,
            connection.cursor().copy(f"COPY {quote(name)} FROM STDIN") as copy,
        ):
            for row in tuples(table):
                copy.write_row(row)

    def account(self, password):
        """The name of a new account that may see the schema, and nothing in it."""
        user = self.new_account_name()
        self.execute(
            f"CREATE ROLE {user} LOGIN PASSWORD '{password}'",
            f"GRANT USAGE ON SCHEMA {self.schema} TO {user}",
        )
        return user

    def connections(self):
        """The id and statement of each connection that was opened with this database's URL."""
        mine = f"application_name = '{self.schema}'"
        return self.execute(f"SELECT pid, query FROM pg_stat_activity WHERE {mine}")

    def end_connection(self, number):
        self.execute(f"SELECT pg_terminate_backend({number})")

    def close(self):
        drops = [f"DROP OWNED BY {user}; DROP ROLE {user}" for user in self.accounts]
        self.execute(f"DROP SCHEMA {self.schema} CASCADE", *drops)


class Mysql(Server):
    kind = "mysql"
    loading_step = "streamclust.sinks.table.mysql._values"
    text = "VARCHAR(100)"

    def __init__(self, url):
        super().__init__(url)
        self.url = self.admin
        self.execute(f"CREATE DATABASE {self.schema} COLLATE utf8mb4_general_ci")
        # Making a TLS context takes PyMySQL a hundred times as long as connecting does.
        self.url = self.admin.set(database=self.schema).update_query_dict({"ssl_disabled": "1"})

    def connect(self):
        return pymysql.connect(
            **self.url.translate_connect_args(username="user"),
            autocommit=True,
            ssl_disabled=True,
            sql_mode="ANSI_QUOTES,STRICT_ALL_TABLES",
        )

    def account(self, password):
        """The name of a new account with no rights."""
        user = self.new_account_name()
        self.execute(f"CREATE USER {user} IDENTIFIED BY '{password}'")
        return user

    def connections(self):
        """The id and statement of each other connection to this database."""
        mine = f"db = '{self.schema}' AND id <> CONNECTION_ID()"
        listed = "SELECT id, COALESCE(info, '') FROM information_schema.processlist"
        return self.execute(f"{listed} WHERE {mine}")

    def end_connection(self, number):
        try:
            self.execute(f"KILL {number}")
        except pymysql.OperationalError as error:
            if error.args[0] != 1094:  # it has ended by itself
                raise

    def close(self):
        self.execute(
            *[f"DROP USER {user}" for user in self.accounts], f"DROP DATABASE {self.schema}"
        )


def quote(name):
    return '"' + name.replace('"', '""') + '"'


def tuples(table):
    return list(zip(*[column.to_pylist() for column in table.columns], strict=True))


@pytest.fixture
def sqlite(tmp_path):
    return Sqlite(tmp_path)


@pytest.fixture
def duck(tmp_path):
    return Duckdb(tmp_path)


@pytest.fixture
def postgres(postgres_url):
    with closing(Postgres(postgres_url)) as database:
        yield database


@pytest.fixture
def mysql(mysql_url):
    with closing(Mysql(mysql_url)) as database:
        yield database


@pytest.fixture(scope="session")
def strict_mysql_url():
    """A MariaDB in Los Angeles that requires primary keys. Neither can be set for one session."""
    program = shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")
    if program is None:
        pytest.skip("mariadbd is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with tempfile.TemporaryDirectory() as folder:
        # A server that starts deletes the temporary tables in its tmpdir, whoever made them.
        options = f"""--no-defaults --user={getpass.getuser()} --datadir={folder} --tmpdir={folder}
            --socket={folder}/socket --bind-address=127.0.0.1 --port={port} --skip-grant-tables
            --innodb-force-primary-key --innodb-log-file-size=4M --innodb-buffer-pool-size=16M"""
        # Spelled as a rule, the zone needs no tables of zones.
        zone = os.environ | {"TZ": "PST8PDT,M3.2.0,M11.1.0"}
        process = subprocess.Popen(
            [program, *options.split()], env=zone, stderr=subprocess.PIPE, text=True
        )
        try:
            assert any("ready for connections" in line for line in process.stderr)
            threading.Thread(target=process.stderr.read, daemon=True).start()
            yield f"mysql+pymysql://root@127.0.0.1:{port}"
        finally:
            process.kill()
            process.wait()


@pytest.fixture
def strict_mysql(strict_mysql_url):
    with closing(Mysql(strict_mysql_url)) as database:
        yield database


@pytest.fixture(params=["sqlite", "duck", "postgres", "mysql"])
def database(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["postgres", "mysql"])
def server(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def narrow_sockets(monkeypatch):
    """Keeps the server within a few megabytes of its reader. Left alone, a socket grows to 32."""
    connect = servers.Server.connect

    def narrowed(*arguments):
        connection = connect(*arguments)
        number = getattr(connection, "_sock", connection).fileno()
        with socket.socket(fileno=socket.dup(number)) as line:
            line.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 18)
        return connection

    monkeypatch.setattr(servers.Server, "connect", narrowed)


@pytest.fixture
def patient_writes(monkeypatch):
    """However slow the machine, a write waits for a lock that is about to be freed."""
    monkeypatch.setattr("streamclust.sinks.table.writer.LOCK_SECONDS", 600)


@pytest.fixture
def small_chunks(monkeypatch):
    """Batches of about 100 rows and retries with no wait, so that small tables show everything."""
    monkeypatch.setattr("streamclust.db.chunks.CHUNK_ROWS", 100)
    monkeypatch.setattr("streamclust.sources.database.cursor.BACK_OFF", (0.01,) * 5)
