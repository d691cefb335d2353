"""Delta Lake and Iceberg tables give the rows that their own libraries say they hold."""

import datetime
import decimal
import json
import logging
import shutil
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamclust as sc
from bench.local_dask import local_cluster
from tests.halting import halted
from tests.jobs import by_key, fitted, grouped_table, parquet
from tests.lake.tables import Delta, Iceberg
from tests.sources.contract import CursorContract, sample

DENIED = ("403 Forbidden", "<Code>AccessDenied</Code><Token>dummy-secret</Token>")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(params=[Delta, Iceberg])
def make(request, tmp_path):
    def make(*tables, **options):
        lake = request.param(tmp_path, tables[0].schema, **options)
        for table in tables:
            lake.append(table)
        return lake

    return make


def night(number, rows=60):
    return grouped_table(rows, first=rows * number, part=number).drop_columns("segment")


def read(location, columns=None):
    with sc.Source(location).cursor() as cursor:
        batches = [batch.data for batch in cursor.read(columns)]
    for batch in batches:
        batch.validate(full=True)
    return [row for batch in batches for row in batch.to_pylist()]


def ids(location):
    return sorted(row["id"] for row in read(location, ["id"]))


def assert_same_rows(lake, location=None):
    ours, theirs = read(location or lake.path), lake.rows().to_pylist()
    assert ours
    assert sorted(ours, key=lambda row: row["id"]) == sorted(theirs, key=lambda row: row["id"])


class TestTables(CursorContract):
    many = 1_500

    @pytest.fixture
    def load(self, make):
        def load(table):
            thirds = [table.slice(at, 500) for at in range(0, max(1, len(table)), 500)]
            return sc.Source(make(*thirds).path).cursor

        return load


def test_labels_are_those_of_local_parquet_on_a_disk_and_in_a_bucket(make, s3, bucket, tmp_path):
    lake = make(night(0), night(1), night(2))
    plain = parquet(tmp_path / "a.parquet", pa.concat_tables(map(night, range(3))))
    remote = s3.put(f"{bucket}/my lake/orders", lake.path)
    moved = lake.path.rename(tmp_path / "moved")
    wanted, *found = (sc.cluster(each, sc.Clope(2)).labels for each in (plain, moved, remote))
    assert all(np.array_equal(labels, wanted) for labels in found)


def test_no_glob_or_subfolder_reads_deleted_rows(make, s3, bucket, tmp_path):
    table = pa.table({"id": range(100), "shop": ["a", "b"] * 50})
    lake = make(table, partition=["shop"])
    lake.delete("id >= 60")
    data = "data/" if isinstance(lake, Iceberg) else ""
    (links := tmp_path / "links").mkdir()
    (links / "a").symlink_to(lake.path / data / "shop=a")
    assert ids(links / "a") == list(range(0, 60, 2))
    for root in (lake.path, s3.put(f"{bucket}/lake/t", lake.path)):
        for within in ("**/*.parquet", f"{data}*/*.parquet", f"{data}shop=*", data):
            assert ids(f"{root}/{within}") == list(range(60))
        assert ids(f"{root}/{data}shop=b") == list(range(1, 60, 2))
    for above in (links, f"{tmp_path}/s*/**/*.parquet", bucket, f"{bucket}/l*/*/{data}*/*"):
        with pytest.raises(sc.InputError, match=r"is an? (Delta Lake|Iceberg) table.*deleted rows"):
            read(above)
    old = next(f for f in lake.path.rglob("shop=*/*.parquet") if pq.read_metadata(f).num_rows == 50)
    with pytest.raises(sc.InputError, match="none of the table's current data files"):
        read(old)
    (lake.path / "notes.csv").write_text("id,note\n7,x\n")
    assert ids(lake.path / "notes.csv") == ["7"]


def test_partition_values_keep_their_types(make):
    day = datetime.date(2024, 2, 29)
    moment = datetime.datetime(2024, 2, 29, 1, 2, 3, 4, datetime.UTC)
    columns = {"text": ["a b/é%", "007", None], "n": [7, None, -1], "day": [day, None, day]}
    columns |= {"at": [moment, moment, None], "flag": [True, False, None]}
    table = pa.table({"id": range(3), **columns, "price": [decimal.Decimal("1.50")] * 3})
    lake = make(table, partition=list(columns))
    assert sorted(read(lake.path), key=lambda row: row["id"]) == table.to_pylist()


