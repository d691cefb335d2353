"""A refresh or a refit leaves unread what has not changed, and ends as if it had read it."""

import os
import shutil
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest

import streamclust as sc
from streamclust._ext.recoding import first_rows, recoded
from streamclust.encoding.stream import RowStream
from streamclust.methods.entropy.choice import Chooser
from streamclust.store.folder import JobFolder
from streamclust.store.result import ResultReader
from tests.encoding.test_lines import lines_of
from tests.jobs import Impatient, by_key, fitted, grouped_table, keyed_baskets, parquet

BASKETS = keyed_baskets(600, noise=0.2)
SHAPES = {
    "lists": (BASKETS, {"key": "id", "item": "items"}),
    "no key": (BASKETS, {"item": "items"}),
    "attributes": (BASKETS, {"key": "id", "item": "items", "attributes": "segment"}),
    "wide": (grouped_table(600), {"key": "id", "exclude": "segment"}),
}


@pytest.fixture
def rows_read(monkeypatch):
    """Gives the rows that were encoded since it was last called."""
    sizes, iterate = [], RowStream.__iter__

    def counting(stream):
        for part in iterate(stream):
            sizes.append(len(part))
            yield part

    monkeypatch.setattr(RowStream, "__iter__", counting)
    return lambda: sum(sizes.pop() for _ in range(len(sizes)))


def in_files(folder, table):
    for j in range(6):
        parquet(folder / f"{j}.parquet", table.slice(100 * j, 100))
    return folder


def spooled(job):
    rows = ResultReader.of(JobFolder(job.path)).rows
    codes = [basket for part in rows.lines() for basket in part.items.to_pylist()]
    return rows.items().to_table(), codes, job.labels().read_all()


def afresh(job, source, folder, monkeypatch):
    """A copy of the job, refreshed by a whole read."""
    with monkeypatch.context() as patched:
        patched.setattr("streamclust.engine.reuse._donors", lambda _: [])
        return fitted(shutil.copytree(job.path, folder), source)


@pytest.mark.parametrize("shape", SHAPES)
def test_only_files_that_changed_are_read(tmp_path, monkeypatch, rows_read, shape):
    table, options = SHAPES[shape]
    source = sc.Source(folder := in_files(tmp_path / "rows", table), **options)
    job = fitted(tmp_path / "job", source)
    in_files(folder, table)  # written again, with the same rows
    assert (rows_read(), job.run().runs[-1]["unchanged"], rows_read()) == (600, True, 0)

    (folder / "0.parquet").unlink()
    parquet(folder / "3.parquet", table.slice(310, 80))
    whole = afresh(job, source, tmp_path / "whole", monkeypatch)
    assert rows_read() == 480
    while job._run(Impatient(2)).state == "paused":
        pass
    assert 80 <= rows_read() <= 160  # a pause may lose a part that was under way
    assert spooled(job) == spooled(whole)
    assert job.status().runs[-1]["removed"] == 120

    parquet(folder / "6.parquet", table.slice(0, 50))
    assert sc.Job(job.path, source, sc.Clope(1.5), append_only=True).run().rows == 530
    rows_read()
    assert (job.run().rows, rows_read()) == (530, 530)


def test_row_groups_are_skipped_and_a_change_that_hides_is_found(tmp_path, monkeypatch, rows_read):
    monkeypatch.setattr("streamclust.sources.files.parquet._PART_ROWS", 100)
    monkeypatch.setattr("streamclust.sources.files.stamps._SMALL_FILE", 0)
    table, path = BASKETS.append_column("unused", BASKETS["id"]), tmp_path / "rows.parquet"
    plain = {"compression": None, "use_dictionary": False, "write_statistics": False}
    parquet(path, table, row_group_size=100, **plain)
    time.sleep(0.05)
    job, before = fitted(tmp_path / "job", sc.Source(path, key="id", item="items")), path.stat()
    baskets = table["items"].to_pylist()
    baskets[5][0] = 9_999
    table = table.set_column(1, table.field("items"), [pa.array(baskets, table["items"].type)])
    unused = np.where(np.arange(600) < 300, 0, np.arange(600))
    parquet(path, table.set_column(3, "unused", [unused]), row_group_size=100, **plain)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert (path.stat().st_size, rows_read()) == (before.st_size, 600)
    assert (job.run().runs[-1]["updated"], rows_read()) == (1, 100)


