import pickle
import shutil

import duckdb
import pyarrow as pa
import pyarrow.csv
import pytest

import streamclust as sc
from tests.encoding.test_lines import lines_of
from tests.jobs import (
    InBatches,
    clusters_of,
    fitted,
    folder_bytes,
    grouped_table,
    keyed_baskets,
    parquet,
)

BASKETS = [["tea", "milk"], ["tea", "milk"], ["tea", "milk", "sugar"], ["nail", "saw"]]


def test_scores_say_how_well_rows_fit_and_strangers_get_no_cluster(tmp_path):
    job = fitted(tmp_path, BASKETS, sc.Clope(1.5))
    before = folder_bytes(tmp_path)
    rows = [["saw", "nail"], ["tea", "sugar"], ["tea", "kelp"], ["kelp"], []]
    assert job.model.predict(rows).read_all().to_pydict() == {
        "row": [0, 1, 2, 3, 4],
        "cluster": [1, 0, 0, -1, -1],
        "score": pytest.approx([1, (1 + 1 / 3) / 2, 1 / 2, 0, 0]),
    }
    assert folder_bytes(tmp_path) == before


def test_columns_are_matched_by_name_and_type_does_not_matter(tmp_path):
    job = fitted(tmp_path, pa.table({"a": [1, 2], "b": [2, 1]}), sc.Clope(2))
    other = pa.table({"extra": ["x", "y"], "B": ["1", "2"], "a": [2.0, None]})
    assert job.model.predict(other).read_all()["cluster"].to_pylist() == [1, 0]
    with pytest.raises(sc.InputError, match="no column 'b'"):
        job.model.predict(other.drop_columns("B"))
    with pytest.raises(sc.InputError, match="fitted on a wide table"):
        job.model.predict([["a=1"]])


@pytest.mark.parametrize("threads", [1, 3])
def test_any_shape_of_the_same_baskets_gives_the_fitted_labels(tmp_path, threads):
    table = keyed_baskets(700)
    job = fitted(tmp_path, sc.Source(table, key="id", item="items"))
    for source in (InBatches(table, 64), sc.Source(lines_of(table), item="sku")):
        predicted = job.model.predict(source, threads=threads).read_all()
        assert predicted.drop_columns("score") == job.labels().read_all()


@pytest.mark.parametrize(
    "method",
    [sc.Clope(2, clusters=3), sc.Subcad(clusters=3), sc.MinCEntropy(), sc.ForwardSearch()],
    ids=lambda m: m.name,
)
def test_a_saved_model_works_without_its_job(tmp_path, cli, method):
    source = parquet(tmp_path / "rows.parquet", grouped_table(500))
    job = fitted(tmp_path / "job", sc.Source(source, key="id", exclude="segment"), method)
    expected, pickled = job.model.predict(source).read_all(), pickle.dumps(job.model)
    assert cli("save", job.path, "--output", tmp_path / "m.model").status == 0
    shutil.rmtree(job.path)
    assert (
        cli("predict", tmp_path / "m.model", source, "--output", tmp_path / "out.csv").status == 0
    )
    assert pyarrow.csv.read_csv(tmp_path / "out.csv").to_pydict() == expected.to_pydict()
    assert pickle.loads(pickled).predict(source).read_all() == expected
    assert sc.Model.load(tmp_path / "m.model").method == method


def test_a_damaged_model_file_is_refused_or_unharmed(tmp_path):
    job, path = fitted(tmp_path / "job", BASKETS), tmp_path / "m.model"
    job.model.save(path)
    good, refusals = path.read_bytes(), 0
    for at in range(0, len(good), 7):
        path.write_bytes(good[:at] + bytes([good[at] ^ 0x10]) + good[at + 1 :])
        try:
            model = sc.Model.load(path)
        except sc.InputError:
            refusals += 1
        else:
            assert [c.occ for c in model.clusters] == [c.occ for c in job.model.clusters]
    assert refusals > len(good) / 7 / 3


def test_save_replaces_only_a_model(tmp_path):
    model = fitted(tmp_path / "job", BASKETS).model
    model.save(tmp_path / "m.model")
    model.save(tmp_path / "m.model")
    with pytest.raises(sc.InputError, match="is not a streamclust model"):
        model.save(parquet(tmp_path / "rows.parquet", pa.table({"a": [1]})))
    with pytest.raises(sc.InputError, match="needs for itself"):
        model.save(tmp_path / "job" / "manifest.json")
    with pytest.raises(sc.InputError, match="is not a streamclust model"):
        sc.Model.load(tmp_path / "job" / "manifest.json")


