"""The user's SQL means what it does in the user's own session, and values do not depend on that."""

import datetime as dt
import json
import os
import pickle
import subprocess
import sys

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamclust import Source
from streamclust.errors import InputError
from streamclust.runtime.resources import Resources
from streamclust.sinks.table import TableSink
from tests.databases import Postgres
from tests.sources.contract import rows_of

pytest_plugins = ["tests.databases"]

#: At 09:00 the clocks in Los Angeles go back from 02:00 to 01:00.
FOLD = [
    dt.datetime(2024, 11, 3, 7, 30, tzinfo=dt.UTC) + dt.timedelta(seconds=30.5 * n)
    for n in range(330)
]
EVENING = dt.datetime(2024, 1, 2, 1, tzinfo=dt.UTC)
ODD = {
    "TimeZone": "Asia/Kolkata",
    "DateStyle": "SQL,DMY",
    "IntervalStyle": "sql_standard",
    "extra_float_digits": "-3",
    "bytea_output": "escape",
}


@pytest.fixture(params=["postgres", "strict_mysql", "duck"])
def los_angeles(request):
    database = request.getfixturevalue(request.param)
    if database.kind == "postgres":
        database.set(TimeZone="America/Los_Angeles")
    if database.kind != "duckdb":
        yield database
        return
    with duckdb.connect(database.data) as kept_open:
        kept_open.execute("SET GLOBAL TimeZone = 'America/Los_Angeles'")
        yield database


def store(database, instants):
    mysql = database.kind == "mysql"
    texts = [each.replace(tzinfo=None) if mysql else each for each in instants]
    database.execute(
        *["SET time_zone = '+00:00'"] * mysql,
        f"CREATE TABLE things (ts {'TIMESTAMP(3)' if mysql else 'TIMESTAMPTZ'} PRIMARY KEY, n INT)",
        "INSERT INTO things VALUES " + ", ".join(f"('{t}', {n})" for n, t in enumerate(texts)),
    )


def everything(database, table=None, *, where=None, key=(), **source):
    with database.open(table, **source) as cursor:
        if where:
            cursor.restrict(where)
        return rows_of(cursor.read(key=key))


def test_views_queries_and_conditions_go_by_the_sessions_clock(los_angeles):
    store(los_angeles, [EVENING])
    hours = "SELECT ts, CAST(EXTRACT(HOUR FROM ts) AS INTEGER) AS h FROM things"
    that_day = "CAST(ts AS DATE) = '2024-01-01'"
    los_angeles.execute(f"CREATE VIEW hours AS {hours}")
    assert everything(los_angeles, "hours") == [(EVENING, 17)]
    assert everything(los_angeles, query=f"{hours} WHERE {that_day}") == [(EVENING, 17)]
    assert everything(los_angeles, "things", where=that_day) == [(EVENING, 0)]
    with los_angeles.open("hours") as cursor:
        [batch] = cursor
        assert cursor.schema.types[0] == batch.data["ts"].type == pa.timestamp("us", "UTC")


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(
    "source", [{"table": "things"}, {"query": "SELECT * FROM things"}], ids=str
)
def test_keys_in_the_repeated_hour_are_read_resumed_and_written_exactly(los_angeles, source):
    store(los_angeles, FOLD)
    wanted = [(instant, n) for n, instant in enumerate(FOLD)]
    with los_angeles.open(**source) as cursor:
        batches, field = list(cursor.read(key=["ts"])), cursor.schema.field("ts")
        assert rows_of(batches) == wanted
        assert len(batches) > 2
        for batch in batches:
            position = json.loads(json.dumps(batch.position))
            rest = rows_of(cursor.read(key=["ts"], position=position))
            assert rest == wanted[position["rows"] :]
        # As the release wrote a position.
        text = "2024-11-03 09:00:00" + "+00" * (los_angeles.kind != "mysql")
        position = {"after": [text], "collated": True, "rows": 0}
        assert rows_of(cursor.read(key=["ts"], position=position)) == wanted[178:]
    labels = pa.table([FOLD, range(330)], schema=pa.schema([field, ("cluster", pa.int32())]))
    sink = TableSink(los_angeles.data, "labels", resources=Resources())
    sink.publish(labels.to_reader(), ("ts",))
    joined = 'SELECT count(*) FROM things JOIN labels USING (ts) WHERE n = "cluster"'
    assert los_angeles.execute(joined) == [(330,)]


