"""Numbers beside items, under the default objective."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from streamclust._ext.features import Features
from streamclust.errors import InputError
from streamclust.methods.base import NO_CLUSTER, UNPLACED
from streamclust.methods.entropy import MinCEntropy
from tests.methods.driver import fit
from tests.methods.entropy import tables
from tests.methods.lifecycle import restored

DATA, TRUTH = tables.mixed(600)


def changed(change):
    numbers = DATA.table.numbers.copy()
    change(numbers, np.random.default_rng(1).random(numbers.shape))
    return tables.with_numbers(DATA, numbers)


def test_only_the_default_objective_takes_numbers():
    others = {"objective": "quadratic"}, {"kernel": "gaussian"}, {"unlike": "a"}
    assert MinCEntropy()._takes_numbers
    assert not any(MinCEntropy(**settings)._takes_numbers for settings in others)


def test_units_change_nothing():
    other = tables.with_numbers(DATA, DATA.table.numbers * [1e-9, 1e12, -3, 1] + [0, 0, 0, 1.7e9])
    assert ari(fit(MinCEntropy(), DATA)[1], fit(MinCEntropy(), other)[1]) == 1


@pytest.mark.parametrize(
    ("change", "least"),
    [
        pytest.param(lambda x, luck: None, 0.99, id="plain"),
        pytest.param(lambda x, luck: np.exp(x, out=x), 0.95, id="heavy tails"),
        pytest.param(lambda x, luck: np.maximum(x, 0, out=x), 0.95, id="spikes at zero"),
        pytest.param(lambda x, luck: np.putmask(x, luck < 0.1, np.nan), 0.95, id="missing"),
        pytest.param(lambda x, luck: np.putmask(x, luck < 0.08, 9999), 0.95, id="codes"),
        pytest.param(lambda x, luck: np.putmask(x, luck < 0.004, 1e3 / luck), 0.95, id="wild"),
        pytest.param(lambda x, luck: np.putmask(x, luck < 0.004, np.inf), 0.95, id="infinite"),
    ],
)
def test_awkward_columns_keep_their_groups(change, least):
    learner, labels = fit(MinCEntropy(), changed(change))
    assert learner.details()["clusters"] == 4
    assert ari(TRUTH, labels) > least


def test_columns_that_say_nothing_do_no_harm():
    rng = np.random.default_rng(0)
    useless = [
        np.ones(600),
        np.full(600, np.nan),
        rng.integers(1, 4, 600),
        DATA.table.numbers[:, 0],
    ]
    data = tables.with_numbers(DATA, np.column_stack([DATA.table.numbers, *useless]))
    assert ari(TRUTH, fit(MinCEntropy(), data)[1]) > 0.97


@pytest.mark.parametrize("shape", ["correlated", "uniform", "lognormal", "ratings"])
def test_one_cloud_is_one_cluster(shape):
    rng, size = np.random.default_rng(0), (1000, 3)
    points = {
        "correlated": rng.normal(size=size) + 3 * rng.normal(size=(1000, 1)),
        "uniform": rng.random(size),
        "lognormal": rng.lognormal(size=size),
        "ratings": rng.integers(1, 6, size),
    }
    assert fit(MinCEntropy(), tables.numeric(points[shape]))[1].max() == 0


def test_slanted_groups_are_not_cut_across():
    rng = np.random.default_rng(0)
    truth, size = rng.integers(2, size=500), rng.normal(size=(500, 1))
    points = 2 * size + 0.5 * rng.normal(size=(500, 3)) + truth[:, None] * [2.5, -2.5, 0]
    assert ari(truth, fit(MinCEntropy(), tables.numeric(points))[1]) > 0.97


def test_a_row_needs_an_item_or_a_number():
    learner, labels = fit(MinCEntropy(clusters=4), changed(lambda x, _: x[:2].fill(np.nan)))
    assert (labels[0], labels[1:].min(), learner.features.n.sum()) == (NO_CLUSTER, 0, 599)
    with pytest.raises(InputError, match="No row has a value"):
        fit(MinCEntropy(), tables.numeric(np.full((5, 2), np.nan)))


@pytest.mark.parametrize(("rows", "clusters"), [(1, "auto"), (1, 3), (20, "auto"), (20, 3)])
def test_equal_points_make_one_cluster(rows, clusters):
    _, labels = fit(MinCEntropy(clusters=clusters), tables.numeric([[2.5, 1]] * rows))
    assert labels.tolist() == [0] * rows


def test_scores_fall_with_distance():
    learner, labels = fit(MinCEntropy(clusters=4), DATA)
    moved = [tables.with_numbers(DATA, DATA.table.numbers + by).table for by in (0, 2, 50)]
    own, near, far = (learner.score(rows, labels) for rows in moved)
    assert 0 <= own.min() <= own.max() <= 1
    assert own.mean() > 0.55 > near.mean() > far.mean()
    assert learner.score(DATA.table, np.full(600, NO_CLUSTER, np.int32)).max() == 0


def test_parts_that_are_scanned_apart_add_up_to_one_scan():
    """As on Dask, where a later part may start from a checkpoint with the earlier ones in it."""
    method, data = MinCEntropy(clusters=7), replace(DATA, seed=3)
    whole, expected = fit(method, data, max_scans=2)
    learner, labels = method._start(data), np.full(600, UNPLACED, np.int32)
    for _ in range(2):
        learner.proposer()  # fixes the scan's table
        for start in range(0, 600, 200):
            worker = restored(method, learner, data.layout)
            rows, own = data.table.slice(start, start + 200), labels[start : start + 200]
            before, tallies = own.copy(), worker.tallies()
            worker.assign(rows, own)
            learner.take_in(worker.tallies() - tallies)
            for slots, by in ((before, -1), (own, 1)):
                (part := Features(data.layout.items, 7)).add(rows, slots)
                learner.features.change(part, np.arange(7, dtype=np.int32), by)
        learner.end_scan()
    assert labels.tolist() == expected.tolist()
    assert learner.tallies().tolist() == whole.tallies().tolist()
