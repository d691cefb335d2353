from dataclasses import dataclass, field

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench import datasets
from bench.forward_design import (
    BETWEEN,
    ISOLATED,
    SIX_GROUPS,
    THREE_GROUPS,
    as_table,
    design,
    placed,
)
from streamclust import cluster
from streamclust.errors import InputError, MemoryBudgetError
from streamclust.methods.base import NO_CLUSTER, UNPLACED
from streamclust.methods.forward import ForwardSearch, plot_data
from tests.methods.driver import MemoryDataset, baskets, fit, wide
from tests.methods.lifecycle import accuracy, assert_counts_match, refresh, restored

QUICK = ForwardSearch(starts=100, sample_size=600)


@pytest.mark.parametrize(
    ("sizes", "settings", "weights", "median", "least"),
    [
        (THREE_GROUPS, {}, "equal", 240, 234),
        (THREE_GROUPS, {}, "inverse-variance", 240, 234),
        (THREE_GROUPS, {"noise": 0.2}, "equal", 240, 234),
        (THREE_GROUPS, {"values": 4}, "equal", 240, 234),
        (SIX_GROUPS, {}, "equal", 239, 234),
        (SIX_GROUPS, {"noise": 0.2}, "equal", 221.5, 210),
        ((240,), {"between": 0, "isolated": 0}, "equal", 240, 234),
    ],
)
def test_the_papers_design(sizes, settings, weights, median, least):
    """The table of accuracy in docs/forward-search.md, which has no failed seed."""
    rows = []
    for seed in range(20 if weights == "equal" else 5):
        cells, classes = design(sizes, seed=seed, **settings)
        labels = cluster(as_table(cells), ForwardSearch(seed=seed, weights=weights)).labels
        rows.append(placed(labels, classes))
        assert len(set(labels[labels >= 0])) == len(sizes), seed
        assert (labels[classes == ISOLATED] == NO_CLUSTER).all(), seed
        assert rows[-1] >= least, seed
    assert np.median(rows) >= median


@pytest.mark.parametrize(
    ("sizes", "settings", "least"),
    [
        ((100, 80, 60), {"values": 4}, 0.97),
        ((100, 80, 60), {"noise": 0.2}, 0.97),
        ((100, 80, 60), {"noise": 0.003}, 1),
        ((100, 80, 60), {"noise": 0}, 1),
        ((570, 25), {}, 0.99),
        ((60,) * 9, {"columns": 54}, 0.97),
        (SIX_GROUPS, {"noise": 0.2}, 0.85),
        ((10_000, 8_000, 6_000), {}, 0.99),
    ],
)
def test_other_designs(sizes, settings, least):
    cells, classes = design(sizes, **settings)
    learner, labels = fit(QUICK, wide(cells))
    assert learner.details()["groups"] == len(sizes)
    assert placed(labels, classes) >= least * sum(sizes)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [None, (500, 3), (60, 30), (300, 12)])
def test_no_structure_gives_one_group(shape, seed):
    cells = design((240,), between=0, isolated=0, seed=seed)[0]
    if shape:
        cells = np.random.default_rng(seed).integers(2, size=shape)
    learner, labels = fit(QUICK, wide(cells))
    assert learner.details()["groups"] == 1
    assert (labels == 0).mean() >= 0.99
    assert "no separate groups" in learner.warnings()[0]


@pytest.mark.parametrize("sizes", [(500,), (200, 160, 140)])
def test_scattered_rows_do_not_hide_each_other(sizes):
    cells, classes = design(sizes, between=0, isolated=0)
    scattered = np.random.default_rng(1).integers(2, size=(80, 30))
    learner, labels = fit(QUICK, wide(np.vstack([cells, scattered])))
    assert learner.details()["groups"] == len(sizes)
    assert placed(labels[:500], classes) >= 495
    assert (labels[500:] == NO_CLUSTER).mean() >= 0.7


def test_baskets_of_all_lengths():
    table = datasets.planted_baskets(3000, segments=8, noise=0.2)
    learner, labels = fit(QUICK, baskets(table["items"].to_pylist()))
    assert learner.details()["groups"] == 8
    assert placed(labels, table["segment"].to_numpy()) >= 0.98 * 3000


def test_mushroom_groups_are_pure(public_data):
    columns = [column.to_numpy() for column in datasets.mushrooms(public_data).columns]
    cells = np.column_stack([np.unique(column, return_inverse=True)[1] for column in columns])
    learner, labels = fit(ForwardSearch(starts=200), wide(cells[:, 1:]))
    assert 10 <= learner.details()["groups"] <= 30  # the table holds 23 species
    assert accuracy(labels, cells[:, 0]) >= 0.95


def test_scores_tell_outliers_and_borderline_rows():
    cells, classes = design(noise=0.15)
    cells[np.flatnonzero(classes == 0)[0]] = -1
    data = wide(cells)
    learner, labels = fit(QUICK, data)
    scores, details = learner.score(data.table, labels), learner.details()
    borderline = (scores > 0) & (scores < 0.5)
    assert np.array_equal(learner.predict(data.table), labels)
    assert np.array_equal(scores == 0, labels == NO_CLUSTER)
    assert scores.max() == 1
    assert details["outliers"] == np.count_nonzero(labels == NO_CLUSTER) - 1  # the empty row
    assert details["borderline"] == np.count_nonzero(borderline)
    assert borderline[classes == BETWEEN].mean() >= 0.5
    assert borderline[classes >= 0].mean() < 0.03


