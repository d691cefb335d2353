"""Numbers beside categories, from the source to the report."""

import json
import pickle
import sqlite3
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from streamclust.cli import main
from streamclust.sklearn import CategoricalClustering
from tests.jobs import Impatient, InBatches, clusters_of, fitted, parquet

METHOD = sc.MinCEntropy(clusters=3, starts=1)


def customers(rows=300, first=0):
    """Three groups that only `spend` and `age` together tell apart, and the groups."""
    rng = np.random.default_rng(first)
    group = rng.integers(3, size=rows)
    table = {
        "id": np.arange(first, first + rows),
        "plan": np.where(group == 2, "gold", "basic"),
        "spend": rng.normal(np.array([900, 3000, 3000])[group], 90).round(2),
        "age": rng.normal(np.array([30, 30, 60])[group], 4).round().astype(int),
        "zip": rng.choice(np.arange(10_001, 99_999, 6_007), rows),
        "joined": np.datetime64("2020-01-01") + 400 * group + rng.integers(60, size=rows),
    }
    return pa.table(table), group


TABLE, GROUP = customers()


def replaced(table, **columns):
    return pa.table({name: columns.get(name, table[name]) for name in table.column_names})


def spelled(table, form):
    return replaced(table, spend=[form(x) for x in table["spend"].to_pylist()])


def german(x):
    return f"{x:,.2f} €".translate(str.maketrans(",.", ".,"))


def roles(model):
    numbers = {mean.column for mean in model.clusters[0].columns}
    return numbers, {name.split("=")[0] for c in model.clusters for name in c.occ}


def said(job):
    return "\n".join(job.status().warnings)


@pytest.fixture(scope="module")
def result():
    return sc.cluster(TABLE, METHOD)


def test_roles_are_decided_and_told(result):
    assert roles(result.model) == ({"spend", "age"}, {"plan", "zip"})
    assert adjusted_rand_score(result.labels, GROUP) > 0.95
    text = "\n".join(result.description.warnings)
    assert "Used as numbers: 'spend', 'age'. Numbers used as categories: 'zip' (named" in text
    assert "Left out 'id': the values look like identifiers" in text
    assert "Left out 'joined': the values are dates or times. --numeric" in text


def test_every_source_and_interface_agrees(tmp_path, result):
    pyarrow.csv.write_csv(TABLE, tmp_path / "t.csv")
    frame = TABLE.to_pandas()
    with closing(sqlite3.connect(tmp_path / "t.db")) as db:
        frame.to_sql("t", db, index=False)
    sources = [tmp_path / "t.csv", tmp_path / "t.db", parquet(tmp_path / "t.parquet", TABLE), frame]
    sources += [InBatches(spelled(TABLE, german), 7), spelled(TABLE, "${:,.2f}".format)]
    for source in sources:
        assert (sc.cluster(source, METHOD).labels == result.labels).all()
    assert (sc.cluster(TABLE, METHOD, numeric="AGE").labels == result.labels).all()
    assert (CategoricalClustering(method=METHOD).fit_predict(frame) == result.labels).all()


@pytest.mark.parametrize(
    ("options", "numbers", "categories"),
    [
        ({"numeric": ["zip", "joined"], "categorical": "age"}, "spend zip joined", "plan age"),
        ({"columns": ["spend", "age"]}, "spend age", ""),
        ({"columns": ["id", "joined"], "numeric": "age"}, "joined age", "id"),
        ({"bin": "age"}, "spend", "plan zip age"),
        ({"exclude": ["id", "plan", "spend", "age", "zip"]}, "joined", ""),
        ({"min_support": 0.9}, "spend age", ""),
    ],
)
def test_options_choose_the_roles(options, numbers, categories):
    found = sc.cluster(TABLE, METHOD, **options)
    assert roles(found.model) == (set(numbers.split()), set(categories.split()))
    again = found.model.predict(TABLE).read_all()["cluster"].to_numpy()
    assert (again == found.labels).mean() > 0.98


