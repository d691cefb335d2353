"""Whole jobs on real databases, as a user runs them."""

import json
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from streamclust.cli import main
from tests.databases import tuples

pytest_plugins = ["tests.databases"]

CLOPE = ["--repulsion", "1.5", "--max-scans", "2", "--max-clusters", "20"]
LINES = ["--key", "InvoiceNo", "--item", "StockCode", *CLOPE]
BASKETS = ["--table", "padded", "--key", "basket", "--item", "item", *CLOPE]


def fit(source, job, *options):
    return main(["fit", str(source), "--job", str(job), *map(str, options)])


@contextmanager
def running(source, job, *options):
    command = [sys.executable, "-m", "streamclust", "fit", source, "--job", job, *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(server, process, *words):
    """The job's connection, once it runs a statement with one of the words."""
    while process.poll() is None:
        for number, sql in server.connections():
            if any(word in sql for word in words):
                return number
        time.sleep(0.01)
    raise AssertionError(process.stderr.read())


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
    assert server.execute("SELECT count(*) FROM sold NATURAL JOIN labels") == [(len(lines),)]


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

    database.insert("things", table.slice(0, 1).set_column(0, "id", [["z"]]))
    capsys.readouterr()
    assert fit(database.data, tmp_path / "job", *options, "--append-only") == 0
    assert json.loads(capsys.readouterr().out)["rows"] == len(labels_in(database)) == 301


def test_cut_connections_leave_the_labels_unchanged(server, tmp_path):
    shop(server, padding=8_000)
    assert fit(server.data, tmp_path / "calm", *BASKETS, "--output-table", "labels") == 0
    wanted = labels_in(server)
    server.execute('UPDATE labels SET "cluster" = -5')
    with running(server.data, tmp_path / "cut", *BASKETS, "--output-table", "labels") as job:
        with reading(server, "labels"):
            server.end_connection(wait_for(server, job, "IS NOT NULL ORDER BY"))
            server.end_connection(wait_for(server, job, "LOCK TABLE", "`labels` TO"))
        _, said = job.communicate()
    assert job.returncode == 0, said
    assert "Could not read" in said
    assert "Could not write" in said
    assert labels_in(server) == wanted
    assert server.tables() == ["labels", "padded", "sold"]


def test_a_write_that_was_stopped_is_all_that_is_left_to_do(server, tmp_path, capsys):
    shop(server)
    options = [*BASKETS, "--output-table", "labels"]
    assert fit(server.data, tmp_path / "calm", *options) == 0
    wanted = labels_in(server)
    server.execute('DELETE FROM labels WHERE "cluster" = 0')
    old = labels_in(server)
    with running(server.data, tmp_path / "job", *options) as job, reading(server, "labels"):
        wait_for(server, job, "LOCK TABLE", "`labels` TO")
        job.send_signal(signal.SIGTERM)
        assert job.wait() == 75
    assert labels_in(server) == old
    server.execute("DROP VIEW padded")
    assert fit(server.data, tmp_path / "job", *options) == 0, capsys.readouterr().err
    assert labels_in(server) == wanted


def test_no_password_reaches_the_job_or_a_message(mysql, sqlite, tmp_path, capsys):
    shop(mysql)
    user = mysql.account("s3cret-word")
    mysql.execute(f"GRANT SELECT ON {mysql.schema}.* TO {user}")
    url, job = mysql.url_for(user, "s3cret-word"), tmp_path / "job"
    assert fit(url, job, *BASKETS, "--output-table", "labels", "--debug") == 2
    assert fit(url, job, *BASKETS, "--output-table", "labels", "--output-url", sqlite.data) == 0
    assert len(labels_in(sqlite)) == mysql.execute("SELECT count(DISTINCT basket) FROM sold")[0][0]
    assert "s3cret" not in "".join(capsys.readouterr())
    files = [path for path in job.rglob("*") if path.is_file()]
    assert files
    assert not any(b"s3cret" in path.read_bytes() for path in files)
