import json
import re
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock, call

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from streamclust._ext import cpu
from streamclust.errors import InputError
from streamclust.methods.base import NO_CLUSTER, UNPLACED, RowLayout
from streamclust.methods.entropy import MinCEntropy
from streamclust.methods.shared.choice import choose_clusters
from streamclust.methods.shared.sample import draw
from tests.methods.driver import MemoryDataset, baskets, fit, rows_of, wide
from tests.methods.entropy import tables
from tests.methods.lifecycle import assert_counts_match, restored
from tests.reference import entropy as reference

OBJECTIVES = ["shannon", "quadratic"]


@pytest.mark.parametrize(("segments", "noise"), [(5, 0.05), (20, 0.2), (50, 0.2)])
def test_no_settings_find_sorted_segments(segments, noise):
    data, truth = tables.planted(
        200 * segments + 3000, segments=segments, noise=noise, vocabulary=5000
    )
    order = np.argsort(truth)
    learner, labels = fit(MinCEntropy(), tables.part(data, order))
    assert ari(truth[order], labels) > 0.97
    details = learner.details()
    assert details["clusters"] == segments
    assert {1, segments - 1, segments} < {score["clusters"] for score in details["k_scores"]}
    assert details["natural"]
    assert learner.warnings() == []


@pytest.mark.parametrize("clusters", [5, "auto"])
def test_a_segment_of_one_percent_is_found(clusters):
    data, truth = tables.planted(40_000, noise=0.2, shares=[0.01, *[0.2475] * 4], vocabulary=5000)
    learner, labels = fit(MinCEntropy(clusters=clusters, max_clusters=20), data)
    home = labels == np.bincount(labels[truth == 0]).argmax()
    assert learner.details()["clusters"] == 5
    assert ari(truth == 0, home) > 0.95


@pytest.mark.parametrize("clusters", [4, "auto"])
def test_a_huge_segment_does_not_spill_into_small_ones(clusters):
    data, truth = tables.planted(
        15_000, segments=4, noise=0.3, shares=[0.94, 0.02, 0.02, 0.02], vocabulary=1000
    )
    assert ari(truth, fit(MinCEntropy(clusters=clusters, max_clusters=20), data)[1]) > 0.98


def test_overlapping_segments_are_counted_right():
    rng = np.random.default_rng(0)
    truth, shape = rng.integers(3, size=12_000), (12_000, 12)
    cells = np.where(rng.random(shape) < 0.3, truth[:, None], rng.integers(6, size=shape))
    learner, labels = fit(MinCEntropy(), wide(cells))
    assert learner.details()["clusters"] == 3
    known = np.argmax([(cells == value).sum(axis=1) for value in range(3)], axis=0)
    assert ari(truth, labels) > ari(truth, known) - 0.02


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("clusters", [5, "auto"])
def test_planted_subspaces(objective, clusters):
    data, truth = tables.subspaces(4000)
    _, labels = fit(MinCEntropy(clusters=clusters, objective=objective, max_clusters=20), data)
    assert ari(truth, labels) > 0.98


@pytest.mark.parametrize("rows", [30, 300, 4000])
@pytest.mark.parametrize("shape", ["wide", "holes", "popular items"])
def test_no_structure_gives_one_cluster_and_says_so(rows, shape):
    rng = np.random.default_rng(rows)
    if shape == "popular items":
        data = baskets([rng.zipf(1.5, n).clip(max=500).tolist() for n in rng.integers(1, 12, rows)])
    else:
        data = wide(rng.integers(-(shape == "holes"), 4, size=(rows, 10)))
    learner, labels = fit(MinCEntropy(max_clusters=20), data)
    assert labels.max() == 0
    assert "no structure" in learner.warnings()[0]


@pytest.mark.parametrize(("apart", "clusters"), [(0, 1), (1000, 2)])
def test_length_alone_is_no_structure(apart, clusters):
    rng, chances = np.random.default_rng(0), 1 / np.arange(1, 1001)
    lengths = np.ceil(rng.lognormal(3, 1, 8000)).astype(int)
    items = rng.choice(1000, lengths.sum(), p=chances / chances.sum())
    items += apart * np.repeat(lengths > 30, lengths)
    data = baskets([row.tolist() for row in np.split(items, np.cumsum(lengths)[:-1])])
    k, scores = choose_clusters(data, seed=0, most=2)
    assert scores[1]["score"] > 0.02
    assert k == clusters


