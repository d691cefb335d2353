"""The columns that --with adds, wherever labels go."""

import csv
import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.engine.confidence import Confidence
from streamclust.store.result import ResultReader
from tests.jobs import fitted, keyed_baskets, parquet

ROWS = keyed_baskets(350, noise=0.8)
BOTH = ["name", "confidence"]
AWKWARD = '=1+1,"x"\r\n\'); DROP TABLE labels; -- <b>\u202e\U0001f375'


def source(rows=ROWS):
    return sc.Source(rows, key="id", item="items")


def test_each_row_gets_its_own_values_across_segments_and_blocks(
    tmp_path, small_segments, monkeypatch
):
    monkeypatch.setattr("streamclust.store.result._CELLS_A_BLOCK", 300)
    empty = pa.table({"id": [999], "items": [[]], "segment": [0]}, ROWS.schema)
    job = fitted(tmp_path, source(pa.concat_tables([ROWS, empty])), sc.MinCEntropy(clusters=4))
    job.rename(1, "Mine")
    labels, reader = job.labels(with_=BOTH).read_all(), ResultReader.of(job._folder)
    assert labels.drop_columns(BOTH) == job.labels().read_all()
    names = {cluster.cluster: cluster.name for cluster in job.describe().clusters}
    assert labels["name"].to_pylist() == [*map(names.get, labels["cluster"].to_pylist())]
    assert labels.to_pylist()[-1] == {"id": 999, "cluster": -1, "name": None, "confidence": 0}
    blocks = [block.rows for block in reader.rows.blocks(reader.model.codebook)]
    rows, clusters = blocks[0].concatenate(blocks), labels["cluster"].to_numpy()
    wanted = Confidence(reader.model)(rows, clusters, counted=True)
    assert (len(blocks) > 1, np.ptp(wanted[:-1]) > 0.3) == (True, True)
    np.testing.assert_allclose(labels["confidence"], wanted, rtol=1e-6)


def test_a_merge_makes_no_row_less_sure(tmp_path):
    job = fitted(tmp_path, source(), sc.MinCEntropy(clusters=4), with_="confidence")
    before = job.model.predict(ROWS, with_="confidence").read_all()["confidence"].to_numpy()
    job.merge(0, 1)
    after = job.model.predict(ROWS, with_="confidence").read_all()["confidence"].to_numpy()
    assert (after - before).min() > -1e-6 < (after - before).max() - 0.1


def test_the_job_remembers_them_but_a_command_has_only_those_that_it_names(tmp_path, cli):
    file, job, output = parquet(tmp_path / "t.parquet", ROWS), tmp_path / "job", tmp_path / "o.csv"
    fit = ["fit", file, "--key", "id", "--item", "items", "-k", 4, "--job", job]

    def columns(*command):
        assert cli(*command, "--output", output).status == 0
        return output.read_text().splitlines()[0]

    assert columns(*fit, "--with", "name,confidence") == "id,cluster,name,confidence"
    assert sc.Job.open(job).labels().schema.names == ["id", "cluster", *BOTH]
    assert columns("merge", job, "0,1") == columns("rollback", job) == "id,cluster,name,confidence"
    assert columns("predict", job, file) == "id,cluster,score"
    both = ["--with", "confidence", "--with", "Name"]
    assert columns("predict", job, file, *both) == "id,cluster,score,confidence,name"
    assert columns(*fit) == "id,cluster"
    assert columns("rename", job, 0, "Zero", "--with", "name") == "id,cluster,name"


def test_one_call_has_them_under_either_spelling():
    result = sc.cluster(source(), sc.Clope(1.2, clusters=3), **{"with": "name, confidence"})
    assert result.to_arrow().column_names == ["id", "cluster", *BOTH]
    assert result.keys.column_names == ["id"]


def test_a_name_stays_text(tmp_path):
    job = fitted(tmp_path / "job", source(), sc.MinCEntropy(clusters=2), with_=BOTH)
    job.rename(0, AWKWARD)
    wanted, model = job.labels().read_all()["name"].to_pylist(), job.model
    sc.Job.open(job.path, output=tmp_path / "labels.csv").rename(0, AWKWARD)
    with (tmp_path / "labels.csv").open(newline="") as file:
        assert [row["name"] for row in csv.DictReader(file)] == wanted
    sc.Job.open(job.path, output_table="labels", output_url=tmp_path / "db.sqlite").rename(
        0, AWKWARD
    )
    with closing(sqlite3.connect(tmp_path / "db.sqlite")) as database:
        assert [name for (name,) in database.execute("SELECT name FROM labels")] == wanted
    model.write_predictions(ROWS, output=tmp_path / "new.parquet", **{"with": "name"})
    assert (
        AWKWARD in set(wanted) == set(pq.read_table(tmp_path / "new.parquet")["name"].to_pylist())
    )


def test_a_strange_column_and_a_key_of_that_name_are_refused_before_any_work(tmp_path):
    with pytest.raises(sc.InputError, match="Did you mean 'confidence'"):
        sc.Job(tmp_path / "job", ROWS, with_="confidense")
    named = sc.Source(ROWS.rename_columns(["Name", "items", "segment"]), key="name", item="items")
    with pytest.raises(sc.InputError, match="The key column 'name' has the name of a column"):
        sc.Job(tmp_path / "job", named, with_="name").run()
    assert not (tmp_path / "job").exists()
    model = sc.cluster(named, sc.MinCEntropy(clusters=2), with_="confidence").model
    with pytest.raises(sc.InputError, match="The key column 'Name'"):
        model.predict(named, with_="name")