def test_other_methods_keep_to_items():
    for method in (sc.Clope(1.5), sc.MinCEntropy(clusters=2, objective="quadratic", starts=1)):
        found = sc.cluster(TABLE, method, exclude="joined")
        assert roles(found.model) == (set(), {"plan", "age", "zip"})
    assert "spend" in roles(sc.cluster(TABLE, sc.Clope(1.5), categorical="spend").model)[1]


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        (METHOD, {"numeric": "age", "categorical": "AGE"}, "both name 'age'"),
        (METHOD, {"numeric": "age", "bin": "age"}, "`numeric` and `bin` both name"),
        (METHOD, {"categorical": "age", "exclude": "age"}, "and `exclude` both name"),
        (METHOD, {"numeric": "id", "key": "id"}, "the key both name"),
        (METHOD, {"numeric": "agee"}, "Did you mean 'age'"),
        (METHOD, {"numeric": "plan"}, "holds no numbers but text such as '(gold|basic)'"),
        (METHOD, {"numeric": "age", "key": "id", "item": "plan"}, "read as baskets"),
        (METHOD, {"decimal": "dot"}, "point or comma"),
        (sc.Clope(2), {"numeric": "age"}, "takes only categories.*`bin`"),
        (sc.MinCEntropy(kernel="gaussian"), {"categorical": "age"}, "takes only numbers"),
    ],
)
def test_misuse_is_named(method, options, message):
    with pytest.raises(sc.InputError, match=message):
        sc.cluster(TABLE, method, **options)


def test_late_surprises_are_warned_of(tmp_path, monkeypatch):
    monkeypatch.setattr("streamclust.encoding.screening.HEAD_ROWS", 100)
    ages = [*map(str, TABLE["age"].to_pylist()[:-3]), "old", "2020-01-01", "1,000"]
    job = fitted(tmp_path, InBatches(replaced(TABLE, age=ages), 50), METHOD)
    assert "Took 2 cells of 'age' as missing, such as 'old'" in said(job)
    assert (clusters_of(job) >= 0).all()


def test_predict_reads_another_spelling_and_does_without_a_column(result, caplog):
    expected = result.model.predict(TABLE).read_all()
    whole = spelled(TABLE, lambda x: german(round(x)).replace(",00", ""))
    assert result.model.predict(spelled(TABLE, german)).read_all() == expected
    assert not caplog.text
    assert result.model.predict(whole).read_all()["cluster"] == expected["cluster"]
    assert "'spend', a value such as 1.234 is ambiguous" in caplog.text
    assert result.model.predict(TABLE.drop_columns("age")).read_all().num_rows == len(TABLE)
    assert "lacks the numeric column 'age'" in caplog.text
    empty = pa.table({name: pa.nulls(1) for name in TABLE.column_names})
    assert result.model.predict(empty).read_all()["cluster"].to_pylist() == [-1]


def test_nights(tmp_path, caplog):
    def night(table):
        source = sc.Source(table, key="id", numeric="age")
        return fitted(tmp_path, source, METHOD)

    labels = clusters_of(night(TABLE))
    assert night(spelled(TABLE, german)).status().runs[-1]["updated"] == 0
    spend = TABLE["spend"].to_numpy() + (np.arange(len(TABLE)) < 5)
    assert night(replaced(TABLE, spend=spend)).status().runs[-1]["updated"] == 5
    for bad in (TABLE.drop_columns("age"), replaced(TABLE, age=pa.nulls(len(TABLE)))):
        assert "values in 'age' are gone" in " ".join(night(bad).status().runs[-1]["suspect"])
        assert (clusters_of(night(TABLE)) == labels).all()
    job = night(TABLE.append_column("kg", TABLE["spend"]))
    assert "Left out 'kg': the values are numbers, which the job was not fitted on" in caplog.text
    assert roles(job.model)[0] == {"spend", "age"}