POSTGRES_VALUES = {
    "DATE '2024-02-01'": dt.date(2024, 2, 1),
    "TIMESTAMP '2024-02-01 03:00'": dt.datetime(2024, 2, 1, 3),
    "TIMESTAMPTZ '0001-01-01 00:00+00'": dt.datetime(1, 1, 1, tzinfo=dt.UTC),
    "ARRAY[[TIMESTAMPTZ '2024-01-02 01:00+00', NULL]]": [EVENING, None],
    "NULL::timestamptz[]": None,
    "ARRAY[DATE '2024-02-01']": [dt.date(2024, 2, 1)],
    "make_interval(days => -1, hours => 2)": "-1 days +02:00:00",
    "0.1::float8 + 0.2::float8": 0.1 + 0.2,
    "1234567::float4": 1234567,
    "point(1 / 3::float8, 0)": "(0.3333333333333333,0)",
    r"'\x00ff5c'::bytea": b"\0\xff\\",
    "tstzrange('2024-01-02 01:00+00', NULL)": '["2024-01-02 01:00:00+00",)',
    "ARRAY[daterange('2024-02-01', NULL)]": ["[2024-02-01,)"],
}


@pytest.mark.parametrize("names", [*([name] for name in ODD), list(ODD)], ids="+".join)
def test_postgres_values_do_not_depend_on_the_session(postgres, names):
    selected = ", ".join(f"{sql} AS c{i}" for i, sql in enumerate(POSTGRES_VALUES))
    postgres.execute(f"CREATE TABLE things AS SELECT {selected}")
    postgres.set(**{name: ODD[name] for name in names})
    assert everything(postgres, "things") == [tuple(POSTGRES_VALUES.values())]
    with postgres.open(query="TABLE things") as cursor:
        # One by one, so that no column is put right for the sake of another.
        found = [rows_of(cursor.read([name]))[0][0] for name in cursor.schema.names]
    assert found == list(POSTGRES_VALUES.values())


@pytest.mark.usefixtures("small_chunks")
def test_postgres_sql_has_the_sessions_styles_in_every_row(postgres):
    postgres.set(**ODD)
    postgres.execute(
        "CREATE TABLE things AS SELECT DATE '2024-02-01' + n AS day FROM generate_series(0, 249) n",
        "CREATE VIEW shown AS SELECT day, day::text AS shown FROM things",
    )
    days = [dt.date(2024, 2, 1) + dt.timedelta(n) for n in range(250)]
    wanted = [(day, f"{day:%d/%m/%Y}") for day in days]
    assert everything(postgres, "things", where="day < '02/02/2024'") == [(days[0],)]
    assert everything(postgres, query="TABLE shown ORDER BY day DESC") == wanted[::-1]
    with postgres.open("shown") as cursor:
        first, *rest = cursor.read(key=["day"])
        assert rows_of([first, *rest]) == wanted
        assert rows_of(cursor.read(key=["day"], position=first.position)) == wanted[100:]


def test_a_row_policy_goes_by_the_sessions_clock(postgres):
    store(postgres, [EVENING])
    user = postgres.account("word")
    postgres.execute(
        f"GRANT SELECT ON things TO {user}; ALTER TABLE things ENABLE ROW LEVEL SECURITY",
        "CREATE POLICY that_day ON things USING (ts::date = '2024-01-01')",
    )
    postgres.set(TimeZone="America/Los_Angeles", DateStyle="German")
    assert everything(postgres, "things", data=postgres.url_for(user, "word")) == [(EVENING, 0)]


