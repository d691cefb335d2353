"""The Python API, and the promises of a job."""

import errno
import os
import signal
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.methods.clope.learner import ClopeLearner
from tests.jobs import (
    Impatient,
    InBatches,
    clusters_of,
    fitted,
    folder_bytes,
    grouped_table,
    keyed_baskets,
    parquet,
    stage_of,
    start,
)

TABLE = keyed_baskets(1_200, noise=0.1)
CLOPE = sc.Clope(repulsion=1.5)


def full_disk(*_, **__):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def source_of(data):
    return sc.Source(data, key="id", item="items")


@pytest.fixture
def source(tmp_path):
    return source_of(parquet(tmp_path / "baskets.parquet", TABLE, row_group_size=250))


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return fitted(tmp_path_factory.mktemp("expected"), source_of(TABLE)).labels().read_all()


@pytest.mark.parametrize(("size", "threads"), [(1, 2), (37, 1), (5_000, 2)])
def test_labels_do_not_depend_on_batches_threads_or_processor_path(
    tmp_path, small_segments, kernel_path, expected, size, threads
):
    job = fitted(tmp_path, source_of(InBatches(TABLE, size)), threads=threads)
    assert job.labels().read_all() == expected


def test_pauses_redo_no_work(tmp_path, small_segments, monkeypatch, expected):
    assigned, assign = [], ClopeLearner.assign
    monkeypatch.setattr(
        ClopeLearner,
        "assign",
        lambda self, rows, labels: assigned.append(len(rows)) or assign(self, rows, labels),
    )
    job, stages = sc.Job(tmp_path, source_of(InBatches(TABLE, 300)), CLOPE), Counter()
    while (status := job._run(Impatient())).state == "paused":
        stages[stage_of(status)] += 1
    assert min(stages["read"], stages["scan 1"], stages["scan 2"]) >= 3
    assert sum(assigned) == len(TABLE) * len(status.scans)
    assert status.scans[0].moved == len(TABLE)
    assert job.labels().read_all() == expected


def test_a_resumed_read_starts_at_its_checkpoint(tmp_path):
    first, second = InBatches(TABLE, 100), InBatches(TABLE, 100)
    status = sc.Job(tmp_path, source_of(first), CLOPE)._run(Impatient(7))
    assert status.progress == {"stage": "read", "done": 700, "total": None}
    sc.Job.open(tmp_path, second).run()
    assert second.rows_read == 500


def test_a_file_that_changed_under_a_paused_read_is_read_afresh(tmp_path, source, expected, caplog):
    parquet(source.data, keyed_baskets(900, seed=5), row_group_size=250)
    job = sc.Job(tmp_path / "job", source, CLOPE)
    assert job._run(Impatient()).progress["stage"] == "read"
    parquet(source.data, TABLE)
    job.run()
    assert "read afresh" in caplog.text
    assert job.labels().read_all() == expected


def test_a_source_that_changes_during_the_read_is_never_mixed(tmp_path, expected):
    class Rewritten(InBatches):
        def fingerprint(self):
            return len(self.table)

        def read(self, *arguments, **keywords):
            yield from super().read(*arguments, **keywords)
            self.table = TABLE

    job = fitted(tmp_path, source_of(Rewritten(keyed_baskets(50, seed=5), 20)))
    assert job.labels().read_all() == expected


def test_the_shortest_time_limit_still_gets_there(tmp_path, source, expected):
    job = sc.Job(
        tmp_path / "job", source, CLOPE, time_limit="0.000001s", output=tmp_path / "out.parquet"
    )
    states = [job.run().state]
    while states[-1] == "paused" and len(states) < 500:
        states.append(job.run().state)
    assert len(states) > 3
    assert pq.read_table(tmp_path / "out.parquet") == expected


def test_a_time_limit_is_outstayed_only_after_a_run_that_gained_nothing(
    tmp_path, small_segments, monkeypatch, caplog, expected
):
    monkeypatch.setattr("streamclust.runtime.control._GRACE", 0)
    job = sc.Job(tmp_path, source_of(InBatches(TABLE, 100, seekable=False)), CLOPE, time_limit=0)
    assert job.run().rows == 0
    assert "The next run finishes that step" in caplog.text
    assert job.run().rows == len(TABLE)
    assert "so it starts again" in caplog.text
    sc.Job.open(tmp_path).run()
    assert job.labels().read_all() == expected


