"""Going back, clustering afresh, changing source, and catching up after a failure."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.methods.clope.learner import ClopeLearner
from streamclust.runtime.control import Control
from tests.jobs import Impatient, InBatches, by_key, fitted, keyed_baskets, parquet

ROWS = keyed_baskets(1_200)


def test_rollback_publishes_the_result_before_but_not_twice(night, cli):
    night(ROWS)
    before = night.published()
    night(ROWS[50:])
    night(None)
    assert cli("rollback", night.job, "--json").json["runs"][-1]["kind"] == "rollback"
    assert night.published() == before
    again = cli("rollback", night.job)
    assert (again.status, "no earlier result" in again.err) == (2, True)
    assert night(None).json["runs"][-1]["removed"] == 50


def test_after_several_bad_nights_rollback_reaches_the_sound_result(night, cli):
    for rows in (1_200, 600, 500, 400):
        night(ROWS[:rows])
    assert [cli("rollback", night.job, "--json").json["rows"] for _ in range(2)] == [500, 1_200]
    assert cli("status", night.job, "--json").json["warnings"] == []


def test_rollback_drops_a_held_result(night, cli):
    for rows in (1_100, 1_200, 100):
        night(ROWS[:rows], "--guard")
    status = cli("rollback", night.job, "--json").json
    assert (status["state"], len(night.published())) == ("done", 1_200)


@pytest.mark.parametrize("afresh", ["refit", "restart"])
def test_rollback_restores_the_settings(tmp_path, afresh):
    source = sc.Source(ROWS, key="id", item="items")
    before = by_key(fitted(tmp_path, source).labels())
    job = fitted(tmp_path, source, sc.Clope(2, clusters=2), **{afresh: True})
    assert (job.rollback().clusters, job.method) == (4, sc.Clope(1.5))
    assert (job.run().unchanged, by_key(job.labels())) == (True, before)


def test_a_rollback_whose_output_fails_does_not_go_back_again(night, cli, monkeypatch):
    for rows in (1_200, 600, 500):
        night(ROWS[:rows])
    with monkeypatch.context() as patch:
        patch.setattr("streamclust.sinks.file.FileSink.publish", lambda *_: 1 / 0)
        assert [cli("rollback", night.job).status for _ in range(2)] == [1, 1]
    assert (cli("rollback", night.job).status, len(night.published())) == (0, 600)


@pytest.mark.parametrize("rows", ["by key", "by number", "other rows"])
def test_refit_passes_the_numbers_on(tmp_path, rows):
    key, table = None if rows == "by number" else "id", keyed_baskets(1_200, segments=6)
    job = fitted(
        tmp_path, sc.Source(table, key=key, item="items"), sc.MinCEntropy(clusters=6, seed=3)
    )
    number_of = dict(zip(table["segment"].to_pylist(), by_key(job.labels()).values(), strict=True))
    if rows == "other rows":
        table = keyed_baskets(1_200, segments=6, first=5_000, part=1)
    job = fitted(tmp_path, sc.Source(table, key=key, item="items"), refit=True)
    assert [*by_key(job.labels()).values()] == [number_of[s] for s in table["segment"].to_pylist()]
    run = job.status().runs[-1]
    assert (run["kind"], run["relabelled"], run["born"], run["gone"]) == ("refit", 0, [], [])
    assert job.run().unchanged


def test_a_refit_on_a_bad_night_is_held_too(night):
    night(ROWS)
    assert night(ROWS[:99], "--refit", "-k", 2, "--guard").status == 3
    assert night(ROWS, "--guard").json["unchanged"]


@pytest.mark.parametrize("afresh", ["refit", "restart"])
def test_a_paused_fit_with_other_settings_waits_while_the_usual_command_runs(tmp_path, afresh):
    cursor = InBatches(ROWS, 200)
    source, other = sc.Source(cursor, key="id", item="items"), sc.Clope(2, clusters=2)
    fitted(tmp_path, source)
    assert sc.Job(tmp_path, source, other, **{afresh: True})._run(Impatient(4)).state == "paused"
    assert fitted(tmp_path, source).status().unchanged
    job = sc.Job(tmp_path, source, other, refit=afresh == "refit")
    assert job._run(Impatient()).progress["done"] == 1_000
    assert (job.run().clusters, job.status().runs[2]["kind"]) == (
        2,
        afresh.replace("restart", "fit"),
    )


def test_other_settings_are_told_of_refit_and_another_source_of_new_source(night, tmp_path):
    night(ROWS)
    before = night.published()
    assert "--refit" in night(None, "-k", 2).err
    night.source = tmp_path / "2026-12-22.parquet"
    assert "--new-source" in night(ROWS[1:]).err
    assert night(None, "--new-source", "-k", 2).status == 2
    assert night(None, "--new-source").json["runs"][-1]["removed"] == 1
    assert night.published().items() <= before.items()
    assert night(None).json["unchanged"]


def test_new_source_does_not_resume_or_append_at_the_old_source_s_position(tmp_path):
    def folder(name, table):
        path = parquet(tmp_path / name / "part-0.parquet", table, row_group_size=100)
        return sc.Source(path.parent, key="id", item="items")

    job = sc.Job(tmp_path / "job", folder("monday", ROWS[:300]), sc.Clope(1.5))
    assert job._run(Impatient()).state == "paused"
    assert fitted(job.path, folder("tuesday", ROWS[:500]), new_source=True).status().rows == 500
    later = folder("wednesday", ROWS[500:])
    assert fitted(job.path, later, new_source=True, append_only=True).status().rows == 1_200


def test_after_a_failed_output_the_next_night_ends_with_its_own_rows(night, cli, monkeypatch):
    night(ROWS[:1_000])
    with monkeypatch.context() as patch:
        patch.setattr("streamclust.sinks.file.FileSink.publish", lambda *_: 1 / 0)
        assert night(ROWS[:1_100]).status == night(None).status == 1
    runs = night(ROWS).json["runs"]
    assert [(run["state"], run["rows"], run["scans"] > 0) for run in runs[1:]] == [
        ("failed", 1_100, True),
        ("failed", 1_100, False),
        ("done", 1_200, True),
    ]
    assert len(night.published()) == 1_200
    assert cli("rollback", night.job, "--json").json["rows"] == 1_000


def test_after_a_failed_scan_too(night, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("streamclust.engine.scan.record_scan", lambda _: 1 / 0)
        assert night(ROWS[:1_000]).status == 1
    runs = night(ROWS).json["runs"]
    assert [(run["number"], run["state"]) for run in runs] == [
        (1, "failed"),
        (2, "done"),
        (3, "done"),
    ]
    assert len(night.published()) == 1_200


def test_a_failed_night_is_in_the_history_and_in_json(night, cli):
    night(ROWS)
    failed = night(pa.concat_tables([ROWS, ROWS[:1]]))
    assert (failed.json["state"], failed.json["exit_status"], failed.status) == ("failed", 2, 2)
    good, bad = cli("status", night.job, "--json").json["runs"]
    assert (bad["state"], bad["error"], bad.keys()) == ("failed", failed.json["error"], good.keys())
    assert "unrecognized argument" in night(None, "--nonsense").json["error"]


@pytest.mark.parametrize("compacted", [True, False])
def test_a_keyless_append_counts_compacted_rows_once(tmp_path, compacted):
    source = sc.Source(tmp_path / "rows", item="items")
    files = [parquet(source.data / f"{n}.parquet", ROWS[n : n + 300]) for n in (0, 300, 600)]
    fitted(tmp_path / "job", source, append_only=True)
    for file in files[:2]:
        file.unlink()
    if compacted:
        parquet(source.data / "8.parquet", ROWS[:600])
    parquet(source.data / "9.parquet", ROWS[900:])
    run = fitted(tmp_path / "job", source, append_only=True).status().runs[-1]
    assert (run["rows"], run["added"], run["kind"]) == (
        1_200,
        300,
        "refresh" if compacted else "append",
    )


def test_readers_get_whole_labels_while_refreshes_go_on(tmp_path):
    job, sizes, stop = (
        fitted(tmp_path, sc.Source(ROWS, key="id", item="items")),
        set(),
        threading.Event(),
    )

    def read():
        while not stop.is_set():
            sizes.add(len(job.labels().read_all()))

    with ThreadPoolExecutor(2) as pool:
        readers = [pool.submit(read) for _ in range(2)]
        for start in range(1, 7):
            sc.Job.open(tmp_path, ROWS[start:]).run()
        stop.set()
    assert [reader.result() for reader in readers] == [None, None]
    assert len(sizes) > 1
    assert sizes <= set(range(1_194, 1_201))


def test_a_rolled_back_restart_leaves_no_trace_in_later_nights(tmp_path):
    def source(table):
        return sc.Source(table, key="id", item="items")

    before = by_key(fitted(tmp_path, source(ROWS)).labels())
    assert fitted(tmp_path, source(ROWS[:600])).status().runs[-1]["suspect"]
    fitted(tmp_path, source(ROWS), sc.MinCEntropy(clusters=2), restart=True).rollback()
    new = pa.table(
        {"id": range(5_000, 5_030), "items": [[998, 999]] * 30}, ROWS.select([0, 1]).schema
    )
    job = fitted(tmp_path, source(pa.concat_tables([ROWS.select([0, 1]), new])))
    assert by_key(job.labels()) == before | dict.fromkeys(range(5_000, 5_030), 4)


def test_a_pause_while_numbers_are_passed_on_keeps_the_scans(tmp_path, monkeypatch):
    fitted(tmp_path, sc.Source(ROWS, key="id", item="items"))
    control = Control()
    with monkeypatch.context() as patch:
        finish = ClopeLearner.finish
        patch.setattr(ClopeLearner, "finish", lambda self: (control.stop(), finish(self)))
        status = sc.Job.open(tmp_path, ROWS, refit=True)._run(control)
    assert (status.state, status.progress["stage"], status.converged) == ("paused", "done", True)
    assert sc.Job.open(tmp_path).run().runs[-1]["kind"] == "refit"


def test_rollback_writes_where_the_last_run_did(tmp_path, cli):
    def fit(name, rows, *more):
        with closing(sqlite3.connect(tmp_path / name)) as database, database:
            database.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, a)")
            database.executemany("INSERT INTO t VALUES (?, ?)", [(n, n % 2) for n in range(rows)])
        return cli("fit", tmp_path / name, "-r", 2, "--job", tmp_path / "job", *more)

    fit("old.sqlite", 50, "--output-table", "labels")
    fit("new.sqlite", 10, "--output-table", "labels", "--new-source")
    (tmp_path / "old.sqlite").unlink()
    fit("trial.sqlite", 10, "--refit", "--time-limit", 0, "--output", tmp_path / "trial.csv")
    assert cli("rollback", tmp_path / "job").status == 0
    assert sorted(path.name for path in tmp_path.glob("*.*")) == ["new.sqlite", "trial.sqlite"]
    with closing(sqlite3.connect(tmp_path / "new.sqlite")) as database:
        assert database.execute("SELECT count(*) FROM labels").fetchall() == [(50,)]


def test_a_damaged_earlier_result_does_not_replace_a_whole_one(night, cli):
    night(ROWS)
    [model] = night.job.glob("data/model-*")
    night(ROWS[9:])
    model.unlink()
    assert "damaged" in cli("rollback", night.job).err
    assert night(None).json["unchanged"]


def test_a_refit_is_repeated_only_once_it_is_published(night, monkeypatch):
    night(ROWS)
    with monkeypatch.context() as patch:
        patch.setattr("streamclust.sinks.file.FileSink.publish", lambda *_: 1 / 0)
        night(None, "--refit")
    runs = night(None, "--refit").json["runs"]
    assert [(run["state"], run["scans"] > 0) for run in runs[1:]] == [
        ("failed", True),
        ("done", False),
    ]
    assert night(None, "--refit").json["runs"][-1]["scans"]


def test_a_keyless_append_from_a_new_source_is_a_refresh(tmp_path):
    for name, rows in (("a", 300), ("b", 400)):
        source = sc.Source(parquet(tmp_path / name / "0.parquet", ROWS[:rows]).parent, item="items")
        job = fitted(tmp_path / "job", source, append_only=True, new_source=True)
    assert (job.status().rows, job.status().runs[-1]["added"]) == (400, 100)