@pytest.mark.parametrize(
    ("kind", "how"),
    [(Delta, "u"), (Delta, "p"), (Delta, "i"), (Iceberg, "positions"), (Iceberg, "puffin")],
)
def test_rows_that_are_marked_as_deleted_are_left_out(kind, how, tmp_path, monkeypatch):
    monkeypatch.setattr("streamclust.sources.files.parquet_file.BATCH_ROWS", 64)
    lake = kind(tmp_path, sample(1).schema)
    lake.append(sample(500).slice(0, 100))
    lake.append(sample(500).slice(100))
    gone = [0, 5, 63, 64, *range(128, 270), 399]
    file = lake.mark_deleted(gone, how)
    assert_same_rows(lake)
    with sc.Source(lake.path).cursor() as cursor:
        batches = list(cursor.read(["id"]))
        assert sum(len(batch.data) for batch in cursor.read([])) == 500 - len(gone)
        for at, batch in enumerate(batches, 1):
            rest = [each.data for each in cursor.read(["id"], position=batch.position)]
            assert pa.Table.from_batches(rest, batch.data.schema).equals(
                pa.Table.from_batches([each.data for each in batches[at:]], batch.data.schema)
            )
    if how in ("u", "puffin"):
        data, at = bytearray(file.read_bytes()), -10 if how == "u" else 40
        data[at] ^= 1
        file.write_bytes(data)
        with pytest.raises(sc.InputError, match="fails its checksum"):
            read(lake.path)


LINES = [[{"sku": "tea", "n": 1}, None], None, []]


def evolving(first):
    notes = pa.array(
        [[("k", {"x": 1})], None, []], pa.map_(pa.string(), pa.struct({"x": pa.int64()}))
    )
    small = pa.array([1, 2, 3], pa.int32())
    columns = {"a": list("xyz"), "b": list("pqr"), "small": small, "lines": LINES, "notes": notes}
    return pa.table({"id": range(first, first + 3), **columns})


def test_iceberg_columns_are_found_by_their_ids(tmp_path):
    from pyiceberg.types import LongType, StringType

    lake = Iceberg(tmp_path, evolving(0).schema)
    lake.append(evolving(0))
    for change in (
        lambda schema: schema.rename_column("a", "was a").delete_column("b"),
        lambda schema: schema.add_column("a", StringType()).add_column("b", StringType()),
        lambda schema: schema.rename_column("lines.sku", "item").update_column("small", LongType()),
        lambda schema: schema.add_column(("lines", "sku"), StringType()),
    ):
        change(lake.table.update_schema()).commit()
    lake.append(pa.Table.from_pylist([{"id": 9, "a": "new"}], lake.table.schema().as_arrow()))
    assert_same_rows(lake)
    first = read(lake.path)[0]
    assert (first["was a"], first["a"], first["b"]) == ("x", None, None)
    assert first["lines"] == [{"item": "tea", "n": 1, "sku": None}, None]
    lake.rewrite(lambda about: about["schemas"][-1]["fields"][-1].update({"initial-default": "d"}))
    assert [row["b"] for row in read(lake.path)] == ["d", "d", "d", None]


def test_iceberg_files_without_ids_need_a_name_mapping(tmp_path):
    lake = Iceberg(tmp_path, sample(5).schema)
    lake.table.add_files([str(parquet(tmp_path / "elsewhere/a.parquet", sample(5)))])
    lake.table.update_schema().rename_column("colour", "tint").commit()
    assert_same_rows(lake)
    lake.rewrite(lambda about: about["properties"].clear())
    with pytest.raises(sc.InputError, match="without column ids or a name mapping"):
        read(lake.path)


@pytest.mark.parametrize("mode", ["name", "id"])
def test_delta_columns_are_found_by_their_mapping(tmp_path, mode):
    table = evolving(0).drop_columns("notes")
    lake = Delta(tmp_path, table.schema, ["b"], **{"delta.columnMapping.mode": mode})
    lake.append(table)
    about = lake.last("metaData")
    renamed = about["schemaString"].replace('"a"', '"was a"').replace('"sku"', '"item"')
    schema = json.loads(renamed.replace('"b"', '"a"'))
    lake.commit(
        {"metaData": about | {"schemaString": json.dumps(schema), "partitionColumns": ["a"]}}
    )
    assert_same_rows(lake)
    first = read(lake.path)[0]
    assert (first["was a"], first["a"], first["lines"][0]["item"]) == ("x", "p", "tea")


