from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bench import datasets
from streamclust._ext.features import Features
from streamclust._ext.seeds import nearest_seed
from streamclust._ext.subcad import Mover
from streamclust.errors import InputError, MemoryBudgetError
from streamclust.methods.base import NO_CLUSTER, UNPLACED
from streamclust.methods.shared import steps
from streamclust.methods.shared.subspace import subspaces
from streamclust.methods.subcad import Subcad
from streamclust.methods.subcad.starts import most_dissimilar, sample_size
from tests.methods.driver import fit, rows_of, wide
from tests.methods.lifecycle import accuracy, assert_counts_match, refresh, restored
from tests.reference import subcad as reference

tables = arrays(
    np.int32,
    st.tuples(st.integers(2, 12), st.integers(1, 4)),
    elements=st.integers(-1, 2),
    fill=st.nothing(),
)


def planted(rows, seed=0, part=0):
    table = datasets.planted_subspaces(rows, seed=seed, part=part)
    cells = np.column_stack([column.chunk(0).indices for column in table.columns[:50]])
    return cells.astype(np.int32), table["segment"].to_numpy()


def mover_for(data, labels, slots, copies=1, listed=False):
    # So many items in so little memory are kept in lists.
    items, memory = (4000, 1 << 20) if listed else (data.layout.items, 1 << 30)
    features = Features(items, slots, memory)
    features.add(data.table, labels)
    clusters, codes, counts = features.entries()
    features = Features.from_entries(
        items, features.n * copies, clusters, codes, counts * copies, memory
    )
    assert features.all_dense != listed
    column_of = np.zeros(items, dtype=np.int32)
    column_of[: data.layout.items] = data.layout.column_of
    return Mover(features, column_of, len(data.layout.columns))


@given(tables, st.data(), st.booleans())
def test_moves_match_the_reference(kernel_path, cells, draw, listed):
    data, rows = wide(cells), list(map(tuple, cells.tolist()))
    labels = draw.draw(arrays(np.int32, len(rows), elements=st.sampled_from([0, 1, 5, UNPLACED])))
    labels[data.table.lengths == 0] = UNPLACED
    if (labels < 0).all():
        return
    mover = mover_for(data, labels, 6, listed=listed)
    for _ in range(2):
        before = labels.copy()
        assert mover.move(data.table, labels) == np.count_nonzero(before != labels)
        assert labels.tolist() == reference.scan(rows, before.tolist())
    clusters = [cells[labels == c].tolist() for c in set(labels) - {NO_CLUSTER}]
    cost = sum(reference.cost(each, reference.subspace(each)) for each in clusters)
    assert mover.cost() == pytest.approx(float(cost))
    assert mover.predict(data.table).tolist() == [
        min(
            (reference.joining(cells[labels == c].tolist(), row), c)
            for c in set(labels) - {NO_CLUSTER}
        )[1]
        if max(row) >= 0
        else NO_CLUSTER
        for row in rows
    ]


@given(tables, st.integers(1, 5), st.sampled_from([1, steps.WORK]))
def test_seeds_match_the_reference(cells, k, work):
    rows, k = cells.tolist(), min(k, len(cells))
    with patch.object(steps, "WORK", work):
        chosen = steps.at_once(most_dissimilar(cells, k))
    assert chosen.tolist() == reference.most_dissimilar(rows, k)
    seeds = cells[chosen]
    assert len(np.unique(seeds, axis=0)) == min(k, len(np.unique(cells, axis=0)))
    assert nearest_seed(cells, seeds).tolist() == [
        reference.nearest_seed(row, seeds.tolist()) for row in rows
    ]


def test_misplaced_rows_go_home_among_ten_billion():
    cells, truth = planted(1000)
    data, labels = wide(cells), truth.copy()
    labels[:50] = (labels[:50] + 1) % 5
    mover = mover_for(data, labels, 5, copies=10**7)
    assert mover.move(data.table, labels) >= 50
    assert (labels == truth).mean() >= 0.995


