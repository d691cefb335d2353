"""Columns are judged alike however they arrive, and are not read once they are left out."""

import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import streamclust as sc
from streamclust.encoding import screening
from streamclust.encoding.head import Head
from streamclust.encoding.roles import Roles
from streamclust.sources.database.cursor import DatabaseCursor
from streamclust.sources.files.parquet import ParquetCursor
from streamclust.sources.files.text.cursor import TextCursor
from tests.jobs import InBatches, by_key, clusters_of, fitted, grouped_table, parquet

N = 1_500
LONG = "x" * 100
COLUMNS = {
    "notes": ([f"{LONG}{i}" for i in range(N)], screening.IDENTIFIER),
    "templates": ([f"{LONG}{i % 300}" for i in range(N)], None),
    "padded": ([f"{LONG}{i % 300}" + " " * (i // 300) for i in range(N)], None),
    "log": ([f"2024-01-01 10:{i % 1_001} {LONG}" for i in range(N)], screening.IDENTIFIER),
    "vectors": ([f"{'1,' * 50}{i % 40}" for i in range(N)], screening.FORMATTED),
    "digits": ([f"0.{'3' * 100}{i % 40}" for i in range(N)], screening.MEASUREMENT),
    "late": (["a"] * (N - 100) + [str(i / 7) for i in range(100)], screening.MEASUREMENT),
    "empty": ([None] * N, None),
}


def verdicts(table, size, roles, scratch):
    with closing(Head(N, scratch)) as head:
        for batch in InBatches(table, size).read():
            head.add(batch)
        screening.screen_head(roles, head, set())
        assert pa.Table.from_batches(batch.data for batch in head.drain()) == table
    return roles.left_out


@pytest.mark.parametrize("coded", [False, True])
@pytest.mark.parametrize(("size", "room"), [(N, 1 << 23), (N, 5_000), (170, 5_000)])
def test_verdicts_do_not_depend_on_the_pieces(tmp_path, monkeypatch, size, room, coded):
    monkeypatch.setattr("streamclust.encoding.census.BATCH_BYTES", room)
    monkeypatch.setattr("streamclust.encoding.head.BATCH_BYTES", room)
    monkeypatch.setattr("streamclust.encoding.head._STRIP_COLUMNS", 3)
    arrays = {name: pa.array(cells, pa.string()) for name, (cells, _) in COLUMNS.items()}
    table = pa.table({n: a.dictionary_encode() if coded else a for n, a in arrays.items()})
    found = verdicts(table, size, Roles(columns=list(COLUMNS), tidy=True), tmp_path)
    assert found == {name: why for name, (_, why) in COLUMNS.items() if why}

    table = pa.table({"count": np.arange(N), "again": np.arange(N) % 1_000, "text": table[0]})
    found = verdicts(table, size, Roles(numeric=table.column_names), tmp_path)
    assert found == {"count": screening.IDENTIFIER, "text": "the values are not all numbers"}


@pytest.fixture
def noted(monkeypatch):
    monkeypatch.setattr("streamclust.encoding.screening.HEAD_ROWS", 100)
    table = grouped_table(N).select(["id", "c0", "c4", "c8"])
    return table.append_column("notes", pa.array(COLUMNS["notes"][0]))


def spy(monkeypatch, kind):
    """Whether each read of such a cursor asks for the notes."""
    asked, read = [], kind.read

    def spying(self, columns, **options):
        asked.append("notes" in columns)
        return read(self, columns, **options)

    monkeypatch.setattr(kind, "read", spying)
    return asked


@pytest.mark.parametrize("kind", [ParquetCursor, TextCursor, DatabaseCursor])
def test_a_column_that_is_left_out_is_read_no_more(tmp_path, monkeypatch, noted, kind):
    if kind is ParquetCursor:
        source = sc.Source(parquet(tmp_path / "t.parquet", noted, row_group_size=50), key="id")
    elif kind is TextCursor:
        monkeypatch.setattr("streamclust.sources.files.text.blocks.BLOCK_BYTES", 5_000)
        pyarrow.csv.write_csv(noted, tmp_path / "t.csv")
        source = sc.Source(tmp_path / "t.csv", key="id")
    else:
        monkeypatch.setattr("streamclust.db.chunks.CHUNK_ROWS", 50)
        with closing(sqlite3.connect(tmp_path / "t.db")) as db, db:
            db.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, c0, c4, c8, notes)")
            db.executemany("INSERT INTO t VALUES (:id, :c0, :c4, :c8, :notes)", noted.to_pylist())
        source = sc.Source(tmp_path / "t.db", table="t")
    without = fitted(tmp_path / "without", sc.Source(noted.drop_columns("notes"), key="id"))
    asked = spy(monkeypatch, kind)
    job = fitted(tmp_path / "job", source)
    assert asked == [True, False]
    assert [*by_key(job.labels()).values()] == [*by_key(without.labels()).values()]
    job.model.predict(source).read_all()
    assert asked == [True, False, False]


def test_a_refresh_never_asks_for_it(tmp_path, monkeypatch, noted):
    fitted(tmp_path, sc.Source(InBatches(noted[:1_000], 50), key="id"))
    asked = spy(monkeypatch, InBatches)
    assert fitted(tmp_path, sc.Source(InBatches(noted, 50), key="id")).status().rows == N
    assert asked == [False]


@pytest.mark.parametrize("seekable", [True, False])
def test_a_late_identifier_is_dropped_where_the_cursor_can_be_reopened(
    tmp_path, monkeypatch, noted, seekable
):
    monkeypatch.setattr("streamclust.encoding.screening.MOST_VALUES", 150)
    table = noted.drop_columns(["id", "notes"])
    expected = clusters_of(fitted(tmp_path / "without", table))
    table = table.append_column("notes", pa.array([None] * 200 + COLUMNS["notes"][0][200:]))
    asked = spy(monkeypatch, InBatches)
    job = fitted(tmp_path / "with", InBatches(table, 50, seekable=seekable))
    assert asked == ([True, False] if seekable else [True])
    assert clusters_of(job).tolist() == expected.tolist()