def test_delta_columns_that_were_added_are_empty_in_older_rows(tmp_path):
    lake = Delta(tmp_path, evolving(0).schema)
    lake.append(evolving(0))
    wider = evolving(3).set_column(
        4, "lines", pa.array([[{"sku": "saw", "n": 2, "gift": True}]] * 3)
    )
    lake.append(wider.append_column("new", pa.array(list("uvw"))), schema_mode="merge")
    assert_same_rows(lake)
    assert [row["new"] for row in read(lake.path)] == [None] * 3 + list("uvw")


def test_what_cannot_be_read_is_refused_by_name(tmp_path):
    def refused(location, message):
        with pytest.raises(sc.InputError, match=message):
            read(location)

    iceberg, delta = Iceberg(tmp_path / "i", sample(5).schema), Delta(tmp_path, sample(5).schema)
    iceberg.append(sample(5))
    iceberg.mark_deleted([1], "equality")
    refused(iceberg.path, "uses equality deletes")
    older = next((iceberg.path / "data").glob("*.parquet"))
    manifests = iceberg.table.current_snapshot().manifests(iceberg.table.io)
    entries = (entry for each in manifests for entry in each.fetch_manifest_entry(iceberg.table.io))
    with iceberg.table.transaction() as change, change.update_snapshot().overwrite() as update:
        update.delete_data_file(
            next(e.data_file for e in entries if older.name in e.data_file.file_path)
        )
    iceberg.append(sample(3))
    assert ids(iceberg.path) == [0, 1, 2]
    delta.require("mindReading")
    refused(delta.path, "mindReading")
    (delta.path / "_delta_log" / f"{1:020}.json").write_text('{"add": {"pa')
    refused(delta.path, "Delta Lake table .* is damaged")
    (tmp_path / "h/.hoodie").mkdir(parents=True)
    parquet(tmp_path / "h/day=1/a.parquet", sample(5))
    for within in ("", "day=1", "*/*.parquet"):
        refused(tmp_path / "h" / within, "Hudi table")


def test_iceberg_metadata_is_the_newest_the_hinted_or_the_named(tmp_path):
    lake = Iceberg(tmp_path, night(0).schema)
    lake.append(night(0))
    earlier = lake.table.metadata_location.removeprefix("file://")
    lake.append(night(1))
    assert (len(ids(lake.path)), len(ids(earlier))) == (120, 60)
    Iceberg(tmp_path, night(0).schema)
    with pytest.raises(sc.InputError, match="rival metadata files"):
        read(lake.path)
    (lake.path / "metadata/version-hint.text").write_text(earlier.rpartition("/")[2])
    assert len(ids(lake.path)) == 60


def test_a_missing_extra_is_named(make, monkeypatch):
    lake = make(sample(5))
    for name in ("deltalake", "pyiceberg"):
        monkeypatch.setitem(sys.modules, name, None)
    for location in (lake.path, lake.path / "**/*.parquet"):
        with pytest.raises(sc.InputError, match=r"table .* needs .*streamclust\[lake\]"):
            read(location)


def test_metadata_is_asked_for_again_and_a_refusal_is_named(make, s3, bucket):
    address = s3.put(f"{bucket}/t", make(sample(5)).path)
    faults = iter([20, 0, 0, 20])
    s3.fault = lambda r: next(faults, None) if r.method == "GET" and ".json" in r.path else None
    assert ids(address) == list(range(5))
    assert next(faults, None) is None
    s3.fault = lambda request: DENIED if ".json" in request.path else None
    with pytest.raises(sc.InputError, match="access was denied") as raised:
        read(address)
    assert "dummy" not in str(raised.value)


def test_sparks_timestamps_keep_their_years(tmp_path):
    moments = [datetime.datetime(year, 1, 2, tzinfo=datetime.UTC) for year in (1, 2024, 9999)]
    table = pa.table({"id": range(3), "at": moments, "within": [{"at": at} for at in moments]})
    lake = Delta(tmp_path, table.schema)
    lake.append(table)
    file = lake.path / lake.last("add")["path"]
    pq.write_table(table, file, use_deprecated_int96_timestamps=True, store_schema=False)
    assert read(lake.path) == table.to_pylist()


