"""Whole jobs on real databases, as a user runs them."""

import json
import os
import signal
import threading
import time
import uuid
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import psycopg
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from streamclust.cli import main
from streamclust.sinks.table.labels import Labels
from tests.databases import tuples

pytest_plugins = ["tests.databases"]
pytestmark = pytest.mark.usefixtures("patient_writes")

CLOPE = ["--repulsion", "1.5", "--max-scans", "2", "--max-clusters", "20"]
LINES = ["--key", "InvoiceNo", "--item", "StockCode", *CLOPE]
BASKETS = ["--table", "padded", "--key", "basket", "--item", "item", *CLOPE]
TO_TABLE = [*BASKETS, "--output-table", "labels"]


def fit(source, job, *options):
    return main(["fit", str(source), "--job", str(job), *map(str, options)])


@contextmanager
def reading(server, table):
    """An open transaction, which keeps a job waiting at the last step of its write."""
    with closing(server.connect()) as reader:
        reader.cursor().execute("BEGIN")
        reader.cursor().execute(f"SELECT * FROM {table} LIMIT 1")
        yield


def labels_in(database, table="labels"):
    return sorted(tuples(database.read(table)))


def shop(database, padding=0):
    """Lines in no order. Padding makes them more than a socket holds, to keep a read going."""
    rng = np.random.default_rng(0)
    basket = rng.integers(900, size=6_000)
    item = basket % 5 * 10 + rng.integers(10, size=basket.size)
    database.create("sold", pa.table({"basket": basket, "sku": item.astype(str)}))
    item = f"concat(sku, repeat('x', {padding}))" if padding else "sku"
    database.execute(f"CREATE VIEW padded AS SELECT basket, {item} AS item FROM sold")


@pytest.fixture(scope="module")
def retail(public_data, tmp_path_factory):
    """The shuffled lines of the public order data, and the labels that its file gives."""
    path, folder = public_data / "online_retail.csv.gz", tmp_path_factory.mktemp("retail")
    assert fit(path, folder / "job", *LINES, "--output", folder / "labels.parquet") == 0
    types = dict.fromkeys(["InvoiceNo", "StockCode"], pa.string())
    options = pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types))
    lines = pyarrow.csv.read_csv(path, convert_options=options)
    shuffled = lines.take(np.random.default_rng(0).permutation(len(lines)))
    return shuffled, sorted(tuples(pq.read_table(folder / "labels.parquet")))


def test_shuffled_order_lines_get_the_labels_of_their_file(server, retail, tmp_path):
    lines, wanted = retail
    server.create("sold", lines)
    assert fit(server.data, tmp_path / "job", *LINES, "--output-table", "labels") == 0
    assert len(wanted) == 25_900
    assert labels_in(server) == wanted


def test_a_wide_table_gets_the_labels_of_its_file_and_can_be_refreshed(database, tmp_path, capsys):
    rng = np.random.default_rng(0)
    values = {f"c{j}": rng.integers(3, size=300).astype(str) for j in range(6)}
    table = pa.table({"id": [f"{'aB'[n % 2]}{n:03}" for n in range(300)], **values}).sort_by("id")
    pq.write_table(table, tmp_path / "in.parquet")
    options = ["--key", "id", *CLOPE]
    output = tmp_path / "out.parquet"
    assert fit(tmp_path / "in.parquet", tmp_path / "file", *options, "--output", output) == 0
    database.create("things", table.take(rng.permutation(300)))
    options += ["--output-table", "labels", "--json"]
    assert fit(database.data, tmp_path / "job", *options) == 0
    assert labels_in(database) == tuples(pq.read_table(output))
    assert database.execute("SELECT count(*) FROM things NATURAL JOIN labels") == [(300,)]

    database.insert("things", table.slice(0, 1).set_column(0, "id", [["z"]]))
    capsys.readouterr()
    assert fit(database.data, tmp_path / "job", *options, "--append-only") == 0
    assert json.loads(capsys.readouterr().out)["rows"] == len(labels_in(database)) == 301


def spoiled_labels(server, job, options):
    """The labels of an undisturbed job. Others take their place in the table."""
    assert fit(server.data, job, *options) == 0
    wanted = labels_in(server)
    server.execute('UPDATE labels SET "cluster" = -5')
    return wanted


