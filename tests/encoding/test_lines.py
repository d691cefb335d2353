"""One line per item gives the baskets of a list column, in key order."""

import datetime
import decimal
import uuid

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import streamclust as sc
from streamclust.store.folder import JobFolder
from streamclust.store.result import ResultReader
from tests.jobs import Impatient, InBatches, clusters_of, fitted, keyed_baskets


def lines_of(table, shuffle=True):
    parents = pc.list_parent_indices(table["items"])
    lines = pa.table({"id": table["id"].take(parents), "sku": pc.list_flatten(table["items"])})
    return lines.take(np.random.default_rng(0).permutation(len(lines))) if shuffle else lines


@pytest.mark.parametrize("shuffle", [True, False])
@pytest.mark.parametrize("key_type", [pa.int64(), pa.string()])
def test_lines_give_the_labels_of_the_list_column(
    tmp_path, small_segments, monkeypatch, shuffle, key_type
):
    monkeypatch.setattr("streamclust.encoding.ranges.RANGE_LOAD", 333)
    table = keyed_baskets(500, noise=0.1)
    table = table.set_column(0, "id", table["id"].cast(key_type))
    lists = fitted(tmp_path / "lists", sc.Source(table, key="id", item="items"))
    lines = fitted(
        tmp_path / "lines", sc.Source(InBatches(lines_of(table, shuffle), 77), key="id", item="sku")
    )
    assert lines.labels().read_all() == lists.labels().read_all()
    assert [c.occ for c in lines.model.clusters] == [c.occ for c in lists.model.clusters]


def test_lists_written_as_text_do_not_pass_silently_for_single_items(tmp_path):
    table = pa.table({"id": [1, 2, 3], "sku": ["{tea,milk}", "{saw}", "{tea,sugar}"]})
    job = fitted(tmp_path, sc.Source(table, key="id", item="sku"))
    assert "run with --split sku" in job.status().warnings[0]


def test_grouping_goes_on_after_each_pause(tmp_path, monkeypatch):
    monkeypatch.setattr("streamclust.encoding.ranges.RANGE_LOAD", 2048)
    table = keyed_baskets(900)
    source = sc.Source(InBatches(lines_of(table), 4_000), key="id", item="sku")
    job, paused_at = sc.Job(tmp_path / "job", source, sc.Clope(1.5)), []
    while (status := job._run(Impatient())).state == "paused":
        paused_at.append(status.progress)
    grouped = [at["done"] for at in paused_at if at["stage"] == "group"]
    assert len(grouped) > 2
    assert grouped == sorted(set(grouped))
    whole = fitted(tmp_path / "whole", sc.Source(table, key="id", item="items"))
    assert job.labels().read_all() == whole.labels().read_all()


@pytest.mark.parametrize(
    "keys",
    [
        pa.array(["A", "a", "a "]),
        pa.array(["7", "10", "007"]),
        pa.array([-(2**63), 0, 2**63 - 1]),
        pa.array([1, 2, 3], pa.timestamp("ns", "Europe/Paris")),
        pa.array([datetime.date(2024, 1, day) for day in (1, 2, 3)]),
        pa.array([decimal.Decimal(text) for text in ("-1.5", "2.0", "10.0")]),
        pa.array([uuid.UUID(int=n << 120).bytes for n in (1, 127, 255)], pa.uuid()),
        pa.array([b"\x00", b"\x00\x00", b"\xff"]),
    ],
    ids=lambda keys: str(keys.type),
)
def test_keys_keep_their_types_and_come_in_order(tmp_path, keys):
    lines = pa.table(
        {"order": keys.take([2, 0, 1, 0, 2, 1]), "sku": ["x", "y", None, "y", "z", ""]}
    )
    labels = (
        fitted(tmp_path, sc.Source(lines, key="order", item="sku"), sc.Clope(2)).labels().read_all()
    )
    assert labels["order"].combine_chunks() == keys
    assert labels["cluster"].to_pylist() == [0, -1, 1]


def test_a_composite_key_names_one_basket(tmp_path):
    lines = pa.table(
        {"shop": ["b", "a", "b", "a"], "no": [1, 2, 1, 1], "sku": ["x", "y", "z", "y"]}
    )
    job = fitted(tmp_path, sc.Source(lines, key=["shop", "no"], item="sku"), sc.Clope(2))
    assert job.labels().read_all().to_pydict() == {
        "shop": ["a", "a", "b"],
        "no": [1, 2, 1],
        "cluster": [0, 0, 1],
    }


def test_one_basket_may_span_every_batch(tmp_path, small_segments):
    lines = pa.table({"id": [1] * 3_000, "sku": np.arange(3_000) % 700})
    job = fitted(tmp_path, sc.Source(InBatches(lines, 100), key="id", item="sku"))
    assert clusters_of(job).tolist() == [0]
    assert job.model.clusters[0].s == 700


@pytest.mark.parametrize("shuffle", [True, False])
def test_a_range_that_is_too_large_for_memory_gives_the_same_baskets(
    tmp_path, small_segments, monkeypatch, shuffle
):
    lines = lines_of(keyed_baskets(150), shuffle)
    ids = lines["id"].to_numpy()
    ids = np.where(ids % 2, ids, 77)  # half of all lines have one key
    lines = pa.table({"id": ids, "sku": lines["sku"], "spend": np.sqrt(ids), "kind": ids % 3})
    source = sc.Source(InBatches(lines, 200), key="id", item="sku", attributes=["spend", "kind"])
    monkeypatch.setattr("streamclust.encoding.ranges.RANGE_LOAD", 300)
    in_memory = fitted(tmp_path / "memory", source, sc.MinCEntropy(clusters=2, starts=1))
    monkeypatch.setattr("streamclust.encoding.lines._MOST_IN_MEMORY", 750)
    monkeypatch.setattr("streamclust.encoding.outofcore._BATCH_ROWS", 64)
    on_disk = fitted(tmp_path / "disk", source, sc.MinCEntropy(clusters=2, starts=1))
    assert on_disk.labels().read_all() == in_memory.labels().read_all()
    assert on_disk.labels().read_all()["id"].to_pylist() == list(range(1, 150, 2))
    assert [c.occ for c in on_disk.model.clusters] == [c.occ for c in in_memory.model.clusters]


@pytest.mark.parametrize("most", [0, 1_000], ids=["on disk", "in memory"])
def test_the_first_class_in_order_stands_for_a_basket(tmp_path, monkeypatch, most):
    monkeypatch.setattr("streamclust.encoding.lines._MOST_IN_MEMORY", most)
    kinds = [None, "b", "z", None, "a", "y", "c"]
    lines = pa.table({"id": [1, 2, 1, 3, 2, 1, 4], "sku": list("pqrspqr"), "kind": kinds})
    method = sc.MinCEntropy(clusters=2, starts=1, unlike="kind")
    job = fitted(tmp_path, sc.Source(lines, key="id", item="sku"), method)
    [baskets] = ResultReader.of(JobFolder(job.path)).rows.lines()
    assert baskets.given["kind"].to_pylist() == ["y", "a", None, "c"]