@pytest.mark.parametrize("los_angeles", ["duck"], indirect=True)
def test_duckdb_text_that_holds_instants_is_as_in_utc(los_angeles):
    values = [
        "{'a b': ts, 'n': [1], 's': 'it''s'}",
        "[[ts, NULL]]",
        "[{'a': ts}, NULL]",
        "map([ts], [{'b': [ts]}])",
        "union_value(a := ts)::UNION(b INT, a TIMESTAMPTZ)",
        "union_value(b := 1)::UNION(b INT, a TIMESTAMPTZ)",
        "row(1, ts)",
        "{'a': 'infinity'::TIMESTAMPTZ, 'b': '1800-01-01 00:00:00.25+00'::TIMESTAMPTZ}",
    ]
    store(los_angeles, [EVENING])
    texts = ", ".join(f"({each})::VARCHAR{'[]' * (each[0] == '[')}" for each in values)
    [wanted] = los_angeles.execute("SET SESSION TimeZone = 'UTC'", f"SELECT {texts} FROM things")
    selected = ", ".join(f"{each} AS c{i}" for i, each in enumerate(values))
    [found] = everything(los_angeles, query=f"SELECT {selected} FROM things")
    assert found == wanted


ON_FILES = """
import os, pickle, sys, streamclust as sc
with sc.Source(sys.argv[1], query="SELECT ts, hour(ts) AS h FROM source").cursor() as cursor:
    print([batch.data["h"].to_pylist() for batch in cursor], cursor.schema.types[0].tz)
with sc.Source(sys.argv[1], where="ts::DATE = DATE '2024-01-01'").cursor() as cursor:
    print(pickle.dumps((cursor.parts(), cursor.fingerprint())).hex())
"""


def test_sql_on_files_goes_by_the_clock_of_the_machine_that_starts_it(tmp_path):
    pq.write_table(pa.table({"ts": [EVENING]}), path := tmp_path / "rows.parquet")
    zone = os.environ | {"TZ": "America/Los_Angeles"}
    said = subprocess.check_output([sys.executable, "-c", ON_FILES, path], env=zone, text=True)
    hours, for_workers = said.splitlines()
    assert hours == "[[17]] UTC"
    [part], fingerprint = pickle.loads(bytes.fromhex(for_workers))
    assert rows_of(part.cursor()) == [(EVENING,)]
    with Source(path, where="ts::DATE = DATE '2024-01-01'").cursor() as here:
        same_zone = here.condition.zone_setting == part.condition.zone_setting
        assert (here.fingerprint() == fingerprint) == same_zone


def test_the_accounts_time_limits_are_lifted(postgres):
    """The last of them is tried wherever the server has it."""
    limits = postgres.execute(
        "SELECT name FROM pg_settings WHERE name IN "
        "('statement_timeout', 'idle_in_transaction_session_timeout', 'transaction_timeout')"
    )
    usual = postgres.url
    postgres.set(**{name: "400" for (name,) in limits})
    limited, postgres.url = postgres.data, usual
    slow = "SELECT 1 AS n FROM pg_sleep(0.6)"
    assert everything(postgres, query=slow, data=limited) == [(1,)]


@pytest.fixture
def sql_ascii(postgres):
    name = postgres.schema
    postgres.execute(f"CREATE DATABASE {name} ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0")
    try:
        database = Postgres(postgres.admin.set(database=name))
        database.bare = database.data
        database.url = database.url.update_query_dict({"client_encoding": "utf8"})
        yield database
    finally:
        postgres.execute(f"DROP DATABASE {name} (FORCE)")


@pytest.mark.usefixtures("small_chunks")
def test_a_sql_ascii_database_is_utf8_unless_the_url_says_otherwise(sql_ascii):
    words = [f"é{n:03}" for n in range(150)]
    labels = pa.table({"clé": words, "cluster": range(150)})
    for encoding, url in (("utf8", ""), ("latin1", "&client_encoding=latin1")):
        url = sql_ascii.bare + url
        TableSink(url, encoding, resources=Resources()).publish(labels.to_reader(), ("clé",))
        with sql_ascii.open(encoding, data=url) as cursor:
            first, second = cursor.read(["clé"])
            rest = cursor.read(["clé"], position=first.position)
            assert rows_of([first, second]) == rows_of([first, *rest]) == [(w,) for w in words]
        stored = f"SELECT convert_to(k, 'SQL_ASCII') FROM {encoding} t (k, n) WHERE n = 0"
        assert sql_ascii.execute(stored) == [(words[0].encode(encoding),)]
    with pytest.raises(InputError, match=r"SQL_ASCII.*client_encoding=latin1"):
        everything(sql_ascii, query="SELECT k FROM latin1 t (k)", data=sql_ascii.bare)
