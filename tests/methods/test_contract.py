"""What the scan loop relies on, checked for every method."""

import json
from functools import cache

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from streamclust.methods.base import NO_CLUSTER, UNPLACED
from streamclust.methods.registry import CLASSES
from tests.jobs import grouped_table
from tests.methods import driver
from tests.methods.lifecycle import assert_counts_match, refresh, restored

METHODS = {
    "clope": sc.Clope(repulsion=1.6),
    "clope merged": sc.Clope(clusters=3),
    "subcad": sc.Subcad(clusters=3),
    "entropy": sc.MinCEntropy(),
    "entropy quadratic": sc.MinCEntropy(clusters=3, objective="quadratic"),
    "forward": sc.ForwardSearch(),
}
TABLE = grouped_table(400)
CELLS = np.stack([np.unique(TABLE[f"c{j}"], return_inverse=True)[1] for j in range(12)], axis=1)
CELLS[::50] = -1
EMPTY = CELLS[:, 0] < 0


@pytest.fixture(params=METHODS.values(), ids=METHODS)
def method(request):
    return request.param


@cache
def whole(method):
    return driver.fit(method, driver.wide(CELLS), max_scans=3)


def refreshed(method, gone=30, new=80, *, threads=1, **how):
    """Some rows go. A group with a new value comes, and rows of no group. Every code changes."""
    learner, labels = driver.fit(method, data := driver.wide(CELLS))
    if how.get("restoring"):
        learner = restored(method, learner, data.layout)
    rng = np.random.default_rng(0)
    added = np.where(rng.random((80, 12)) < 0.9, 5, rng.integers(6, size=(80, 12)))
    added[::2] = rng.integers(5, size=(40, 12))
    cells, kept = np.vstack([CELLS[gone:], added[:new]]), labels[gone:]
    data = driver.wide(np.where(cells < 0, -1, 5 - cells), threads=threads)
    old_code = [5 * j + value if value < 5 else -1 for j in range(12) for value in range(5, -1, -1)]
    start = np.concatenate([kept, np.full(new, UNPLACED, np.int32)])
    before = np.append(learner.identities(), -1)[kept]
    return before, data, *refresh(method, learner, data, old_code, start, **how)


def saved(learner):
    state, features = learner.state(), learner.features
    arrays = {name: array.tolist() for name, array in state.arrays.items()}
    return json.dumps(
        [state.values, arrays, [a.tolist() for a in (features.n, *features.entries())]]
    )


def test_every_method_is_covered():
    assert {method.name for method in METHODS.values()} == set(CLASSES)


def test_restored_between_any_blocks_equals_uninterrupted(method, kernel_path):
    expected, expected_labels = whole(method)
    data = driver.wide(CELLS, threads=2)
    learner, labels = method._start(data), np.full(data.rows, UNPLACED, np.int32)
    for _ in range(3):
        moved = 0
        for start in range(0, data.rows, 37):
            learner = restored(method, learner, data.layout)
            moved += learner.assign(data.table.slice(start, start + 37), labels[start : start + 37])
        if learner.end_scan() or not moved:
            break
    learner.finish()
    assert labels.tolist() == expected_labels.tolist()
    assert saved(learner) == saved(expected)


def test_features_count_exactly_the_labelled_rows(method):
    learner, labels = whole(method)
    assert_counts_match(learner, driver.wide(CELLS).table, labels)
    assert set(labels[EMPTY]) == {NO_CLUSTER}
    assert labels.min() > UNPLACED


def test_predict_agrees_with_fit_and_changes_nothing(method):
    learner, labels = whole(method)
    before, identities = saved(learner), np.append(learner.identities(), -1)
    predicted = learner.predict(driver.wide(CELLS).table)
    assert np.mean(identities[predicted] == identities[labels]) >= 0.99
    assert saved(learner) == before


def test_plain_groups_are_found(method):
    learner, labels = whole(method)
    found = np.append(learner.identities(), -1)[labels]
    assert adjusted_rand_score(TABLE["segment"].to_numpy()[~EMPTY], found[~EMPTY]) > 0.85


@pytest.mark.parametrize(("gone", "new", "least"), [(0, 0, 1), (30, 4, 0.97), (30, 80, 0.9)])
def test_a_refresh_keeps_the_identities_of_unchanged_rows(method, gone, new, least):
    """Rows that come and go shift the clusters, so the scans may rightly move a few others."""
    before, data, learner, labels = refreshed(method, gone, new)
    after = np.append(learner.identities(), -1)[labels]
    assert np.mean(after[: len(before)] == before) >= least
    assert labels.min() > UNPLACED
    assert_counts_match(learner, data.table, labels)


@pytest.mark.parametrize(
    "how",
    [{"block": 1}, {"block": 37, "threads": 2}, {"block": 37, "restoring": True}],
    ids=["row by row", "in blocks", "restored between blocks"],
)
def test_a_refresh_in_pieces_equals_one_uninterrupted(method, how):
    *_, expected, expected_labels = refreshed(method)
    *_, learner, labels = refreshed(method, **how)
    assert labels.tolist() == expected_labels.tolist()
    assert saved(learner) == saved(expected)