@pytest.mark.parametrize("name", ["rows.csv", "rows.parquet"])
def test_a_refit_reads_an_unchanged_source_only_for_other_columns(tmp_path, rows_read, name):
    table, path = lines_of(BASKETS[:200]), tmp_path / name
    table = table.append_column("shop", pa.array(np.array(["a", "b"])[np.arange(len(table)) % 2]))
    pyarrow.csv.write_csv(table, path) if name == "rows.csv" else parquet(path, table)
    time.sleep(0.05)
    options = {"key": "id", "item": "sku", "attributes": "shop", "where": "id > 9"}
    source = sc.Source(path, **options)
    job = fitted(tmp_path / "job", source)
    rows_read()
    refitted = fitted(job.path, source, sc.Clope(2), refit=True)
    assert rows_read() == 0
    fresh = fitted(tmp_path / "fresh", source, sc.Clope(2))
    assert spooled(refitted)[:2] == spooled(fresh)[:2]
    assert refitted.status().warnings == fresh.status().warnings != []
    for other in ({"attributes": None}, {"where": "id > 19"}, {"missing": "a"}):
        rows_read()
        fitted(job.path, sc.Source(path, **(options := options | other)), refit=True)
        assert rows_read() > 0


def test_damaged_rows_are_read_again(tmp_path, rows_read):
    source = sc.Source(in_files(tmp_path / "rows", BASKETS), key="id", item="items")
    job = fitted(tmp_path / "job", source)
    next((job.path / "data").glob("items-*")).write_bytes(b"lost")
    rows_read()
    assert (job.run().rows, rows_read()) == (600, 600)


def test_the_kernels_recode_rows_and_find_first_appearances():
    rng = np.random.default_rng(0)
    rows = [rng.permutation(150)[:size].tolist() for size in (0, 3, 0, 70, 1, 20, 0)]
    ends, items = np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.uint32)
    codes = rng.permutation(150).astype(np.uint32)
    for baskets, arrange in ((True, sorted), (False, list)):
        expected = [code for row in rows for code in arrange(codes[item] for item in row)]
        assert recoded(ends, items, codes, baskets).tolist() == expected
    firsts = [next((j for j, row in enumerate(rows) if item in row), -1) for item in range(150)]
    assert first_rows(ends, items, 150).tolist() == firsts
    with pytest.raises(ValueError, match="do not fit"):
        recoded(ends, items, codes[:9], True)


@pytest.mark.parametrize("bits", [8, 9, 14, 16, 17, 24, 25, 31])
def test_long_baskets_are_sorted_whatever_the_size_of_their_codes(bits):
    rng = np.random.default_rng(bits)
    codes = rng.choice(2**bits, min(2**bits, 9_000), replace=False).astype(np.uint32)
    rows = [rng.permutation(len(codes))[:size] for size in (64, 65, 256, 257, 8_192, 8_193)]
    ends, items = np.cumsum([0, *map(len, rows)]), np.concatenate(rows).astype(np.uint32)
    expected = [code for row in rows for code in sorted(codes[row].tolist())]
    assert recoded(ends, items, codes, True).tolist() == expected


def test_new_groups_are_not_looked_for_when_a_few_rows_have_only_gone(tmp_path, monkeypatch):
    def night(table):
        source = sc.Source(table, key="id", item="items")
        return by_key(fitted(tmp_path, source, sc.MinCEntropy(clusters=4, starts=1)).labels())

    before, searches, groups = night(BASKETS), [], Chooser.groups
    monkeypatch.setattr(Chooser, "groups", lambda self: searches.append(1) or groups(self))
    assert (night(BASKETS[10:]).items() < before.items(), searches) == (True, [])
    night(BASKETS[9:])
    assert searches == [1]
