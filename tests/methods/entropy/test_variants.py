"""Alternative clusterings and the Gaussian kernel."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami

from streamclust.errors import InputError
from streamclust.methods.base import NO_CLUSTER
from streamclust.methods.entropy import MinCEntropy
from tests.methods.driver import baskets, fit, wide
from tests.methods.entropy import tables
from tests.methods.lifecycle import assert_counts_match
from tests.reference import entropy as reference


def in_turn(data, truths, **settings):
    """The best agreement of each truth with a run, each run being unlike those before."""
    found = []
    for _ in truths:
        method = MinCEntropy(unlike=[f"g{j}" for j in range(len(found))], **settings)
        learner, labels = fit(method, tables.with_given(data, *found))
        expected = [
            {"name": f"g{j}", "ami": pytest.approx(ami(given, labels), abs=1e-3)}
            for j, given in enumerate(found)
        ]
        assert learner.details().get("unlike", []) == expected
        found.append(labels)
    return [max(ami(truth, labels) for labels in found) for truth in truths]


@pytest.mark.parametrize("classes", [2, 4])
def test_three_groupings_come_in_turn(classes):
    assert min(in_turn(*tables.groupings(4000, 3, classes), clusters=classes)) > 0.9


@pytest.mark.parametrize("landmarks", [None, 100])
def test_stick_figures_give_both_labelings(public_data, landmarks):
    cells = np.loadtxt(public_data / "stickfigures.data", delimiter=",")
    settings = {"clusters": 3, "kernel": "gaussian", "landmarks": landmarks}
    assert min(in_turn(tables.numeric(cells[:, 2:]), cells[:, :2].T.astype(int), **settings)) > 0.95


def test_auto_takes_no_credit_for_the_given_grouping():
    data, (given, other) = tables.groupings(4000, 2)
    learner, labels = fit(MinCEntropy(unlike="g0", max_clusters=30), tables.with_given(data, given))
    assert ami(other, labels) > 0.95
    # New rows come without their classes.
    assert np.mean(learner.predict(data.table) == labels) > 0.99


def test_lambda_and_the_objective_are_the_papers():
    data, truths = tables.groupings(60, 3)
    method = MinCEntropy(clusters=3, unlike=["g0", "g1"], quality_weight=3)
    learner, labels = fit(method, given := tables.with_given(data, *truths[:2]))

    def terms(rows, labels):
        sets = [set(rows.slice(i, i + 1).items.tolist()) for i in range(60)]
        quality = reference.quadratic(reference.overlap(sets), labels)
        return 2 * quality, reference.sameness(rows.given, labels)

    quality, sameness = terms(given.sample(60), [0, 1, 2] * 20)
    weight = quality / (3 * sameness)
    assert learner.details()["lambda"] == pytest.approx(weight)
    quality, sameness = terms(given.table, labels.tolist())
    assert learner.objective() == pytest.approx(quality - weight * sameness)


def test_a_result_that_stays_like_the_given_one_says_so():
    data, (truth,) = tables.groupings(300, 1)
    method = MinCEntropy(clusters=3, unlike="g0", quality_weight=100)
    assert "--quality-weight" in fit(method, tables.with_given(data, truth))[0].warnings()[0]


def test_an_alternative_with_no_content_says_so():
    for groupings, warned in ((1, True), (2, False)):
        data, truths = tables.groupings(600, groupings)
        learner, _ = fit(MinCEntropy(clusters=3, unlike="g0"), tables.with_given(data, truths[0]))
        assert any("no content" in warning for warning in learner.warnings()) == warned


def test_an_alternative_does_not_sort_baskets_by_length():
    rng = np.random.default_rng(0)
    (given, other), lengths = rng.integers(3, size=(2, 900)), rng.lognormal(3, 1, 900) + 8
    sets = [
        (100 * rng.choice([first, 3 + second, 6], size) + rng.integers(100, size=size)).tolist()
        for first, second, size in zip(given, other, lengths.astype(int), strict=True)
    ]
    data = tables.with_given(baskets(sets), given)
    learner, labels = fit(MinCEntropy(clusters=3, unlike="g0", starts=3), data)
    assert ami(other, labels) > 0.8
    assert learner.warnings() == []
    assert_counts_match(learner, data.table, labels)


def test_rows_without_a_given_class_are_clustered():
    data = tables.with_given(wide([[0, 0], [1, 1]] * 10), np.full(20, -1))
    learner, labels = fit(MinCEntropy(clusters=2, unlike="g0"), data)
    assert ami([0, 1] * 10, labels) == 1
    assert learner.details()["unlike"] == [{"name": "g0", "ami": 0}]


@pytest.mark.parametrize(("rows", "groups"), [(300, 3), (300, 1), (4500, 4)])
def test_gaussian_auto_counts_the_blobs(rows, groups):
    data, truth = tables.blobs(rows, groups)
    learner, labels = fit(MinCEntropy(kernel="gaussian", max_clusters=8), data)
    assert ami(truth, labels) > 0.99
    assert learner.details()["exact"] == (rows == 300)
    assert learner.features.n.tolist() == np.bincount(labels).tolist()


def test_gaussian_scores_are_mean_similarities():
    data, _ = tables.blobs(60)
    learner, labels = fit(MinCEntropy(kernel="gaussian", clusters=3), data)
    similarity = reference.gaussian(data.table.numbers.tolist())
    expected = [
        np.mean([similarity(i, j) for j in np.flatnonzero(labels == own)])
        for i, own in enumerate(labels)
    ]
    assert learner.score(data.table, labels) == pytest.approx(expected)
    far = tables.numeric([[1e6, 0, 0, 0]]).table
    assert learner.score(far, learner.predict(far)) == pytest.approx([0])


def test_missing_numbers():
    data, truth = tables.blobs(200)
    points = np.column_stack([data.table.numbers, np.full(200, np.nan), np.ones(200)])
    points[::3, 3] = points[0] = np.nan
    _, labels = fit(MinCEntropy(kernel="gaussian", max_clusters=6), tables.numeric(points))
    assert labels[0] == NO_CLUSTER
    assert ami(truth[1:], labels[1:]) == 1


@pytest.mark.parametrize("clusters", ["auto", 3])
@pytest.mark.parametrize("rows", [1, 20])
def test_equal_points_make_one_cluster(clusters, rows):
    method = MinCEntropy(kernel="gaussian", clusters=clusters)
    assert fit(method, tables.numeric([[2.5, 1]] * rows))[1].tolist() == [0] * rows


def test_a_column_that_drowns_the_rest_is_named():
    points = tables.blobs(50)[0].table.numbers * [1, 1, 1e4, 1]
    learner, _ = fit(MinCEntropy(kernel="gaussian", clusters=2), tables.numeric(points))
    assert "'c2'" in learner.warnings()[0]


def test_the_gaussian_kernel_refuses_infinity_and_baskets():
    method = MinCEntropy(kernel="gaussian")
    with pytest.raises(InputError, match="'c1' holds an infinite"):
        fit(method, tables.numeric([[1, 2], [3, np.inf]]))
    with pytest.raises(InputError, match="baskets"):
        method._check_shape(wide=False)


def test_auto_finds_a_faint_grouping_behind_a_strong_one():
    rng = np.random.default_rng(0)
    strong, faint = rng.integers(5, size=5000), rng.integers(3, size=5000)
    cells = np.repeat(np.column_stack([strong, faint]), [25, 6], axis=1)
    kept = rng.random(cells.shape) < np.repeat([0.9, 0.7], [25, 6])
    data = wide(np.where(kept, cells, rng.integers(5, size=cells.shape)))
    learner, labels = fit(MinCEntropy(unlike="g0"), tables.with_given(data, strong))
    assert learner.details()["clusters"] == 3
    assert ami(faint, labels) > 0.85
