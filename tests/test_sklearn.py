import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MultiLabelBinarizer, OneHotEncoder
from sklearn.utils import estimator_checks

import streamclust as sc
from streamclust.sklearn import CategoricalClustering
from tests.explain.samples import blobs
from tests.jobs import clusters_of, fitted, grouped_table, keyed_baskets, parquet

TABLE = grouped_table(300)
FRAME, TRUTH = TABLE.drop_columns(["id", "segment"]).to_pandas(), TABLE["segment"].to_numpy()
BASKETS = [[f"{name}={value}" for name, value in row.items()] for row in FRAME.to_dict("records")]
MATRIX = MultiLabelBinarizer(sparse_output=True).fit_transform(BASKETS)


def estimator(n_clusters=3, **parameters):
    return CategoricalClustering(n_clusters, method=sc.MinCEntropy(starts=2), **parameters)


@estimator_checks.parametrize_with_checks([CategoricalClustering()])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # or else one check skips itself
    check(estimator)


def test_scikit_learns_check_of_column_names():
    estimator_checks.check_dataframe_column_names_consistency("CategoricalClustering", estimator())


@pytest.mark.parametrize(
    "X",
    [
        FRAME,
        FRAME.astype("category").rename_axis("index"),
        pl.from_pandas(FRAME),
        pa.table(FRAME),
        FRAME.to_numpy(),
        FRAME.to_numpy().astype(str),
        MATRIX,
        sparse.coo_array(MATRIX),
        BASKETS,
        [set(basket) for basket in BASKETS],
        pd.Series(BASKETS),
        pd.DataFrame({"basket": BASKETS}),
    ],
    ids=lambda X: type(X).__name__,
)
def test_every_form_of_input(X):
    model = estimator()
    labels = model.fit_predict(X)
    assert adjusted_rand_score(labels, TRUTH) > 0.95
    restored = pickle.loads(pickle.dumps(model))
    assert (restored.predict(X) == labels).all()
    assert (restored.partial_fit(X).labels_ == labels).all()
    assert sum(c.n for c in restored.model_.clusters) == 600
    assert not hasattr(clone(model), "model_")


def test_only_non_zero_cells_are_items():
    cells, columns, starts = [5, 0, 1, -1, 2], [0, 1, 2, 2, 1], [0, 2, 4, 5]
    matrix = sparse.csr_array((cells, columns, starts), shape=(3, 3))
    model = CategoricalClustering(repulsion=2).fit(matrix)
    assert model.labels_.tolist() == [0, -1, 1]
    assert [c.occ for c in model.model_.clusters] == [{"0": 1}, {"1": 1}]
    assert matrix.data.tolist() == cells
    assert model.predict(matrix.toarray()).tolist() == [0, -1, 1]


def test_in_a_pipeline_and_a_search():
    pipeline = make_pipeline(OneHotEncoder(), estimator())
    grid = {"categoricalclustering__n_clusters": [2, 3]}
    search = GridSearchCV(pipeline, grid, scoring="adjusted_rand_score", cv=2).fit(FRAME, TRUTH)
    assert search.best_params_ == {"categoricalclustering__n_clusters": 3}
    assert adjusted_rand_score(search.predict(FRAME), TRUTH) > 0.95


@pytest.mark.parametrize(
    "method",
    [
        sc.Clope(repulsion=1.5),
        sc.Clope(repulsion=2.5, clusters=3),
        sc.MinCEntropy(clusters=3, starts=1),
        sc.Subcad(clusters=3, starts=2),
        sc.ForwardSearch(starts=20),
    ],
    ids=repr,
)
def test_partial_fit_is_an_append(tmp_path, method):
    model, source = CategoricalClustering(method=method), tmp_path / "rows"
    for part in range(3):
        batch = grouped_table(120, part=part).drop_columns(["id", "segment"]).to_pandas()
        batch.loc[:20, "c0"] = f"new{part}"
        parquet(source / f"{part}.parquet", pa.table(batch))
        job = fitted(tmp_path / "job", source, method, append_only=True)
        assert (model.partial_fit(batch).labels_ == clusters_of(job)[-120:]).all()
        assert {c.cluster: c.occ for c in model.model_.clusters} == {
            c.cluster: c.occ for c in job.model.clusters
        }


def test_partial_fit_keeps_numbers_and_no_rows():
    baskets = keyed_baskets(400)["items"].to_pylist()
    model = CategoricalClustering(repulsion=1.5).fit(baskets)
    first, labels, size = model.model_, model.predict(baskets), len(pickle.dumps(model))
    for _ in range(10):
        model.partial_fit(baskets)
    assert (model.predict(baskets) == labels).all()
    assert len(pickle.dumps(model)) < 1.2 * size
    assert sum(c.n for c in first.clusters) == 400
    born = model.partial_fit([["never", "seen"]] * 3).labels_
    assert born.tolist() == [len(first.clusters)] * 3


def test_partial_fit_keeps_the_means_of_numeric_clusters():
    X = np.column_stack(blobs()[0].columns)
    model = CategoricalClustering(3, method=sc.MinCEntropy(kernel="gaussian", starts=1))
    labels = np.concatenate([model.partial_fit(part).labels_ for part in (X[:100], X[100:])])
    for c in model.model_.clusters:
        means = {each.column: each.mean for each in c.columns}
        assert means["x0"] == pytest.approx(X[labels == c.cluster, 0].mean())


def test_a_method_of_categories_has_fractions_cut_into_ranges():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"price": rng.random(200), "code": rng.integers(40, size=200) * 1.0})
    clope = CategoricalClustering(1, repulsion=1.5)
    assert 40 < clope.fit(frame).model_.clusters[0].w < 40 + 12
    assert estimator(1).fit(frame).model_.clusters[0].w == 40
    assert estimator(1, numeric=[1]).fit(frame).model_.clusters[0].w == 0
    assert estimator(1, bin=["price", 1]).fit(frame).model_.clusters[0].w < 2 * 12


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: estimator().fit(FRAME).predict(MATRIX), "fitted on a table"),
        (lambda: estimator().fit(BASKETS).predict(FRAME), "fitted on baskets"),
        (lambda: estimator().fit(BASKETS).partial_fit([]), "empty"),
        (lambda: estimator().fit(FRAME[:0]), "empty"),
        (lambda: estimator().fit(["milk", "bread"]), "not a basket"),
        (lambda: estimator(repulsion=2).fit(FRAME), "takes no repulsion"),
        (lambda: CategoricalClustering(3, method="forward").fit(FRAME), "takes no n_clusters"),
        (lambda: CategoricalClustering(method="kmeans").fit(FRAME), "no method 'kmeans'"),
    ],
)
def test_misuse_is_named(use, cause):
    with pytest.raises(ValueError, match=cause):
        use()


def test_a_path_is_not_taken_for_data(tmp_path):
    (tmp_path / "a.csv").write_text("a,b\nx,y\n")
    with pytest.raises(ValueError, match="data in memory"):
        CategoricalClustering().fit(str(tmp_path / "a.csv"))