def test_one_start_is_the_published_method():
    cells = np.random.default_rng(0).integers(3, size=(30, 4))
    data, rows = wide(cells), list(map(tuple, cells.tolist()))
    method = Subcad(clusters=3, starts=1)
    seeds = (method._start(data).state().arrays["seeds"] % 3).tolist()
    expected = [reference.nearest_seed(row, seeds) for row in rows]
    while (moved := reference.scan(rows, expected)) != expected:
        expected = moved
    assert fit(method, data)[1].tolist() == expected


def test_sample_meets_the_chernoff_bound():
    assert sample_size(5) == 3828  # 76.55 rows a cluster, with room for one a tenth as large
    assert sample_size(1000) == 76_554


@pytest.mark.parametrize("seed", range(3))
def test_finds_planted_subspaces_in_sorted_rows(seed):
    cells, truth = planted(20_000, seed)
    order = np.argsort(truth)
    data = wide(cells[order])
    learner, labels = fit(Subcad(clusters=5, seed=seed), data)
    assert accuracy(labels, truth[order]) >= 0.99
    planted_columns = np.sort(datasets.subspace_design(seed)[0]).tolist()
    assert sorted(subspaces(learner.features, data.layout)) == sorted(planted_columns)
    assert (learner.predict(data.table) == labels).mean() >= 0.99
    assert learner.warnings() == []


@pytest.mark.parametrize("seed", range(5))
def test_soybean(public_data, seed):
    text = np.loadtxt(public_data / "soybean-small.data", dtype=str, delimiter=",")
    cells = np.column_stack([np.unique(column, return_inverse=True)[1] for column in text.T])
    learner, labels = fit(Subcad(clusters=4, seed=seed), wide(cells[:, :-1]))
    assert accuracy(labels, cells[:, -1]) >= 0.93
    assert len(learner.details()["constant_columns"]) == 14


def test_auto_chooses_the_number_of_clusters():
    cells, truth = planted(2000)
    learner, labels = fit(Subcad(max_clusters=12), wide(cells))
    assert learner.details()["clusters"] == 5
    assert len(learner.details()["k_scores"]) >= 5
    assert accuracy(labels, truth) >= 0.99


def test_auto_says_when_there_is_no_structure():
    cells = np.random.default_rng(0).integers(4, size=(500, 10))
    learner, labels = fit(Subcad(max_clusters=12), wide(cells))
    assert not labels.any()
    assert "no cluster structure" in learner.warnings()[0]


@pytest.mark.parametrize("starts", [1, 6])
def test_restoring_between_blocks_changes_nothing(starts):
    cells, _ = planted(1500)
    cells[np.random.default_rng(0).random(cells.shape) < 0.2] = -1
    method, data = Subcad(clusters=7, starts=starts), wide(cells, threads=2)
    learner, labels = method._start(data), np.full(1500, UNPLACED, dtype=np.int32)
    for _ in range(3):
        for start in range(0, 1500, 97):
            learner.assign(data.table.slice(start, start + 97), labels[start : start + 97])
            learner = restored(method, learner, data.layout)
        learner.end_scan()
    assert np.array_equal(labels, fit(method, wide(cells), max_scans=3)[1])
    assert_counts_match(learner, data.table, labels)


@pytest.mark.parametrize(
    ("cells", "k", "sizes", "warning"),
    [
        ([[0, 1]] * 9, 3, [9], "too few distinct rows"),
        ([[0, 1]], 2, [1], "too few distinct rows"),
        ([[0, 1], [1, 0], [1, 1]] * 4, 50, [4, 4, 4], "the sample has 3"),
        ([[0], [1], [1], [2], [2], [2]], 3, [1, 2, 3], None),
        ([[0, 0], [0, 1], [1, 0], [1, 1]], 4, [1, 1, 1, 1], "single row"),
        ([[0, 0, 0]] * 99 + [[1, 1, 1]], 2, [1, 99], "99.0% of the rows"),
        ([[0, 1], [1, 0]], 1, [2], None),
    ],
)
def test_odd_tables(cells, k, sizes, warning):
    learner, _ = fit(Subcad(clusters=k), wide(cells))
    assert sorted(learner.features.n) == sizes
    assert [warning in each for each in learner.warnings()] == [True] * bool(warning)


def test_warns_of_clusters_that_are_one_column():
    cells = np.random.default_rng(0).integers(2, size=(2000, 8))
    assert "just one column" in fit(Subcad(clusters=2), wide(cells))[0].warnings()[0]