def test_a_bad_row_late_in_a_read_loses_neither_the_read_nor_the_choice_of_settings(tmp_path):
    bad = TABLE.set_column(0, "id", [[*range(1_199), None]])
    for name, source, rows_read in (
        ("same", source_of, 100),
        ("other", partial(sc.Source, item="items"), 1_200),
    ):
        with pytest.raises(sc.InputError, match="NULL"):
            fitted(tmp_path / name, source_of(InBatches(bad, 100)), checkpoint_every=0)
        mended = InBatches(TABLE, 100)
        fitted(tmp_path / name, source(mended))
        assert mended.rows_read == rows_read


def test_rows_from_memory_are_asked_for_without_failing_the_job(tmp_path):
    fitted(tmp_path, [["a"]])
    with pytest.raises(sc.InputError, match="came from memory"):
        sc.Job.open(tmp_path).run()
    assert sc.Job.open(tmp_path).status().state == "done"
    with pytest.raises(sc.InputError, match="Did you mean 'max_scans'"):
        sc.Job.open(tmp_path, max_scan=3)


def test_scans_can_be_left_and_taken_up_by_another_process(tmp_path, source, expected):
    job = sc.Job(tmp_path / "job", source, CLOPE, output=tmp_path / "out.parquet")
    scans = job.scans()
    first = next(scans)
    assert (first.number, first.moved) == (1, len(TABLE))
    assert (job.status().state, len(job.model.clusters)) == ("paused", first.clusters)
    sizes = Counter(clusters_of(job).tolist())
    assert sizes == {cluster.cluster: cluster.n for cluster in job.model.clusters}
    assert job.scan().number == 2

    code = "import sys, streamclust as sc; print([*sc.Job.open(sys.argv[1]).scans()][0].number)"
    assert subprocess.check_output([sys.executable, "-c", code, job.path], text=True) == "3\n"
    assert pq.read_table(tmp_path / "out.parquet") == expected


def test_scan_returns_none_once_the_job_is_done(tmp_path):
    job = sc.Job(tmp_path, iter([["a"], ["b"], ["a"]]), CLOPE)
    assert [scan.moved for scan in iter(job.scan, None)] == [3, 0]
    assert job.status().state == "done"


def test_features_are_public_under_the_items_own_names(tmp_path):
    table = pa.table({"colour": ["red", "red", "blue", None], "size": [1, 2, 9, None]})
    job = fitted(tmp_path, table, sc.Clope(1.2))
    red = job.model.clusters[0]
    assert (red.cluster, red.n, red.s, red.w) == (0, 2, 4, 3)
    assert red.occ == {"colour=red": 2, "size=1": 1, "size=2": 1}
    assert red.items(1) == [sc.Item("colour=red", 2, 1.0, 1.5)]
    assert red.subspace == ("colour",)
    assert job.labels().read_all().to_pydict() == {"row": [0, 1, 2, 3], "cluster": [0, 0, 1, -1]}


def test_the_cursor_is_public(source):
    with source.cursor() as cursor:
        first = next(iter(cursor))
    with source.cursor() as cursor:
        rest = [batch.data for batch in cursor.read(position=first.position)]
    assert pa.Table.from_batches([first.data, *rest])["id"] == TABLE["id"]


def test_labels_go_to_csv_too(tmp_path, source, expected):
    fitted(tmp_path / "job", source, output=tmp_path / "job" / "labels.csv")
    assert pyarrow.csv.read_csv(tmp_path / "job" / "labels.csv").to_pydict() == expected.to_pydict()


def test_other_settings_are_refused_by_name_and_limits_are_not(tmp_path, source):
    folder = fitted(tmp_path / "job", source).path
    before = folder_bytes(folder)
    with pytest.raises(sc.InputError, match=r"`repulsion` was 1\.5 and is now 2\.0"):
        sc.Job(folder, source, sc.Clope(repulsion=2))
    with pytest.raises(sc.InputError, match="`key` was 'id' and is now not given"):
        sc.Job(folder, sc.Source(source.data, item="items"), CLOPE)
    with pytest.raises(sc.InputError, match="`method` was 'clope' and is now 'entropy'"):
        sc.Job(folder, source)
    assert folder_bytes(folder) == before
    fitted(
        folder,
        source,
        max_scans=50,
        memory="2GB",
        threads=1,
        time_limit="1h",
        output=tmp_path / "o.csv",
    )


def test_misplaced_arguments_are_told_where_they_go(tmp_path, source):
    with pytest.raises(sc.InputError, match="folder first"):
        sc.Job(source, CLOPE)
    with pytest.raises(sc.InputError, match=r"Source\(data, key="):
        sc.Job(tmp_path, TABLE, key="id")