@pytest.mark.usefixtures("small_chunks", "narrow_sockets")
def test_a_cut_in_mid_read_leaves_the_labels_unchanged(server, tmp_path, monkeypatch, capsys):
    shop(server, padding=4_000)
    wanted = spoiled_labels(server, tmp_path / "calm", TO_TABLE)
    server.cut_at_call(monkeypatch, "streamclust.sources.database.boundaries._leading_ties", 5)
    assert fit(server.data, tmp_path / "cut", *TO_TABLE) == 0
    assert "Could not read" in capsys.readouterr().err
    assert labels_in(server) == wanted


@pytest.mark.parametrize("first", [False, True], ids=["replacing", "first"])
def test_a_cut_in_mid_load_leaves_the_labels_unchanged(
    server, first, tmp_path, monkeypatch, caplog
):
    shop(server)
    wanted = spoiled_labels(server, tmp_path / "calm", TO_TABLE)
    if first:
        server.execute("DROP TABLE labels")
    old, between = server.read("labels"), []
    batches = Labels.batches
    monkeypatch.setattr(Labels, "batches", lambda labels, *_: batches(labels, 100))
    server.cut_at_call(monkeypatch, server.loading_step, 2)
    pause = SimpleNamespace(sleep=lambda _: between.append(server.read("labels")))
    monkeypatch.setattr("streamclust.engine.publish.time", pause)
    assert fit(server.data, tmp_path / "cut", *TO_TABLE) == 0
    assert "Could not write table 'labels'" in caplog.text
    assert between == [old]
    assert labels_in(server) == wanted
    assert server.tables() == ["labels", "padded", "sold"]


def test_a_write_that_was_stopped_is_all_that_is_left_to_do(server, tmp_path, capsys):
    def stop_the_swap():
        while not finished.wait(0.01):
            if any("LOCK TABLE" in sql or "`labels` TO" in sql for _, sql in server.connections()):
                os.kill(os.getpid(), signal.SIGTERM)
                break

    shop(server)
    wanted = spoiled_labels(server, tmp_path / "calm", TO_TABLE)
    old, finished = labels_in(server), threading.Event()
    with reading(server, "labels"):
        threading.Thread(target=stop_the_swap, daemon=True).start()
        status = fit(server.data, tmp_path / "job", *TO_TABLE)
        finished.set()
        assert status == 75
        while any("labels" in sql for _, sql in server.connections()):
            time.sleep(0.01)
    assert labels_in(server) == old
    server.execute("DROP VIEW padded")
    assert fit(server.data, tmp_path / "job", *TO_TABLE) == 0, capsys.readouterr().err
    assert labels_in(server) == wanted


def test_no_password_reaches_the_job_or_a_message(mysql, sqlite, tmp_path, capsys):
    shop(mysql)
    user = mysql.account("s3cret-word")
    mysql.execute(f"GRANT SELECT ON {mysql.schema}.* TO {user}")
    url, job = mysql.url_for(user, "s3cret-word"), tmp_path / "job"
    assert fit(url, job, *TO_TABLE, "--debug") == 2
    assert fit(url, job, *TO_TABLE, "--output-url", sqlite.data) == 0
    assert len(labels_in(sqlite)) == mysql.execute("SELECT count(DISTINCT basket) FROM sold")[0][0]
    assert "s3cret" not in "".join(capsys.readouterr())
    files = [path for path in job.rglob("*") if path.is_file()]
    assert files
    assert not any(b"s3cret" in path.read_bytes() for path in files)


def test_a_table_knows_its_job_and_connection_options_are_no_change(postgres_url, tmp_path, cli):
    name = f"labels_{uuid.uuid4().hex}"
    rows = ["--query", "SELECT n, n % 2 AS odd FROM generate_series(1, 9) AS n", "--key", "n"]

    def fit(job, url=postgres_url, *more):
        return cli(
            "fit",
            url,
            *rows,
            "-r",
            2,
            "--job",
            tmp_path / job,
            "--output-table",
            name,
            "--json",
            *more,
        )

    try:
        assert fit("one").status == 0
        (tmp_path / "one").rename(tmp_path / "moved")
        again = fit("moved", f"{postgres_url}?sslmode=disable", "--guard").json
        assert (again["unchanged"], again["runs"][-1]["warnings"]) == (True, [])
        assert "another job" in fit("two", postgres_url, "--guard").json["error"]
        assert "another job" in fit("two").json["runs"][-1]["warnings"][0]
    finally:
        with psycopg.connect(postgres_url) as connection:
            connection.execute(f"DROP TABLE IF EXISTS {name}")