def test_a_read_keeps_to_its_snapshot_until_that_expires(make):
    lake = make(night(0), night(1))
    with sc.Source(lake.path).cursor() as cursor:
        before = cursor.fingerprint()
        lake.delete("id < 70")
        assert (sum(len(batch.data) for batch in cursor), cursor.fingerprint()) == (120, before)
        for file in lake.path.rglob("*.parquet"):
            if pq.read_metadata(file).num_rows == 60:
                file.unlink()
        with pytest.raises(sc.InputError, match=r"has expired .*parquet is missing"):
            list(cursor)
    assert len(ids(lake.path)) == 50


def test_a_job_that_failed_on_bad_rows_does_not_return_to_them(tmp_path):
    lake = Delta(tmp_path, night(0).schema)
    lake.append(night(0, 2_000))
    lake.append(night(0).set_column(0, "id", pa.nulls(60, pa.int64())))
    job = sc.Job(tmp_path / "job", sc.Source(lake.path, key="id"), sc.Clope(1), checkpoint_every=0)
    with pytest.raises(sc.InputError, match="key"):
        job.run()
    assert job.status().progress["done"]
    lake.delete("id IS NULL OR id >= 100")
    assert sc.Job.open(job.path, checkpoint_every=30).run().rows == 100


def test_a_killed_job_goes_on_in_its_snapshot_or_says_that_it_expired(make, tmp_path, caplog):
    lake = make(*(night(number, 1_200) for number in range(3)))
    wanted = by_key(fitted(tmp_path / "whole", sc.Source(lake.path, key="id")).labels())
    options = ["--key", "id", "-r", 1.5, "--where", "id >= 0", "--job", tmp_path / "job"]
    with halted("run.stage == 'read' and run.rows_read", lake.path, *options):
        pass
    shutil.copytree(tmp_path / "job", tmp_path / "late")
    lake.delete("id >= 100")
    job = sc.Job.open(tmp_path / "job", checkpoint_every=30)
    assert job.run().state == "done"
    assert by_key(job.labels()) == wanted
    assert job.run().rows == 100
    lake.expire()
    assert sc.Job.open(tmp_path / "late", checkpoint_every=30).run().rows == 100
    assert "has expired" in caplog.text


@pytest.mark.parametrize(("make", "key"), [(Delta, ()), (Iceberg, "id")], indirect=["make"])
def test_append_only_sees_through_compaction(make, tmp_path, caplog, key):
    def run():
        caplog.clear()
        source = sc.Source(lake.path, key=key, exclude=() if key else "id")
        job = fitted(tmp_path / "job", source, append_only=True)
        return job.status().runs[-1]["kind"], job.status().rows

    caplog.set_level(logging.INFO)
    # Keys that fall, so that only the table's history can tell which rows are new.
    lake = make(night(9), night(8))
    run()
    lake.append(night(7))
    lake.compact()
    lake.append(night(6))
    lake.compact()
    lake.append(night(5))
    assert run() == ("append", 300)
    assert "Read 180 rows" in caplog.text
    lake.compact()
    assert run()[1] == 300
    assert "Read 0 rows" in caplog.text
    lake.append(night(4))
    lake.expire()
    assert run() == ("append", 360)

    lake.append(night(3))
    lake.compact()
    lake.expire()
    assert run() == ("refresh", 420)
    assert "has expired" in caplog.text
    lake.append(night(2))
    lake.compact()
    lake.delete("id >= 590")
    assert run() == ("refresh", 470)
    assert "deleted, updated or overwritten" in caplog.text
    lake.mark_deleted([0])
    assert run() == ("refresh", 469)


def test_workers_read_objects_and_tables(s3, bucket, tmp_path):
    lake = Delta(tmp_path, night(0).schema, ["c0"])
    lake.append(night(0, 400))
    lake.mark_deleted([0, 2])
    held = {"table": sorted(lake.rows()["id"].to_pylist()), "a.parquet": list(range(400))}
    s3.put(f"{bucket}/table", lake.path)
    s3.put(f"{bucket}/a.parquet", parquet(tmp_path / "a", night(0, 400)))
    with local_cluster(1) as cluster:
        for name, rows in held.items():
            source = sc.Source(f"{bucket}/{name}", key="id")
            job = fitted(tmp_path / f"job-{name}", source, scheduler=cluster.scheduler_address)
            assert sorted(by_key(job.labels())) == rows
            shared = job.model.predict(source, scheduler=cluster.scheduler_address)
            assert by_key(shared) == by_key(job.model.predict(source))