@pytest.mark.parametrize(
    ("write", "name", "cause"),
    [
        (sc.Model.save, "job/streamclust.lock", "needs for itself"),
        (sc.Model.save, "job/scratch", "needs for itself"),
        (sc.Model.save, "rows/m.parquet", "become part of it"),
        (sc.Model.save, "nowhere/m", "no folder"),
        (sc.Model.report, "job/data/r.html", "what it reports on"),
    ],
)
def test_a_model_writes_over_nothing_that_matters(tmp_path, write, name, cause):
    rows = parquet(tmp_path / "rows" / "a.parquet", pa.table({"a": ["x", "y"]})).parent
    model = fitted(tmp_path / "job", rows).model
    before = folder_bytes(tmp_path)
    with pytest.raises(sc.InputError, match=cause):
        write(model, tmp_path / name)
    assert folder_bytes(tmp_path) == before


def test_arguments_that_mean_nothing_are_refused(tmp_path):
    job = fitted(tmp_path / "job", BASKETS)
    with pytest.raises(sc.InputError, match="no option 'time_limit'"):
        job.model.write_predictions(BASKETS, output=tmp_path / "out.csv", time_limit=1)
    with pytest.raises(sc.InputError, match="top"):
        job.model.clusters[0].items(-1)
    with pytest.raises(sc.InputError, match="one column"):
        job.describe(compare=["a"])


@pytest.mark.parametrize(
    "command",
    [
        "predict job lines.parquet --output out/labels.csv",
        "predict job lines.parquet --output-table labels --output-url out/labels.sqlite",
        "report job --compare id --output out/report.html",
    ],
)
def test_spills_go_beside_the_output_and_are_removed(tmp_path, cli, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    lines = parquet(tmp_path / "lines.parquet", lines_of(keyed_baskets(50)))
    job = fitted("job", sc.Source(lines, key="id", item="sku"))
    before = folder_bytes(job.path)
    (tmp_path / "out").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    assert cli(*command.split()).status == 0
    assert [f"out/{path.name}" for path in (tmp_path / "out").iterdir()] == command.split()[-1:]
    assert folder_bytes(job.path) == before


def test_a_text_file_is_read_as_the_fitted_one_was(tmp_path, cli):
    path = tmp_path / "baskets.csv"
    path.write_text("".join(",".join(basket) + "\n" for basket in BASKETS))
    job = fitted(tmp_path / "job", sc.Source(path, baskets=True))
    assert job.model.predict(path).read_all()["cluster"].to_pylist() == clusters_of(job).tolist()


def test_predictions_can_go_to_a_table_beside_their_source(tmp_path, cli):
    table = keyed_baskets(300)
    job = fitted(tmp_path / "job", sc.Source(table, key="id", item="items"))
    with duckdb.connect(tmp_path / "shop.duckdb") as connection:
        connection.from_arrow(table).create("carts")
    assert (
        cli(
            "predict",
            job.path,
            tmp_path / "shop.duckdb",
            "--table",
            "carts",
            "--output-table",
            "labels",
        ).status
        == 0
    )
    with duckdb.connect(tmp_path / "shop.duckdb") as connection:
        found = connection.sql("SELECT cluster FROM labels WHERE score > 0 ORDER BY id").fetchall()
    assert [cluster for (cluster,) in found] == clusters_of(job).tolist()


def test_values_written_otherwise_than_for_the_fit_are_warned_of(tmp_path, caplog):
    model = fitted(tmp_path, pa.table({"paid": [True, False], "shop": ["a", "b"]})).model
    model.predict(pa.table({"paid": [False], "shop": ["a"]})).read_all()
    assert "new to the model" not in caplog.text
    model.predict(pa.table({"paid": ["False"], "shop": ["a"]})).read_all()
    assert (
        "50% of the values in the table are new to the model, such as 'paid=False'" in caplog.text
    )


def test_unknown_items_do_not_pile_up(tmp_path, monkeypatch):
    model = fitted(tmp_path, BASKETS).model
    monkeypatch.setattr("streamclust.engine.predict._MOST_UNKNOWN", 50)
    monkeypatch.setattr("streamclust.encoding.encoder.MOST_ITEMS", 100)
    table = pa.table({"items": [["saw", f"x{i}"] for i in range(1_000)]})
    predicted = model.predict(sc.Source(InBatches(table, 10), item="items")).read_all()
    assert (set(predicted["cluster"].to_pylist()), set(predicted["score"].to_pylist())) == (
        {1},
        {0.5},
    )


def test_predictions_never_replace_the_rows_that_were_fitted(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("wine, red\tcheese\ntea\n")
    model = fitted(tmp_path / "job", sc.Source(path, baskets=True, delimiter="\t")).model
    (tmp_path / "new.csv").write_text("wine, red\n")
    with pytest.raises(sc.InputError, match="overwrite the source"):
        model.write_predictions(tmp_path / "new.csv", output=path)
    model.write_predictions(tmp_path / "new.csv", output=tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "row,cluster,score\n0,0,1\n"