def test_restart_starts_over_and_keeps_the_old_result_until_then(tmp_path, source, expected):
    folder = fitted(tmp_path / "job", source).path
    job = sc.Job(folder, source, sc.Clope(repulsion=3), restart=True)
    job._run(Impatient(7))
    assert job.labels().read_all() == expected
    job.run()
    assert (
        job.labels().read_all() == fitted(tmp_path / "new", source, sc.Clope(3)).labels().read_all()
    )


def test_a_folder_that_is_not_a_job_is_left_alone(tmp_path, source):
    for name in ("data/notes.txt", "manifest.json"):
        mine = tmp_path / name.replace("/", "-") / name
        mine.parent.mkdir(parents=True)
        mine.write_text("{}")
        before = folder_bytes(tmp_path)
        with pytest.raises(sc.InputError, match="not a streamclust job"):
            sc.Job(tmp_path / name.replace("/", "-"), source, CLOPE, restart=True).run()
        assert folder_bytes(tmp_path) == before


def test_nothing_is_written_over_or_into_the_source(tmp_path, source):
    before = folder_bytes(tmp_path)
    (tmp_path / "link.parquet").symlink_to(source.data)
    for output in (source.data, tmp_path / "link.parquet"):
        with pytest.raises(sc.InputError, match="overwrite the source"):
            fitted(tmp_path / "job", source, output=output)
    (tmp_path / "link.parquet").unlink()
    with pytest.raises(sc.InputError, match="within the source"):
        fitted(tmp_path / "job", source_of(tmp_path))
    assert folder_bytes(tmp_path) == before


def test_a_failed_write_keeps_the_clustering_and_the_next_run_does_not_repeat_it(
    tmp_path, monkeypatch, expected
):
    cursor = InBatches(TABLE, 500)
    job = sc.Job(tmp_path / "job", source_of(cursor), CLOPE, output=tmp_path / "out.parquet")
    with monkeypatch.context() as patch:
        patch.setattr(pq.ParquetWriter, "write_table", full_disk)
        with pytest.raises(sc.StreamclustError, match="No space left"):
            job.run()
    assert job.status().state == "failed"
    assert job.labels().read_all() == expected
    assert [(run["state"], run["unchanged"]) for run in job.run().runs] == [
        ("failed", False),
        ("done", True),
    ]
    assert pq.read_table(tmp_path / "out.parquet") == expected


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_in_python_checkpoints_and_then_raises(tmp_path, monkeypatch, source, expected):
    assign = ClopeLearner.assign
    job = sc.Job(tmp_path / "job", source, CLOPE)
    with monkeypatch.context() as patch:
        patch.setattr(
            ClopeLearner, "assign", lambda *a: os.kill(os.getpid(), signal.SIGINT) or assign(*a)
        )
        with pytest.raises(KeyboardInterrupt):
            job.run()
    assert 0 < job.status().progress["done"] < len(TABLE)
    job.run()
    assert job.labels().read_all() == expected


def test_every_public_name_exists():
    assert [getattr(sc, name).__name__ for name in sc.__all__] == sc.__all__


@dataclass(frozen=True)
class Strict(sc.Clope):
    name = "strict"
    note: str = ""


def test_a_method_with_a_name_of_its_own_keeps_its_job_and_model(tmp_path):
    job = fitted(tmp_path / "job", [["a"], ["b"], ["a"]], Strict(2, note="mine"))
    job.model.save(tmp_path / "model")
    assert clusters_of(job).tolist() == [0, 1, 0]
    assert sc.Job.open(job.path).method == sc.Model.load(tmp_path / "model").method == job.method
    elsewhere = start("describe", job.path)
    assert "import that class first" in elsewhere.communicate()[1]


@pytest.mark.parametrize("column_first", [True, False])
def test_unlike_keeps_to_the_column_or_the_folder_that_it_first_took(
    tmp_path, monkeypatch, column_first
):
    monkeypatch.chdir(tmp_path)
    table, method = grouped_table(300), sc.MinCEntropy(clusters=3, unlike="segment")
    fitted("segment", sc.Source(table, key="id", columns=["c0", "c5"]))
    path = parquet(tmp_path / "t.parquet", table if column_first else table.drop_columns("segment"))
    source = sc.Source(path, key="id", columns=[f"c{j}" for j in range(12)])
    [given] = fitted("job", source, method).status().details["unlike"]
    assert given["name"] == ("segment" if column_first else str(tmp_path / "segment"))
    parquet(path, table)
    assert sc.Job("job", source, method).run().unchanged
    assert sc.Job.open("job").run().unchanged
