"""Job folders and models that earlier releases wrote must go on working. Never rewrite them.

Each archive in folders/ has the generated rows of its jobs, one job for each method with its
labels and saved model, a job paused in mid-scan, and a job of correlations.
"""

import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.store.folder import VERSION

ARCHIVES = sorted((Path(__file__).parent / "folders").glob("*.zip"))


@pytest.fixture(params=ARCHIVES, ids=lambda archive: archive.stem)
def old(request, tmp_path):
    shutil.unpack_archive(request.param, tmp_path)
    return tmp_path


def test_every_format_has_its_archive():
    assert [archive.stem for archive in ARCHIVES] == [f"v{n + 1}" for n in range(VERSION)]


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


def test_a_paused_job_resumes(old):
    job = sc.Job.open(old / "paused")
    assert job.status().progress["done"] > 0
    job.run()
    assert job.labels().read_all() == pq.read_table(old / "clope.parquet")


def test_a_job_of_correlations_keeps_its_findings(old, cli):
    status = cli("status", old / "correlations", "--json").json
    assert [found["columns"] for found in status["correlations"]] == [["x", "y"]]
    assert cli("report", old / "correlations", "--output", old / "report.html").status == 0
