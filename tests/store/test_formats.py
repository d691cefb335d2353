"""Job folders and models that earlier releases wrote must go on working. Never rewrite them.

folders/vN.zip has the generated rows of its jobs, one job for each method with its labels and
saved model, a job paused in mid-scan, and a job of correlations. vN-more.zip has jobs with other
settings, jobs paused in the other stages with the labels of an uninterrupted run, and pickled
estimators. Its rows are in rows/, and were passed from memory.
"""

import json
import pickle
import shutil
from pathlib import Path

import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from tests.jobs import InBatches, fitted

FOLDERS = Path(__file__).parent / "folders"


@pytest.fixture(params=sorted(FOLDERS.glob("v*[0-9].zip")), ids=lambda archive: archive.stem)
def old(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


@pytest.fixture(params=sorted(FOLDERS.glob("v*-more.zip")), ids=lambda archive: archive.stem)
def more(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def rows_in(folder, name):
    return pq.read_table(folder / "rows" / f"{name}.parquet")


def assert_is_stored(table, path):
    """Later releases may add columns, and a score's last digits depend on the processor."""
    for name, values in pq.read_table(path).to_pydict().items():
        assert table[name].to_pylist() == (pytest.approx(values) if name == "score" else values)


def assert_same_groups(found, stored):
    assert len(set(zip(found, stored, strict=True))) == len(set(found)) == len(set(stored))


def test_every_format_has_its_archives(tmp_path):
    fitted(tmp_path, [["a"], ["b"]])
    version = json.loads((tmp_path / "manifest.json").read_text())["version"]
    expected = {f"v{n + 1}" for n in range(version)}
    assert {archive.stem for archive in FOLDERS.glob("v*[0-9].zip")} == expected


@pytest.mark.parametrize("method", ["clope", "subcad", "entropy", "forward"])
def test_a_finished_job_opens_predicts_and_refreshes(old, method):
    rows, labels = pq.read_table(old / "rows.parquet"), pq.read_table(old / f"{method}.parquet")
    job = sc.Job.open(old / method, rows)
    assert (job.status().state, job.labels().read_all()) == ("done", labels)
    for model in (job.model, sc.Model.load(old / f"{method}.model")):
        assert model.predict(rows).read_all().drop_columns("score") == labels
    assert job.run().unchanged
    assert sc.Job.open(old / method, rows[3:]).run().runs[-1]["removed"] == 3
    assert job.labels().read_all() == labels[3:]


def test_a_finished_job_can_be_guarded_refitted_and_rolled_back(old):
    rows, labels = pq.read_table(old / "rows.parquet"), pq.read_table(old / "entropy.parquet")
    job = sc.Job.open(old / "entropy", rows[: len(rows) // 2], guard=True)
    assert (job.run().state, job.labels().read_all()) == ("held", labels)
    assert job.accept().rows == len(rows) // 2
    assert (job.rollback().state, job.labels().read_all()) == ("done", labels)
    job = sc.Job.open(job.path, rows, refit=True)
    assert job.run().runs[-1]["relabelled"] < 0.05 * len(rows)
    assert len({frozenset(run) for run in job.status().runs}) == 1


def test_a_job_with_a_held_and_a_sound_result_goes_on(tmp_path):
    shutil.unpack_archive(FOLDERS / "v2.zip", tmp_path)
    job = sc.Job.open(tmp_path / "nights", pq.read_table(tmp_path / "rows.parquet"))
    assert (job.status().state, job.status().rows, job.accept().rows) == ("held", 80, 20)
    assert job.rollback().rows == 80


def test_a_paused_job_resumes(old):
    job = sc.Job.open(old / "paused")
    assert job.status().progress["done"] > 0
    job.run()
    assert job.labels().read_all() == pq.read_table(old / "clope.parquet")


def test_a_job_of_correlations_keeps_its_findings(old, cli):
    status = cli("status", old / "correlations", "--json").json
    assert [found["columns"] for found in status["correlations"]] == [["x", "y"]]
    assert cli("report", old / "correlations", "--output", old / "report.html").status == 0


@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("bin", "mixed"),
        ("unlike-column", "wide"),
        ("unlike-job", "wide"),
        ("gaussian", "points"),
        ("landmarks", "points"),
        ("lines", "lines"),
        ("min-support", "baskets"),
        ("append-only", "wide"),
        ("spaces", "spaces"),
    ],
)
def test_a_job_with_other_settings_opens_predicts_and_refreshes(more, name, table, monkeypatch):
    if name == "unlike-job":
        # A job holds the other's absolute path, so this one names /proc/self/cwd/bin/job.
        if not Path("/proc/self/cwd").exists():
            pytest.skip("there is no /proc")
        monkeypatch.chdir(more)
    rows, folder = rows_in(more, table), more / name
    job = sc.Job.open(folder / "job", rows)
    assert job.status().state == "done"
    assert_is_stored(labels := job.labels().read_all(), folder / "labels.parquet")
    for model in (job.model, sc.Model.load(folder / "saved.model")):
        assert_is_stored(model.predict(rows).read_all(), folder / "predictions.parquet")
    assert job.run().unchanged
    assert job.labels().read_all() == labels
    fewer = rows.filter(pc.field("id") >= 3)
    run = sc.Job.open(job.path, fewer, append_only=False).run().runs[-1]
    assert (run["added"], run["updated"], run["removed"]) == (0, 0, 3)
    assert job.labels().read_all() == labels[3:]


def test_an_append_only_job_goes_on_appending(more):
    rows = rows_in(more, "wide")
    again = rows[:10].set_column(0, "id", pc.add(rows["id"][:10], len(rows)))
    job = sc.Job.open(more / "append-only" / "job", again)
    before = job.labels().read_all()["cluster"].to_pylist()
    runs = [(run["kind"], run["rows"]) for run in job.run().runs]
    assert runs == [("fit", 160), ("append", 200), ("append", 240), ("append", 250)]
    assert job.labels().read_all()["cluster"].to_pylist() == before + before[:10]


def test_values_that_differ_in_spaces_stay_apart(more):
    rows = rows_in(more, "spaces")
    for table in (rows, rows[3:]):
        job = sc.Job.open(more / "spaces" / "job", table)
        assert job.run().items == 16
        items = {item for cluster in job.model.clusters for item in cluster.occ}
        assert {"c0=a", "c0=a ", "c0= a"} <= items


@pytest.mark.parametrize(
    ("name", "table", "stage"),
    [
        ("paused-read", "wide", "read"),
        ("paused-group", "sorted-lines", "group"),
        ("paused-start", "wide", "start"),
        ("paused-subcad", "wide", "start"),
        ("paused-carry", "later", "carry"),
        ("paused-refresh", "later", "scan"),
    ],
)
def test_a_job_paused_in_any_stage_resumes(more, name, table, stage):
    cursor = InBatches(rows_in(more, table), 50)
    job = sc.Job.open(more / name / "job", cursor)
    status = job.status()
    assert (status.state, status.progress["stage"]) == ("paused", stage)
    assert job.run().state == "done"
    labels, stored = job.labels().read_all(), more / name / "labels.parquet"
    if name in ("paused-read", "paused-group", "paused-start"):
        # These had no clusters yet, and the default method numbers new ones in its own order.
        assert_same_groups(
            labels["cluster"].to_pylist(), pq.read_table(stored)["cluster"].to_pylist()
        )
    else:
        assert_is_stored(labels, stored)
    unread = len(cursor.table) - status.progress["done"] if stage == "read" else 0
    assert cursor.rows_read == unread < len(cursor.table)


@pytest.mark.parametrize("stage", ["read", "search"])
def test_a_paused_job_of_correlations_resumes(more, cli, stage):
    job, cursor = more / f"correlations-{stage}", InBatches(rows_in(more, "numbers"), 50)
    progress = cli("status", job, "--json").json["progress"]
    assert (progress["stage"], progress["done"] > 0) == (stage, True)
    found = sc.correlations(cursor, job=job)
    stored = json.loads((more / "correlations.json").read_text())
    assert {each.equation: each.support for each in found} == {
        each["equation"]: each["support"] for each in stored
    }
    sc.correlations(afresh := InBatches(cursor.table, 50))
    assert cursor.rows_read < afresh.rows_read


@pytest.mark.parametrize(
    ("name", "table"),
    [("binned", "mixed"), ("clope", "baskets"), ("subcad", "wide"), ("entropy", "points")],
)
def test_a_pickled_estimator_predicts_and_goes_on_fitting(more, name, table):
    estimator = pickle.loads((more / "estimators" / f"{name}.pickle").read_bytes())
    stored = json.loads((more / "estimators" / f"{name}.json").read_text())
    rows = rows_in(more, table)
    if table == "baskets":
        X = rows["items"].to_pylist()
    else:
        X = rows.select(list(estimator.feature_names_in_)).to_pandas()
    seen = len(stored["labels"])
    assert estimator.labels_.tolist() == stored["labels"]
    assert estimator.predict(X).tolist() == stored["predicted"]
    assert estimator.partial_fit(X[seen:]).labels_.tolist() == stored["added"]
    assert sum(cluster.n for cluster in estimator.model_.clusters) == len(X)
    again = estimator.fit(X[:seen]).labels_.tolist()
    if name == "binned":  # a new fit takes its numbers as they are
        assert estimator.model_.clusters[0].columns
        assert adjusted_rand_score(again, stored["labels"]) > 0.9
    else:
        assert again == stored["labels"]