@given(tables, st.integers(1, 12), st.integers(1, 3))
def test_no_cluster_is_empty_and_only_empty_rows_have_none(cells, k, starts):
    filled = cells.max(axis=1) >= 0
    if filled.any():
        learner, labels = fit(Subcad(clusters=k, starts=starts), wide(cells))
        assert np.array_equal(labels >= 0, filled)
        assert len(set(labels[filled])) == min(k, len(np.unique(cells[filled], axis=0)))
        assert learner.features.n.sum() == filled.sum()


def test_an_unseen_value_is_not_a_missing_one():
    data = wide([[0, -1, -1]] * 10 + [[1, 0, 0]] * 10)
    mover = mover_for(data, np.repeat(np.int32([0, 1]), 10), 2)
    assert mover.predict(rows_of([[1], [1], []], unknown=[0, 2, 3])).tolist() == [0, 1, -1]


def test_a_column_of_unique_values_fits_a_small_budget():
    cells, truth = planted(20_000)
    data = wide(np.column_stack([cells, np.arange(20_000)]), memory=4 << 20)
    learner, labels = fit(Subcad(clusters=5, starts=4), data)
    assert not learner.features.all_dense
    assert accuracy(labels, truth) >= 0.99


def test_subspaces_beyond_the_budget_are_refused():
    with pytest.raises(MemoryBudgetError, match="`memory`"):
        Mover(Features(1, 1000, 1 << 20), np.zeros(1, dtype=np.int32), 1000)


@pytest.mark.parametrize("strays", [0, 8])
def test_refresh_keeps_slots_and_retires_a_vanished_cluster(strays):
    method, (cells, truth) = Subcad(clusters=5), planted(5000)
    learner, labels = fit(method, wide(cells))
    kept = labels != 2
    cells[np.flatnonzero(~kept)[:strays]] = np.random.default_rng(0).integers(6, size=(strays, 50))
    kept[np.flatnonzero(~kept)[:strays]] = True
    added, added_truth = planted(200, part=1)
    added = added[added_truth != np.bincount(truth[~kept]).argmax()]
    data = wide(5 - np.vstack([cells[kept], added]))  # every item gets another code
    old_code = np.arange(300).reshape(50, 6)[:, ::-1].ravel()
    before = np.concatenate([labels[kept], np.full(len(added), UNPLACED, dtype=np.int32)])
    fresh, after = refresh(method, learner, data, old_code, before)
    assert (after[: kept.sum()] == labels[kept]).mean() >= 0.99
    assert (fresh.predict(data.table) == after).mean() >= 0.99
    assert fresh.features.n[2] == 0
    assert "Only 4 of the 5" in fresh.warnings()[0]
    assert_counts_match(fresh, data.table, after)


def test_refresh_on_wholly_new_values_makes_new_clusters():
    method, (cells, truth) = Subcad(clusters=5), planted(1000)
    data = wide(cells)
    learner, _ = fit(method, data)
    fresh, labels = refresh(method, learner, data, [-1] * 300, np.full(1000, UNPLACED, np.int32))
    assert fresh.identities().tolist() == [5, 6, 7, 8, 9]
    assert accuracy(labels, truth) >= 0.99


def test_appended_rows_may_bring_new_values():
    method, (cells, _) = Subcad(clusters=5), planted(2000)
    learner, labels = fit(method, wide(cells))
    cells[:100, -1] = 6
    grown = wide(cells)
    learner, appended = restored(method, learner, grown.layout), np.full(100, UNPLACED, np.int32)
    assert learner.assign(grown.table.slice(0, 100), appended) == 100
    assert (appended == labels[:100]).mean() >= 0.99
    assert learner.features.n.sum() == 2100


@pytest.mark.parametrize(
    "settings",
    [{"clusters": 0}, {"clusters": "many"}, {"starts": 0}, {"clusters": 9, "max_clusters": 8}],
)
def test_bad_settings_name_their_keyword(settings):
    with pytest.raises(InputError, match=f"`{next(iter(settings))}"):
        Subcad(**settings)


def test_baskets_are_refused():
    with pytest.raises(InputError, match="clope, entropy or forward"):
        Subcad()._check_shape(wide=False)
