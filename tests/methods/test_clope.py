import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from bench.datasets import planted_baskets
from streamclust._ext.clope import Kernel
from streamclust._ext.features import Features
from streamclust.methods.base import UNPLACED
from tests.methods import driver
from tests.methods.driver import rows_of
from tests.reference import clope as reference

REPULSIONS = st.sampled_from([0.3, 1.0, 1.0, 1.5, 2.0, 2.0, 2.6, 3.0, 12.0, 45.0])
ITEM_SETS = st.sets(st.integers(0, 5), min_size=1)
#: So many items are stored as lists, and so few as one dense array.
SPARSE, DENSE = 200_000, 0


def check_against_reference(sets, r, cap, vocabulary=DENSE, scans=3):
    rows = rows_of(sets)
    features = Features(max(vocabulary, rows.limit))
    kernel = Kernel(features, r, cap, np.zeros(0, np.int64), 0)
    labels = np.full(len(rows), UNPLACED, np.int32)
    for _, (moved, births) in zip(range(scans), reference.scans(sets, r, cap), strict=False):
        assert kernel.assign(rows, labels) == moved
        assert np.append(kernel.born, -1)[labels].tolist() == births
    assert features.all_dense == (vocabulary == DENSE)
    return features


@given(
    sets=st.lists(st.lists(st.integers(0, 9), max_size=7), max_size=30),
    r=REPULSIONS,
    cap=st.sampled_from([1, 2, 5, 1000]),
    vocabulary=st.sampled_from([DENSE, SPARSE]),
)
@settings(max_examples=150)
def test_matches_reference_with_ties_repeats_and_empty_rows(kernel_path, sets, r, cap, vocabulary):
    check_against_reference(sets, r, cap, vocabulary)


@given(seed=st.integers(0, 2**32), r=REPULSIONS, vocabulary=st.sampled_from([DENSE, SPARSE]))
@settings(max_examples=10)
def test_matches_reference_on_baskets_of_over_255_items(kernel_path, seed, r, vocabulary):
    rng = np.random.default_rng(seed)
    lengths = rng.choice([3, 254, 255, 256, 257, 511, 600], size=14)
    sets = [(rng.integers(3) * 40 + rng.permutation(n + 5)[:n]).tolist() for n in lengths]
    check_against_reference(sets, r, 1000, vocabulary)


@pytest.mark.parametrize(("r", "cap", "vocabulary"), [(3.0, 1000, SPARSE), (2.0, 40, DENSE)])
def test_matches_reference_with_many_clusters(kernel_path, r, cap, vocabulary):
    rng = np.random.default_rng(1)
    sets = [(rng.zipf(1.2, size=rng.integers(3, 9)) % 300).tolist() for _ in range(330)]
    features = check_against_reference(sets, r, cap, vocabulary, scans=2)
    assert features.slots > min(cap - 1, 256)


@pytest.mark.parametrize("r", [1.2, 2.0])
def test_matches_reference_once_clusters_are_large(kernel_path, r):
    rng = np.random.default_rng(2)
    sets = [rng.integers(4) * 3 + rng.integers(6, size=4) for _ in range(700)]
    sets[300:700:90] = [[], [0, 1, 20], [21], [0, 9, 14], [3, 4, 20]]
    features = check_against_reference([list(map(int, row)) for row in sets], r, 1000)
    assert features.entries()[2].sum() == features.s.sum() == sum(len(set(row)) for row in sets)


@given(
    clusters=st.lists(
        st.tuples(st.sampled_from([2, 3, 40, 900, 10**6, 10**10]), ITEM_SETS),
        min_size=1,
        max_size=4,
    ),
    row=ITEM_SETS,
    r=REPULSIONS,
    first=st.sampled_from([0, 30]),
)
@settings(max_examples=300)
def test_a_row_joins_the_best_cluster_however_large_they_are(kernel_path, clusters, row, r, first):
    cells = [(first + c, item, n) for c, (n, items) in enumerate(clusters) for item in items]
    sizes = [0] * first + [n for n, _ in clusters]
    features = Features.from_entries(6, sizes, *zip(*cells, strict=True))
    kernel = Kernel(features, r, 1000, np.arange(len(sizes)), len(sizes))
    gains = [
        reference.gain(n, n * len(items), len(items), len(row), len(row - items), r)
        for n, items in [*clusters, (0, set())]
    ]
    chosen = kernel.predict(rows_of([row]), may_open=True)[0]
    assert float(gains[-1 if chosen == UNPLACED else chosen - first] / max(gains)) > 1 - 1e-9


