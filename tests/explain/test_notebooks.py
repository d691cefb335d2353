import pickle
import tempfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamclust as sc
from tests.explain.samples import HOSTILE, HOSTILE_COLUMN, Page, hostile_table
from tests.jobs import grouped_table


@pytest.mark.parametrize("key", ["id", ()])
def test_labels_line_up_with_a_shuffled_frame(tmp_path, monkeypatch, key):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    frame = grouped_table(300).to_pandas().sample(frac=1, random_state=0)
    method = sc.MinCEntropy(clusters=3, starts=2)
    result = sc.cluster(frame, method, key=key, exclude="segment", max_scans=5)
    assert pd.crosstab(result.labels, frame["segment"]).max(axis=1).sum() >= 297
    assert result.keys[0].to_pylist() == (list(frame["id"]) if key else list(range(300)))
    assert not list(tmp_path.iterdir())
    again = pickle.loads(pickle.dumps(result))
    assert again.description.to_dict() == result.description.to_dict()


def test_lines_get_a_label_for_each_key():
    lines = pd.DataFrame({"order": [9, 2, 9, 5, 2, 5], "sku": list("axbayb")})
    result = sc.cluster(lines, sc.Clope(repulsion=2), key="order", item="sku")
    assert result.to_arrow().to_pydict() == {"order": [2, 5, 9], "cluster": [0, 1, 1]}
    assert repr(result) == "<Clustering: 3 rows in 2 clusters; CLOPE, repulsion 2>"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"exclud": "a"}, "Did you mean 'exclude'"),
        ({"clusters": 3}, "go to the method"),
        ({"time_limit": 1}, "needs a job that lasts"),
        ({"key": "nothing"}, "no column 'nothing'"),
    ],
)
def test_a_wrong_option_is_named_and_leaves_nothing(tmp_path, monkeypatch, options, cause):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(sc.InputError, match=cause):
        sc.cluster(grouped_table(10), **options)
    assert not list(tmp_path.iterdir())


def test_displays_are_tables_of_plain_text(tmp_path):
    source = sc.Source(hostile_table(), key="<b>", exclude=HOSTILE_COLUMN)
    job = sc.Job(tmp_path / "<i>job", source, sc.Clope(repulsion=2))
    assert "not started" in job._repr_html_()
    job.run()
    compared = job.describe(compare=HOSTILE_COLUMN)
    for shown in (job, job.model, compared, sc.cluster(source, job.method)):
        page = Page(shown._repr_html_())
        page.assert_inert()
        assert page.tags.count("tr") == 1 + len(HOSTILE)
        assert all(f"a={text}" in page.text for text in HOSTILE.values())


def test_a_failed_job_displays_its_error(tmp_path):
    job = sc.Job(tmp_path / "job", sc.Source(pa.table({"k": [1, 1], "a": ["x", "y"]}), key="k"))
    with pytest.raises(sc.InputError):
        job.run()
    assert "k = 1 is repeated" in job._repr_html_()


def test_correlations_display_their_equations():
    x = np.random.default_rng(0).normal(size=100)
    found = sc.correlations(pa.table({HOSTILE_COLUMN: x, "y": 2 * x + 1}))
    page = Page(found._repr_html_())
    page.assert_inert()
    assert found[0].equation in page.texts


def test_one_call_offers_all_that_a_job_does(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("streamclust.store.packed._MOST_IN_MEMORY", 100)
    frame = grouped_table(300).to_pandas().drop(columns="id")
    method = sc.MinCEntropy(clusters=3, starts=1)
    result = sc.cluster(frame, method, exclude="segment", with_="name")
    frame["cluster"] = before = result.labels
    result.rename(2, "<img src=x>")
    assert result.merge(2, 0) is result
    assert (result.labels == np.where(before == 0, 2, before)).all()
    assert result.to_arrow()["name"].to_pylist().count("<img src=x>") == (before != 1).sum()
    assert set(result.model.predict(frame).read_all()["cluster"].to_pylist()) == {1, 2}

    found = result.describe(profile="segment", stability=True, odd=2, tree=True)
    sums = frame.groupby(result.labels)["segment"].sum()
    assert {each.cluster: each.sum for each in found.profile} == sums.to_dict()
    assert all(cluster.stability > 0.9 for cluster in found.clusters)
    assert not list(tmp_path.iterdir())
    page = Page(found._repr_html_())
    page.assert_inert()
    assert {"Stability:", "Profile of segment:", "Tree:", "<img src=x>"} <= set(page.texts)


def test_a_pickled_result_reports_but_has_no_rows(tmp_path):
    result = pickle.loads(pickle.dumps(sc.cluster([["tea"], ["saw"]] * 5, sc.Clope(2))))
    result.report(tmp_path / "r.html", title="Kept", tree=True)
    assert {"Kept", "With fewer segments"} <= set(Page((tmp_path / "r.html").read_text()).texts)
    with pytest.raises(sc.InputError, match="was pickled"):
        result.rename(0, "Tea")
