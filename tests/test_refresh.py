"""The same command, night after night."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from tests.jobs import (
    Impatient,
    InBatches,
    by_key,
    clusters_of,
    fitted,
    grouped_table,
    keyed_baskets,
    parquet,
    stage_of,
)

TABLE = keyed_baskets(2_000)
METHODS = [
    sc.Clope(1.6),
    sc.Clope(2.2, clusters=3),
    sc.Subcad(clusters=3),
    sc.MinCEntropy(),
    sc.ForwardSearch(),
]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)


def night(folder, table, method=None, key="id", **options):
    shape = {"item": "items"} if "items" in table.column_names else {"exclude": ["id", "segment"]}
    return fitted(folder, sc.Source(table, key=key, **shape), method, **options)


def last_run(job, *names):
    return tuple(job.status().runs[-1][name] for name in names)


def kept_share(before, after):
    return np.mean([after[key] == cluster for key, cluster in before.items() if key in after])


@every_method
def test_unchanged_rows_give_unchanged_labels_in_any_order(tmp_path, method, caplog):
    caplog.set_level("INFO")
    table = grouped_table(600)
    before = by_key(night(tmp_path, table, method, max_scans=1).labels())
    for rows in (table, table[::-1]):
        job = night(tmp_path, rows, method, max_scans=1)
        assert job.status().unchanged
        assert list(by_key(job.labels()).items()) == [
            (key, before[key]) for key in rows["id"].to_pylist()
        ]
    assert "unchanged, and so are the labels" in caplog.text


@every_method
def test_inserts_updates_and_deletes_are_taken_in_and_numbers_stay(
    tmp_path, small_segments, method
):
    table = grouped_table(1_500)
    before = by_key(night(tmp_path, table, method).labels())
    updated, added = grouped_table(10, first=30, part=1), grouped_table(40, first=5_000, part=2)
    tonight = pa.concat_tables([added, table[40:], updated])
    job = night(tmp_path, tonight, method)
    after = by_key(job.labels())
    assert last_run(job, "kind", "added", "updated", "removed", "rows") == (
        "refresh",
        40,
        10,
        30,
        1_510,
    )
    assert kept_share({key: before[key] for key in range(40, 1_500)}, after) >= 0.99
    assert sum(cluster.n for cluster in job.model.clusters) == sum(c >= 0 for c in after.values())
    usual = {
        s: np.bincount(
            [before[k] + 1 for k in np.flatnonzero(table["segment"].to_numpy() == s)]
        ).argmax()
        - 1
        for s in range(3)
    }
    changed = pa.concat_tables([added, updated]).to_pylist()
    assert np.mean([after[row["id"]] == usual[row["segment"]] for row in changed]) >= 0.9
    assert not any("fit the clusters much worse" in warning for warning in job.status().warnings)


@pytest.mark.parametrize("key", ["id", None])
def test_a_refresh_that_pauses_everywhere_ends_the_same_and_keeps_the_old_result_readable(
    tmp_path, small_segments, key
):
    tonight = pa.concat_tables([TABLE[100:], keyed_baskets(300, first=9_000, part=1, noise=0.1)])
    old = night(tmp_path / "paused", TABLE, key=key).labels().read_all()
    night(tmp_path / "whole", TABLE, key=key)
    job, stages = sc.Job.open(tmp_path / "paused", InBatches(tonight, 500)), set()
    while (status := job._run(Impatient())).state == "paused":
        stages.add(stage_of(status))
        assert stage_of(status) == "publish" or job.labels().read_all() == old
    assert {"read", "carry", "scan 1"} <= stages
    assert (
        job.labels().read_all() == night(tmp_path / "whole", tonight, key=key).labels().read_all()
    )
    assert last_run(job, "added", "removed") == (300, 100)


@every_method
def test_a_group_that_goes_and_comes_back_leaves_the_others_alone(tmp_path, method):
    table = grouped_table(2_400)
    others = table.filter(pc.field("segment") != 2)
    before = by_key(night(tmp_path, table, method).labels())
    night(tmp_path, others, method)
    after = by_key(night(tmp_path, table, method).labels())
    assert kept_share({key: before[key] for key in others["id"].to_pylist()}, after) > 0.95
    assert adjusted_rand_score(table["segment"], list(after.values())) > 0.85


@pytest.mark.parametrize("method", [sc.MinCEntropy(), sc.ForwardSearch()], ids=lambda m: m.name)
def test_a_refresh_after_an_append_gives_a_new_group_its_cluster(tmp_path, method):
    table = grouped_table(1_200).sort_by("segment").set_column(0, "id", [np.arange(1_200)])
    night(tmp_path, table.filter(pc.field("segment") != 2), method)
    for _ in range(2):
        assert night(tmp_path, table, method, append_only=True).status().clusters == 2
    assert last_run(night(tmp_path, table, method), "added", "born") == (0, [2])
    assert night(tmp_path, table, method).status().unchanged


def test_the_same_rows_in_other_types_case_and_order_are_unchanged(tmp_path):
    moments = pa.array(np.arange(300) * 3_600, pa.timestamp("s"))
    table = pa.table(
        {"id": moments, "ean": np.arange(300) % 3 + 4_006_381_333_931, "shop": ["a", "b"] * 150}
    )
    fitted(tmp_path, sc.Source(table, key="id"))
    other = pa.table(
        {
            "SHOP": table["shop"],
            "Ean": table["ean"].cast(pa.float64()),
            "ID": moments.cast(pa.timestamp("ns")),
        }
    )
    assert fitted(tmp_path, sc.Source(other[:290], key="id")).status().runs[-1]["updated"] == 0
    job = fitted(
        tmp_path, sc.Source(other.set_column(2, "ID", moments), key="id"), append_only=True
    )
    assert last_run(job, "added", "removed", "gone") == (10, 0, [])


def test_columns_that_come_go_or_fill_up_are_named(tmp_path):
    table = grouped_table(300)
    night(tmp_path, table.append_column("email", pa.nulls(300, pa.string())))
    tonight = table.drop_columns("c1").append_column("email", [[f"u{i}" for i in range(300)]])
    said = " ".join(night(tmp_path, tonight.append_column("tier", [["a"] * 300])).status().warnings)
    assert "Left out 'email'" in said
    assert "are new: 'tier'" in said
    assert "no longer used: 'c1'" in said


def test_a_changed_class_to_be_unlike_is_a_change(tmp_path):
    table, method = grouped_table(300), sc.MinCEntropy(clusters=2, unlike="c0")
    night(tmp_path, table, method)
    changed = table.set_column(1, "c0", [["z", *table["c0"].to_pylist()[1:]]])
    assert last_run(night(tmp_path, changed, method), "updated") == (1,)


def test_rows_with_only_rare_items_count_as_drift(tmp_path):
    def source(baskets):
        return sc.Source(baskets, min_support=0.1)

    fitted(tmp_path, source([["a", "b"]] * 50))
    job = fitted(tmp_path, source([["a", "b"]] * 50 + [[f"x{i}"] for i in range(30)]))
    assert "much worse" in " ".join(job.status().warnings)


def test_a_reader_of_the_labels_outlasts_an_unchanged_refresh(tmp_path, small_segments):
    job = night(tmp_path, TABLE)
    expected, reader = job.labels().read_all(), job.labels()
    night(tmp_path, TABLE)
    assert reader.read_all() == expected


def test_a_source_that_moved_keeps_its_job(tmp_path):
    path = parquet(tmp_path / "here" / "rows.parquet", TABLE)
    fitted(tmp_path / "job", sc.Source(path, item="items"))
    moved = sc.Source(parquet(tmp_path / "there" / "rows.parquet", TABLE), item="items")
    with pytest.raises(sc.InputError, match="the source was"):
        fitted(tmp_path / "job", moved)
    path.unlink()
    assert fitted(tmp_path / "job", moved).status().unchanged
    assert sc.Job.open(tmp_path / "job").run().unchanged


def test_a_damaged_unfinished_refresh_is_dropped_and_the_numbers_survive(tmp_path):
    before = by_key(night(tmp_path, TABLE).labels())
    old = set((tmp_path / "data").iterdir())
    job = sc.Job.open(tmp_path, InBatches(TABLE[5:], 500))
    job._run(Impatient(2))
    next(path for path in (tmp_path / "data").glob("items-*") if path not in old).unlink()
    with pytest.raises(sc.JobDamagedError):
        job.run()
    assert job.run().state == "done"
    assert kept_share(before, by_key(job.labels())) == 1


def test_clusters_keep_their_numbers_when_every_row_is_replaced(tmp_path):
    number_of = dict(
        zip(TABLE["segment"].to_pylist(), clusters_of(night(tmp_path, TABLE)), strict=True)
    )
    tonight = keyed_baskets(2_000, first=10_000, part=1)
    assert clusters_of(night(tmp_path, tonight)).tolist() == [
        number_of[s] for s in tonight["segment"].to_pylist()
    ]


def test_more_scans_on_the_same_rows_go_on_from_the_last(tmp_path):
    table = keyed_baskets(800, noise=0.1)
    night(tmp_path / "job", table, max_scans=1)
    job, whole = night(tmp_path / "job", table), night(tmp_path / "whole", table)
    assert [s.moved for s in job.status().scans] == [s.moved for s in whole.status().scans]
    assert (
        len(set(zip(clusters_of(job), clusters_of(whole), strict=True))) == whole.status().clusters
    )


def test_the_folder_does_not_grow(tmp_path):
    def files():
        return [
            path for path in tmp_path.rglob("*") if path.is_file() and path.name != "manifest.json"
        ]

    sizes = []
    for part in range(5):
        night(tmp_path, keyed_baskets(2_000, first=part * 50, part=part))
        sizes.append((len(files()), sum(path.stat().st_size for path in files())))
    assert len({count for count, _ in sizes[1:]}) == 1
    assert sizes[-1][1] < 2.1 * sizes[0][1]


def test_status_shows_recent_runs_and_what_changed(tmp_path, cli):
    night(tmp_path, TABLE)
    night(tmp_path, TABLE[25:])
    lines = [line.split() for line in cli("status", tmp_path).out.splitlines()]
    assert ["refresh", "1,975", "0", "0", "25", "4", "-", "-"] in [line[3:] for line in lines]
    assert sum(int(line[-1]) for line in lines[-4:]) == -25


@every_method
def test_append_reads_only_new_files_and_leaves_old_labels_alone(tmp_path, method):
    source = sc.Source(tmp_path / "rows", key="id", exclude="segment")
    parquet(tmp_path / "rows" / "b.parquet", grouped_table(900))
    before = clusters_of(fitted(tmp_path / "job", source, method, append_only=True))
    new = grouped_table(200, first=-200, part=1)
    parquet(
        tmp_path / "rows" / "a.parquet",
        new.set_column(1, "c0", [["unseen", *new["c0"].to_pylist()[1:]]]),
    )
    job = fitted(tmp_path / "job", source, method, append_only=True)
    assert clusters_of(job)[:900].tolist() == before.tolist()
    assert job.labels().read_all()["id"][900:] == new["id"]
    assert last_run(job, "kind", "added", "rows", "gone") == ("append", 200, 1_100, [])
    assert [scan.moved for scan in job.status().scans] == [200]
    assert {c.cluster: c.n for c in job.model.clusters} == dict(
        zip(*np.unique(clusters_of(job)[clusters_of(job) >= 0], return_counts=True), strict=True)
    )
    assert fitted(tmp_path / "job", source, method, append_only=True).status().unchanged


@pytest.mark.parametrize("key_type", [pa.int64(), pa.string()])
def test_append_takes_only_keys_above_the_last(tmp_path, key_type):
    table = TABLE.set_column(0, "id", TABLE["id"].cast(key_type))
    night(tmp_path, table[5:990])
    job = night(tmp_path, table[:1_050], append_only=True)
    assert job.labels().read_all()["id"] == table["id"][5:1_050]


def test_append_refuses_what_it_cannot_do(tmp_path):
    night(tmp_path / "keyless", TABLE, key=None)
    with pytest.raises(sc.InputError, match="cannot tell which rows"):
        night(tmp_path / "keyless", TABLE, key=None, append_only=True)
    source = sc.Source(
        parquet(tmp_path / "rows" / "a.parquet", TABLE).parent, key="id", item="items"
    )
    job = fitted(tmp_path / "job", source, append_only=True)
    parquet(tmp_path / "rows" / "b.parquet", TABLE[7:8])
    with pytest.raises(sc.InputError, match="id = 7 is repeated"):
        job.run()
    assert len(clusters_of(job)) == len(TABLE)


def test_append_warns_when_row_numbers_leave_the_order_of_the_files(tmp_path, caplog):
    source = sc.Source(tmp_path / "rows", item="items")
    for name, warned in (("8", False), ("9", False), ("10", True)):
        parquet(tmp_path / "rows" / f"{name}.parquet", TABLE[:50])
        fitted(tmp_path / "job", source, append_only=True)
        assert ("sort before old ones" in caplog.text) == warned


def test_without_a_key_rows_that_become_copies_of_others_are_counted(tmp_path):
    baskets = [[f"group {n % 2}", f"own {n}"] for n in range(1000)]
    fitted(tmp_path, baskets)
    night = fitted(tmp_path, baskets[:600] + baskets[:400]).status().runs[-1]
    assert (night["added"], night["updated"], night["removed"]) == (400, 0, 400)