def test_twelve_thousand_identical_rows_make_one_cluster(kernel_path):
    learner, labels = driver.fit(sc.Clope(repulsion=2.6), driver.baskets([range(22)] * 12_000))
    assert set(labels) == {0}
    assert learner.features.n.tolist() == [12_000]


@pytest.mark.parametrize("n", [650_000_000, 5_000_000_000, 300_000_000_000])
def test_gain_does_not_overflow_at_billions_of_rows(kernel_path, n):
    features = Features.from_entries(30, [n], [0] * 22, range(22), [n] * 22)
    kernel = Kernel(features, 2.6, 10, np.zeros(1, np.int64), 1)
    for missing in (0, 1, 22):
        exact = float(reference.gain(n, 22 * n, 22, 22, missing, 2.6))
        assert kernel.gain(n, 22 * n, 22, 22, missing) == pytest.approx(exact, rel=1e-12)
    labels = np.array([UNPLACED, UNPLACED], np.int32)
    kernel.assign(rows_of([range(22), range(1, 23)]), labels)
    assert labels.tolist() == [0, 1]
    assert features.n.tolist() == [n + 1, 1]


def test_kernel_refuses_codes_and_labels_out_of_range():
    kernel = Kernel(Features(3), 2.0, 10, np.zeros(0, np.int64), 0)
    with pytest.raises(ValueError, match="outside a vocabulary"):
        kernel.assign(rows_of([[3]]), np.array([UNPLACED], np.int32))
    with pytest.raises(ValueError, match="outside the 0 clusters"):
        kernel.assign(rows_of([[2]]), np.array([0], np.int32))


def test_an_unknown_processor_path_is_refused(monkeypatch):
    monkeypatch.setenv("STREAMCLUST_KERNEL", "neon")
    with pytest.raises(sc.InputError, match="STREAMCLUST_KERNEL is 'neon'"):
        driver.fit(sc.Clope(repulsion=2), driver.baskets([[1]]))


def test_objective_is_the_profit():
    # The worked example of the paper: {ab, abc, acd} and {de, def}.
    data = driver.baskets([[0, 1], [0, 1, 2], [0, 2, 3], [3, 4], [3, 4, 5]])
    learner, labels = driver.fit(sc.Clope(repulsion=2), data)
    assert labels.tolist() == [0, 0, 0, 1, 1]
    assert learner.objective() == pytest.approx((8 * 3 / 4**2 + 5 * 2 / 3**2) / 5)


def planted(rows, **design):
    table = planted_baskets(rows, **design)
    return driver.baskets(table["items"].to_pylist()), table["segment"].to_numpy()


@pytest.mark.parametrize("clusters", [6, "auto"])
def test_merging_brings_fragments_back_to_their_segments(clusters):
    data, truth = planted(4_000, segments=6, noise=0.02)
    learner, labels = driver.fit(sc.Clope(repulsion=2, clusters=clusters), data)
    assert np.count_nonzero(learner.features.n) > 50
    merged = learner.identities()[labels]
    assert len(set(merged)) == 6
    assert adjusted_rand_score(truth, merged) > 0.95


def test_a_repulsion_chosen_on_the_sample_finds_clean_segments():
    data, truth = planted(3_000, segments=6, noise=0)
    learner, labels = driver.fit(sc.Clope(), data)
    assert adjusted_rand_score(truth, labels) > 0.99
    assert learner.details()["repulsion"] in [
        s["repulsion"] for s in learner.details()["repulsion_scores"]
    ]
    assert learner.warnings() == []


@pytest.mark.parametrize(
    ("method", "sets", "said"),
    [
        (sc.Clope(repulsion=3, max_clusters=2), [[1], [2], [3]], "cap of 2 .* --max-clusters"),
        (sc.Clope(repulsion=0.5), [[1, 2], [2, 3], [3, 4]], "holds 100% .* higher --repulsion"),
        (sc.Clope(repulsion=3), [[i] for i in range(12)], "singletons.* lower --repulsion"),
        (sc.Clope(repulsion=2, clusters=5), [[1], [2], [1], [2]], "2 of the 5 clusters"),
    ],
)
def test_a_degenerate_result_names_the_setting_to_try(method, sets, said):
    assert re.search(said, " ".join(driver.fit(method, driver.baskets(sets))[0].warnings()))


@pytest.mark.parametrize("r", [0, -1, float("nan"), float("inf"), "2", True])
def test_a_repulsion_must_be_a_positive_finite_number(r):
    with pytest.raises(sc.InputError, match="positive finite number"):
        sc.Clope(repulsion=r)
