"""A row's confidence is the chance that its cluster is right."""

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from bench.datasets import planted_baskets, planted_subspaces
from bench.suites.trust import rightly_placed
from streamclust.engine import confidence
from streamclust.engine.confidence import Confidence
from streamclust.engine.lifts import Lifts
from tests.explain.fitted import all_rows, fitted, merge


def judged(reader, counted=True):
    rows, clusters = all_rows(reader)
    return Confidence(reader.model)(rows, clusters, counted=counted), clusters


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    table = planted_baskets(40_000, noise=0.6)
    method, folder = sc.MinCEntropy(clusters=20, starts=1), tmp_path_factory.mktemp("noisy")
    return fitted(folder, table, method, item="items"), table["segment"].to_numpy()


@pytest.mark.parametrize(("low", "high"), [(0, 0.2), (0.2, 0.4), (0.75, 0.85), (0.95, 1)])
def test_it_is_calibrated_on_noisy_baskets(noisy, low, high):
    chances, clusters = judged(noisy[0])
    near = (low <= chances) & (chances <= high)
    assert near.sum() > 200
    right = rightly_placed(clusters, noisy[1])
    assert right[near].mean() == pytest.approx(chances[near].mean(), abs=0.05)


def test_one_row_gets_what_it_gets_among_many(noisy):
    (rows, clusters), judge = all_rows(noisy[0]), Confidence(noisy[0].model)
    singly = [judge(rows.slice(j, j + 1), clusters[j : j + 1])[0] for j in range(0, 40_000, 999)]
    assert singly == pytest.approx(judge(rows, clusters)[::999], abs=1e-6)


def test_items_beyond_the_table_still_count(noisy, monkeypatch):
    monkeypatch.setattr(confidence, "_CELLS", 24 * 100)
    chances, clusters = judged(noisy[0])
    right = rightly_placed(clusters, noisy[1])
    assert right[chances > 0.95].mean() > 0.97
    assert right[chances < 0.5].mean() < 0.6


@pytest.mark.parametrize("kernel", ["overlap", "gaussian"])
def test_numbers_get_the_posterior_of_their_normals(tmp_path, kernel):
    rng = np.random.default_rng(0)
    x = rng.normal(size=1500) + np.where(np.arange(1500) % 2, 2, -2)
    table = pa.table({"x": 50 + x, "y": rng.normal(size=1500)})
    chances, _ = judged(fitted(tmp_path, table, sc.MinCEntropy(clusters=2, kernel=kernel)))
    exact = 1 / (1 + np.exp(-4 * np.abs(x)))
    assert np.abs(chances - exact)[exact < 0.95].mean() < 0.06


@pytest.mark.parametrize(
    "method",
    [
        sc.Clope(4, clusters=5),
        sc.Subcad(clusters=5),
        sc.MinCEntropy(objective="quadratic", clusters=5),
    ],
    ids=lambda method: method.name,
)
def test_the_chances_of_a_rows_clusters_add_up_to_one(tmp_path, method):
    reader = fitted(tmp_path, planted_subspaces(400), method, exclude="segment")
    (rows, _), judge = all_rows(reader), Confidence(reader.model)
    numbers = np.unique(reader.model.numbers[reader.model.numbers >= 0])
    each = [judge(rows, np.full(400, number, np.int32)) for number in numbers]
    assert np.sum(each, axis=0) == pytest.approx(np.ones(400), abs=1e-5)
    merge(reader, numbers[-1], into=numbers[0])
    both = Confidence(reader.model)(rows, np.full(400, numbers[0], np.int32))
    assert both == pytest.approx(each[0] + each[-1], abs=1e-5)


def test_a_row_is_no_evidence_for_itself_and_an_empty_one_has_no_cluster(tmp_path):
    baskets = [["tea", "jam"]] * 20 + [["saw", "glue"]] * 20 + [list("vwxyz"), []]
    chances, clusters = judged(fitted(tmp_path, baskets, sc.Clope(2)))
    assert clusters[-2:].tolist() == [2, -1]
    assert chances[0] > 0.95
    assert chances[-2] < 0.05
    assert chances[-1] == 0


def test_a_repeated_column_is_no_more_evidence(tmp_path):
    rng = np.random.default_rng(0)
    cells = np.where(
        rng.random((5, 1500)) < 0.6, np.arange(1500) % 3, rng.integers(3, size=(5, 1500))
    )
    once = {f"c{j}": column.astype(str) for j, column in enumerate(cells)}
    thrice = {f"{name}{copy}": np.char.add(copy, once[name]) for name in once for copy in "abc"}
    method = sc.MinCEntropy(clusters=3)
    plain = judged(fitted(tmp_path / "once", pa.table(once), method))[0]
    repeated = judged(fitted(tmp_path / "thrice", pa.table(thrice), method))[0]
    assert plain.mean() < 0.97
    assert repeated.mean() == pytest.approx(plain.mean(), abs=0.01)


def test_lifts_keep_real_differences_and_drop_those_of_chance():
    true = np.ones((400, 4))
    true[:100] = [3.4, 0.2, 0.2, 0.2]
    counts = np.random.default_rng(0).poisson(10 * true).astype(float)
    found = np.exp(Lifts(counts, np.full(4, 0.25)).logs())
    raw = 4 * counts / counts.sum(axis=1, keepdims=True)
    assert np.abs(found - true).mean() < np.abs(raw - true).mean() / 2