def test_append_and_partial_fit(tmp_path):
    estimator = CategoricalClustering(method=METHOD, bin="age")
    for part in range(2):
        table = customers(first=300 * part)[0].drop_columns("id")
        parquet(tmp_path / "rows" / f"{part}.parquet", table)
        source = sc.Source(tmp_path / "rows", bin="age")
        job = fitted(tmp_path / "job", source, METHOD, append_only=True)
        assert (estimator.partial_fit(table.to_pandas()).labels_ == clusters_of(job)[-300:]).all()
    restored = pickle.loads(pickle.dumps(estimator)).model_
    for ours, theirs in zip(restored.clusters, job.model.clusters, strict=True):
        assert ours.columns[0].mean == pytest.approx(theirs.columns[0].mean)


def test_an_array_of_measurements_is_a_table():
    X = np.column_stack([TABLE["spend"], TABLE["age"]])
    found = sc.cluster(X, METHOD)
    assert (found.labels == CategoricalClustering(method=METHOD).fit_predict(X)).all()
    assert (found.model.predict(X).read_all()["cluster"].to_numpy() == found.labels).all()


def test_pauses_change_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("streamclust.encoding.screening.HEAD_ROWS", 100)
    # Only the first rows show that the points mark thousands.
    spend = [german(x) for x in TABLE["spend"].to_pylist()]
    spend[100:] = ["?" if j % 50 == 0 else x.split(",")[0] for j, x in enumerate(spend[100:])]
    table = replaced(TABLE, spend=spend)
    job = sc.Job(tmp_path / "paused", InBatches(table, 100), METHOD)
    while job._run(Impatient()).state == "paused":
        job = sc.Job.open(job.path, InBatches(table, 100))
    whole = fitted(tmp_path / "whole", table, METHOD)
    assert (job.labels().read_all(), said(job)) == (whole.labels().read_all(), said(whole))
    assert "Took 4 cells of 'spend'" in said(job)
    assert adjusted_rand_score(clusters_of(job), GROUP) > 0.95


def test_a_job_that_began_without_numbers_keeps_its_items(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sc.MinCEntropy, "_takes_numbers", False)
        before = roles(fitted(tmp_path, TABLE, METHOD).model)
    assert not before[0]
    assert roles(fitted(tmp_path, TABLE[5:], METHOD).model) == before
    assert roles(fitted(tmp_path, TABLE, METHOD, refit=True).model)[0] == {"spend", "age"}


def test_the_estimator_makes_do_with_identifiers():
    frame = TABLE.select(["id"]).to_pandas()
    assert len(CategoricalClustering(1).fit_predict(frame)) == len(frame)


def test_numbers_are_shown_in_their_units_and_dates_as_dates(tmp_path, capsys):
    job, report = str(tmp_path / "job"), tmp_path / "report.html"
    source = str(parquet(tmp_path / "t.parquet", TABLE))
    assert main(["fit", source, "--job", job, "-k", "3", "--numeric", "joined"]) == 0
    assert "early joined (2020-0" in capsys.readouterr().out
    assert main(["describe", job]) == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("low spend", "plan=gold", " days", "joined=2021-"))
    assert main(["describe", job, "--json"]) == 0
    clusters = json.loads(capsys.readouterr().out)["clusters"]
    [gold] = [c for c in clusters if c["items"][0]["item"] == "plan=gold"]
    means = {mean["column"]: mean for mean in gold["columns"]}
    assert means["age"]["mean"] == pytest.approx(60, abs=2)
    assert (means["joined"]["kind"], means["joined"]["text"][:7]) == ("dates", "2022-04")
    assert main(["report", job, "--output", str(report)]) == 0
    assert all(part in report.read_text() for part in ("Means by", "Items by", "2022-04"))
    sc.Job.open(job).model.save(tmp_path / "model")
    assert means["joined"]["text"] in sc.Model.load(tmp_path / "model")._repr_html_()


def test_dates_are_used_when_the_other_columns_are_empty():
    days = pa.array(np.arange(80, dtype=np.int32) % 20, pa.date32())
    found = sc.cluster(pa.table({"day": days, "note": pa.nulls(80)}))
    assert [each.column for each in found.model.clusters[0].columns] == ["day"]