def test_rows_along_a_continuum_get_few_clusters_and_are_told_of_more():
    rng = np.random.default_rng(0)
    items = 1000 * rng.random((3000, 1)) + 15 * rng.normal(size=(3000, 8))
    data = baskets((items.astype(int) % 1000).tolist())
    found = [fit(MinCEntropy(seed=seed), replace(data, seed=seed))[0] for seed in range(2)]
    first, second = (learner.details()["clusters"] for learner in found)
    assert max(first, second) <= min(12, first + 2, second + 2)
    assert re.search(r"no natural number; \d+ would explain \d+% more", found[0].summary())
    assert 1 < fit(MinCEntropy(), tables.part(data, np.arange(150)))[0].details()["clusters"] <= 4


@pytest.mark.parametrize("clusters", [3, "auto"])
@pytest.mark.parametrize("vocabulary", [250, 5000])
def test_a_few_huge_baskets_take_no_cluster(clusters, vocabulary):
    rng, truth = np.random.default_rng(0), np.arange(60) % 3
    sets = [6 * group + rng.choice(6, rng.integers(2, 5), replace=False) for group in truth]
    sets += [18 + rng.choice(vocabulary, 200, replace=False) for _ in range(3)]
    _, labels = fit(MinCEntropy(clusters=clusters), baskets([row.tolist() for row in sets]))
    assert (ari(truth, labels[:60]), labels.max()) == (1, 2)


@pytest.mark.parametrize("shape", ["wide", "numbers", "unique items"])
def test_noise_is_split_as_asked_and_the_scans_come_to_rest(shape):
    rng = np.random.default_rng(0)
    data = {
        "wide": wide(rng.integers(4, size=(300, 6))),
        "numbers": tables.numeric(rng.normal(size=(300, 3))),
        "unique items": baskets([[i] for i in range(300)]),
    }[shape]
    learner, labels = fit(MinCEntropy(clusters=7), data, max_scans=100)
    assert len(set(labels)) == 7
    assert learner.assign(data.table, labels) == 0


def test_auto_says_when_it_reaches_its_limit():
    data, _ = tables.planted(600)
    learner, labels = fit(MinCEntropy(max_clusters=3), data)
    assert len(set(labels)) == 3
    assert "limit of 3" in learner.warnings()[0]
    assert choose_clusters(data, seed=0, most=12)[0] == 5


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    ("sets", "clusters", "expected"),
    [
        ([[0]], "auto", [0]),
        ([[0]], 3, [0]),
        ([[0, 1]] * 50, "auto", [0] * 50),
        ([[0, 1]] * 50, 4, [0] * 50),
        ([[0], [1], [2]] * 20, 7, [0, 1, 2] * 20),
        ([[0, 1, 2], [3, 4, 5]] * 20, "auto", [0, 1] * 20),
        ([[0, 1]] * 500 + [[0, 2]], 2, [0] * 500 + [1]),
        ([[i] for i in range(40)], "auto", [0] * 40),
    ],
)
def test_degenerate_tables(objective, sets, clusters, expected):
    learner, labels = fit(MinCEntropy(clusters=clusters, objective=objective), baskets([*sets, []]))
    assert labels[-1] == NO_CLUSTER
    assert ari(expected, labels[:-1]) == 1
    if clusters != "auto":
        assert bool(learner.warnings()) == (len(set(expected)) < clusters)


def test_a_table_with_no_item_is_refused():
    with pytest.raises(InputError, match="No row has a value"):
        fit(MinCEntropy(), baskets([[], []]))


def test_a_row_that_shares_nothing_with_the_sample_is_placed():
    data, _ = tables.planted(300)
    learner = MinCEntropy(clusters=5)._start(replace(data, layout=RowLayout(601)))
    labels = np.array([UNPLACED], dtype=np.int32)
    learner.assign(rows_of([[600]]), labels)
    assert labels[0] >= 0


def test_a_million_items_fit_a_small_budget():
    data, truth = tables.planted(3000, segments=40, noise=0.2, vocabulary=1_000_000)
    data = replace(data, layout=replace(data.layout, memory=32 << 20))
    assert ari(truth, fit(MinCEntropy(clusters=40, starts=2), data)[1]) > 0.97


def test_the_quadratic_result_is_a_local_optimum_of_the_published_objective():
    sets = [set(row) for row in np.random.default_rng(0).integers(25, size=(40, 5)).tolist()]
    learner, labels = fit(MinCEntropy(clusters=4, objective="quadratic"), baskets(sets))

    def objective(labels):
        return reference.quadratic(reference.overlap(sets), labels)

    assert reference.scan(objective, labels.tolist()) == labels.tolist()
    assert learner.objective() == pytest.approx(objective(labels.tolist()))