def test_plots_show_the_peaks():
    data = wide(design(between=0, isolated=0)[0])
    learner, _ = fit(QUICK, data)
    plots = plot_data(restored(QUICK, learner, data.layout))
    assert [peak["size"] for peak in learner.details()["peaks"]] == [100, 80, 60]
    assert plots.minimum.shape == plots.searches.shape
    assert (plots.searches.sum(axis=0) == 100).all()
    for slot, view in enumerate(plots.viewpoints):
        at, own = view.sizes.tolist().index(view.peak), plots.slots == slot
        assert (view.slot, view.peak) == (slot, own.sum())
        assert np.array_equal(view.inside.sum(axis=1), view.sizes)
        assert np.array_equal(view.inside[at], own)
        height = view.distances[at, ~own].min()
        assert height > view.distances[at, own].max()
        assert height in plots.minimum[:, plots.sizes.tolist().index(view.peak)]
        # The group's own ten columns, with the value 1.
        assert sorted(view.items[:10]) == list(range(20 * slot + 1, 20 * slot + 20, 2))
        assert view.proportions[at, :10] == pytest.approx(0.9, abs=0.12)


class PausedError(Exception):
    pass


@dataclass
class PausingDataset(MemoryDataset):
    """Pauses after every third step that it has to compute."""

    done: dict = field(default_factory=dict)

    def step(self, name, compute):
        if name not in self.done:
            self.done[name] = compute()
            if len(self.done) % 3 == 0:
                raise PausedError
        return self.done[name].copy()


def test_pauses_threads_and_blocks_change_nothing():
    cells = design(SIX_GROUPS, noise=0.2)[0]
    expected, expected_labels = fit(QUICK, wide(cells))
    data, learner = PausingDataset(**vars(wide(cells, threads=3))), None
    while learner is None:
        try:
            learner = QUICK._start(data)
        except PausedError:
            continue
    labels = np.full(data.rows, UNPLACED, dtype=np.int32)
    for start in range(0, data.rows, 37):
        learner.assign(data.table.slice(start, start + 37), labels[start : start + 37])
        learner = restored(QUICK, learner, data.layout)
    assert learner.end_scan()
    assert len(data.done) > 9
    assert np.array_equal(labels, expected_labels)
    assert learner.details() == expected.details()
    for name, array in expected.state().arrays.items():
        assert np.array_equal(array, learner.state().arrays[name]), name


@pytest.mark.parametrize("weights", ["equal", "inverse-variance"])
def test_refresh_keeps_retires_and_adds_groups(weights):
    method = ForwardSearch(starts=100, sample_size=600, weights=weights)
    cells, classes = design((500, 400, 300, 200), columns=40, between=0, isolated=0)
    learner, first = fit(method, wide(cells[classes < 3]))
    old = np.full(len(cells), UNPLACED, dtype=np.int32)
    old[classes < 3] = first
    kept = old != 1
    data, old_code = wide(1 - cells[kept]), np.arange(80) ^ 1  # every item gets another code
    fresh, labels = refresh(method, learner, data, old_code, old[kept])
    unchanged = old[kept] >= 0
    assert np.array_equal(labels[unchanged], old[kept][unchanged])
    assert (labels[classes[kept] == 3] == 3).mean() >= 0.98
    assert fresh.details()["groups"] == 3
    assert fresh.details()["outliers"] == np.count_nonzero(labels == NO_CLUSTER)
    assert np.array_equal(fresh.predict(data.table), labels)
    assert 1 not in fresh.predict(wide(1 - cells).table)
    assert_counts_match(fresh, data.table, labels)


def test_appended_rows_may_bring_new_values():
    cells = design()[0]
    learner, labels = fit(QUICK, wide(cells))
    cells[:50, -1] = 2
    grown, appended = wide(cells), np.full(50, UNPLACED, dtype=np.int32)
    assert restored(QUICK, learner, grown.layout).assign(grown.table.slice(0, 50), appended) == 50
    assert (appended == labels[:50]).mean() >= 0.95


@given(
    st.lists(st.sets(st.integers(0, 5)), min_size=1, max_size=25).filter(any),
    st.sampled_from([1, 6]),
    st.sampled_from(["equal", "inverse-variance"]),
)
def test_any_small_table_gets_groups(sets, copies, weights):
    data = baskets(sets * copies)
    learner, labels = fit(ForwardSearch(starts=10, weights=weights), data)
    assert learner.features.n.min() > 0
    assert (labels[data.table.lengths == 0] == NO_CLUSTER).all()
    assert np.isfinite(learner.score(data.table, labels)).all()
    assert len(plot_data(learner).viewpoints) == learner.features.slots
    assert_counts_match(learner, data.table, labels)


@pytest.mark.parametrize(
    "settings", [{"starts": 0}, {"weights": "idf"}, {"sample_size": 3}, {"sample_size": 10**6}]
)
def test_bad_settings_name_their_keyword(settings):
    with pytest.raises(InputError, match=f"`{next(iter(settings))}"):
        ForwardSearch(**settings)


def test_a_sample_beyond_the_budget_is_refused():
    with pytest.raises(MemoryBudgetError, match="`sample_size`"):
        fit(QUICK, wide(design()[0], memory=100_000))
