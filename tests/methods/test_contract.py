"""What the scan loop relies on, checked for every method."""

import json
from functools import cache

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from streamclust._ext.features import Features
from streamclust.methods.base import NO_CLUSTER, UNPLACED, State
from streamclust.methods.registry import CLASSES
from tests.jobs import grouped_table
from tests.methods import driver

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


def saved(learner):
    state, features = learner.state(), learner.features
    arrays = {name: array.tolist() for name, array in state.arrays.items()}
    return json.dumps(
        [state.values, arrays, [a.tolist() for a in (features.n, *features.entries())]]
    )


def restored(method, learner, layout):
    state, features = learner.state(), learner.features
    state = State(
        json.loads(json.dumps(state.values)), {n: a.copy() for n, a in state.arrays.items()}
    )
    return method._restore(
        layout, Features.from_entries(layout.items, features.n, *features.entries()), state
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
    recounted = Features(learner.features.items, learner.features.slots)
    recounted.add(driver.wide(CELLS).table, labels)
    assert learner.features.n.tolist() == recounted.n.tolist()
    assert all(map(np.array_equal, learner.features.entries(), recounted.entries()))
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