def variant(name):
    """A method and data on which rows go on moving after the first scan."""
    rng = np.random.default_rng(0)
    if name == "gaussian":
        data, settings = (
            tables.numeric(rng.normal(size=(900, 3))),
            {"kernel": name, "landmarks": 20},
        )
    elif name == "numbers":
        data = tables.with_numbers(tables.planted(900, noise=0.8)[0], rng.lognormal(size=(900, 3)))
        settings = {}
    else:
        data, settings = tables.planted(900, noise=0.8)[0], {"objective": name}
    if name in ("gaussian", "unlike"):
        data = tables.with_given(data, rng.integers(-1, 3, size=900))
        settings |= {"unlike": "g0", "objective": None}
    return MinCEntropy(clusters=6, starts=3, **settings), data


class Sampled(MemoryDataset):
    """Gives a sample smaller than the table."""

    def sample(self, size):
        return super().sample(min(size, 200))


@pytest.mark.parametrize("name", [*OBJECTIVES, "numbers", "unlike", "gaussian"])
def test_blocks_checkpoints_threads_and_paths_change_nothing(name, monkeypatch):
    method, data = variant(name)
    whole, expected = fit(method, Sampled(data.table, data.layout), max_scans=7)
    monkeypatch.setenv("STREAMCLUST_KERNEL", cpu.paths()[0])
    # So little memory keeps the counts in lists.
    layout = replace(data.layout, memory=500_000)
    learner = method._start(Sampled(data.table, replace(data.layout, threads=2)))
    labels, moved = np.full(data.rows, UNPLACED, dtype=np.int32), []
    while len(moved) < 7 and 0 not in moved:
        moved.append(0)
        for start in range(0, data.rows, 217):
            learner = restored(method, learner, layout)
            moved[-1] += learner.assign(data.table.slice(start, start + 217), labels[start:][:217])
        learner.end_scan()
    assert moved[1] > 0
    assert labels.tolist() == expected.tolist()
    assert (learner.objective(), learner.details()) == (whole.objective(), whole.details())
    assert_counts_match(learner, data.table, labels)


@pytest.mark.parametrize(
    ("missing", "sizes"), [(0, [10_000]), (2, [10_000]), (90, [10_000, 40_000])]
)
def test_the_sample_is_sized_from_its_own_rows(missing, sizes):
    table = wide(np.tile(np.where(np.arange(100) < missing, -1, 0), (10_001, 1)))
    data = Mock(wraps=table, layout=table.layout)
    draw(data, None)
    assert data.method_calls == [call.sample(size) for size in sizes]


def test_settings_are_json_and_rebuild_the_method():
    method = MinCEntropy(unlike=Path("jobs/a"), clusters=np.int64(3))
    settings = json.loads(json.dumps(method._settings()))
    assert (settings.pop("method"), settings["unlike"]) == ("entropy", ["jobs/a"])
    assert MinCEntropy(**settings) == method == MinCEntropy(unlike=["jobs/a"] * 2, clusters=3)
    assert (method.objective, MinCEntropy().objective) == ("quadratic", "shannon")


@pytest.mark.parametrize(
    ("settings", "flag"),
    [
        ({"clusters": 0}, "--clusters"),
        ({"clusters": "many"}, "--clusters"),
        ({"clusters": 9, "max_clusters": 8}, "--max-clusters"),
        ({"starts": 0}, "--starts"),
        ({"objective": "renyi"}, "--objective"),
        ({"objective": "shannon", "unlike": "a"}, "--unlike"),
        ({"objective": "shannon", "kernel": "gaussian"}, "--kernel"),
        ({"unlike": 3}, "--unlike"),
        ({"unlike": ""}, "--unlike"),
        ({"unlike": "a", "quality_weight": 0}, "--quality-weight"),
        ({"unlike": "a", "quality_weight": float("nan")}, "--quality-weight"),
        ({"quality_weight": 3}, "without --unlike"),
        ({"kernel": "linear"}, "--kernel"),
        ({"landmarks": 50}, "without --kernel"),
        ({"kernel": "gaussian", "landmarks": 10**6}, "--landmarks"),
    ],
)
def test_bad_settings_name_their_keyword(settings, flag):
    with pytest.raises(InputError, match=flag.replace("--", "`").replace("-", "_")):
        MinCEntropy(**settings)
