import math
from collections import Counter
from functools import partial
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import adjusted_mutual_info_score, mutual_info_score

from streamclust._ext import cpu, mixture, shannon
from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.methods.base import NO_CLUSTER, UNPLACED
from streamclust.methods.entropy.published.gaussian import Embedding
from streamclust.methods.shared.likelihood import best_blend, item_scores
from streamclust.methods.shared.partition import Criterion
from streamclust.methods.shared.steps import at_once
from streamclust.methods.shared.unlike import adjusted_mutual_information
from tests.methods.driver import rows_of
from tests.methods.entropy.tables import numeric
from tests.methods.lifecycle import assert_counts_match
from tests.reference import entropy as reference

# Slots on both sides of the vector widths, with empty ones between.
SLOTS = [0, 1, 7, 8, 20, 33, 34, 35, 36, 40]


@st.composite
def cases(draw):
    """Rows, a start in which some are placed, and features that are dense or lists."""
    sets = draw(st.lists(st.sets(st.integers(0, 9), max_size=6), min_size=1, max_size=20))
    sets[0].add(0)
    slots = st.sampled_from([*SLOTS[: draw(st.integers(1, 10))], UNPLACED])
    labels = [0, *(draw(slots) if row else UNPLACED for row in sets[1:])]
    return sets, labels, Features(draw(st.sampled_from([10, 5_000])), 41, 1 << 20)


def two_scans(partition, rows, start, objective, **rule):
    labels = np.array(start, dtype=np.int32)
    partition.add(rows, labels)
    for _ in range(2):
        before = labels.tolist()
        moved = partition.assign(rows, labels)
        assert labels.tolist() == reference.scan(objective, before, **rule)
        assert moved == np.count_nonzero(labels != before)
    assert_counts_match(partition, rows, labels)
    return labels.tolist()


def empties(sets):
    return {i for i, row in enumerate(sets) if not row}


@pytest.mark.usefixtures("kernel_path")
@given(cases(), st.sampled_from([0, 0.3]), st.booleans())
def test_shannon_moves_match_the_reference(case, inertia, sizes):
    sets, start, features = case
    partition, rows = (
        Criterion(True, inertia=inertia, sizes=sizes).partition(features),
        rows_of(sets),
    )
    objective = partial(reference.shannon, sets, sizes=sizes)
    labels = two_scans(partition, rows, start, objective, empty=empties(sets), inertia=inertia)
    nats = mutual_info_score(np.repeat(labels, rows.lengths), rows.items)
    assert partition.value() == pytest.approx(nats / math.log(2), abs=1e-9)


@pytest.mark.usefixtures("kernel_path")
@pytest.mark.parametrize("items", [300, 5_000])
def test_shannon_takes_rows_longer_than_one_batch_of_gains(items):
    rng = np.random.default_rng(0)
    sets = [set(rng.choice(300, rng.integers(1, 280)).tolist()) for _ in range(15)]
    partition = Criterion(True).partition(Features(items, 10, 1 << 20))
    start = [*range(10), *[UNPLACED] * 5]
    two_scans(partition, rows_of(sets), start, partial(reference.shannon, sets))


@pytest.mark.usefixtures("kernel_path")
@given(cases(), st.integers(0, 2), st.randoms(use_true_random=False))
def test_quadratic_moves_match_the_reference(case, unlike, random):
    sets, start, features = case
    classes = [[random.randint(-1, 2) for _ in range(unlike)] for _ in sets]
    partition = Criterion(False, classes=3 * unlike, penalty=0.75).partition(features)

    def objective(labels):
        quality = reference.quadratic(reference.overlap(sets), labels)
        return quality - 0.75 * reference.sameness(classes, labels)

    rows = rows_of(sets, given=classes)
    labels = two_scans(partition, rows, start, objective, empty=empties(sets))
    assert partition.value() == pytest.approx(objective(labels))


def test_unit_rows_are_compared_by_their_cosine():
    rng = np.random.default_rng(1)
    sets = [set(rng.choice(30, rng.integers(1, 25)).tolist()) for _ in range(25)]
    partition = Criterion(False, unit_rows=True).partition(Features(30, 3))
    labels = np.arange(25, dtype=np.int32) % 3
    partition.add(rows_of(sets), labels)

    def cosine(i, j):
        return len(sets[i] & sets[j]) / math.sqrt(len(sets[i]) * len(sets[j]))

    expected = reference.quadratic(cosine, labels.tolist())
    assert partition.value() / 1024**2 == pytest.approx(expected, rel=0.01)


@pytest.mark.usefixtures("kernel_path")
@pytest.mark.parametrize("seed", range(6))
def test_gaussian_moves_match_the_reference(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(21, 1 + 2 * seed)) + 1e6
    points[5] = points[2]
    data, classes = numeric(points), rng.integers(2, size=(21, seed % 2))
    vectors = at_once(Embedding.fit(data.table, data.layout.numbers, 21))(data.table).numbers
    criterion = Criterion(False, vectors.shape[1], classes=2 * (seed % 2), penalty=0.3)
    similarity = reference.gaussian(points.tolist())

    def objective(labels):
        return reference.quadratic(similarity, labels) - 0.3 * reference.sameness(classes, labels)

    rows = Rows(data.table.offsets, [], numbers=vectors, given=classes)
    partition = criterion.partition(Features(0, 3))
    labels = two_scans(partition, rows, [0, 1, 2, *[UNPLACED] * 18], objective)
    assert partition.value() == pytest.approx(objective(labels), abs=1e-8)


def test_nystrom_is_close_and_the_same_on_every_path_and_block(monkeypatch):
    points = np.random.default_rng(0).normal(size=(150, 3))
    data, found = numeric(points), []
    for path in cpu.paths():
        monkeypatch.setenv("STREAMCLUST_KERNEL", path)
        embed = at_once(Embedding.fit(data.table, data.layout.numbers, 60))
        found.append(embed(data.table).numbers)
        found.append(np.vstack([embed(data.table.slice(*s)).numbers for s in [(0, 7), (7, 150)]]))
    assert all(np.array_equal(found[0], other) for other in found)
    exact = np.fromfunction(np.vectorize(reference.gaussian(points)), (150, 150), dtype=int)
    assert 0 < np.abs(found[0] @ found[0].T - exact).mean() < 1e-3


@pytest.mark.parametrize("objective", [True, False], ids=["shannon", "quadratic"])
@pytest.mark.parametrize("scale", [10**5, 10**12])
def test_huge_counts_neither_overflow_nor_blur(objective, scale):
    counts = np.array([501, 499, 499, 501]) * scale // 1000
    features = Features.from_entries(2, [scale, scale], [0, 0, 1, 1], [0, 1, 0, 1], counts)
    partition, rows = Criterion(objective).partition(features), rows_of([[0], [0], [1], [1]])
    labels = np.array([0, 1, 0, 1], dtype=np.int32)
    assert partition.predict(rows).tolist() == [0, 0, 1, 1]
    assert (partition.assign(rows, labels), labels.tolist()) == (2, [0, 0, 1, 1])


def test_items_that_no_cluster_holds_do_not_draw_a_row_to_the_smallest():
    features = Features.from_entries(40, [1000, 2], [0, 1], [0, 1], [1000, 2])
    rows = rows_of([[0, *range(2, 40)], [5], []])
    assert shannon.Shannon(features).predict(rows).tolist() == [0, NO_CLUSTER, NO_CLUSTER]


@given(cases())
def test_a_merge_costs_what_the_objective_loses(case):
    sets, labels, features = case
    features.add(rows_of(sets), np.array(labels, dtype=np.int32))

    def loss(a, b):
        joined = [a if label == b else label for label in labels]
        return reference.shannon_of_sample(sets, labels) - reference.shannon_of_sample(sets, joined)

    merges = at_once(Criterion(True).partition(features).merges(1, keep_small=False))
    for into, other in merges.tolist():
        pairs = combinations({label for label in labels if label >= 0}, 2)
        assert loss(into, other) == pytest.approx(min(loss(*pair) for pair in pairs), abs=1e-9)
        labels = [into if label == other else label for label in labels]
    assert {label for label in labels if label >= 0} == {0}


def test_item_scores_are_the_best_blend_of_the_mixture():
    rng = np.random.default_rng(0)
    sets = [set((rng.choice(12, 4) + 6 * (i % 2)).tolist()) for i in range(60)]
    known, held = sets[:40], [*sets[40:], {3, 19}]
    features = Features(20, 3)
    features.add(rows_of(known), np.arange(40, dtype=np.int32) % 2 * 2)
    overall = Counter(item for row in known for item in row)

    def ratio(row, occ, blend):
        unseen = (list(occ.values()).count(1) + 1) / (occ.total() + 2)
        floor = unseen + blend * (1 - unseen)
        lifts = [occ[i] / occ.total() * overall.total() / overall[i] for i in row if overall[i]]
        return math.prod(floor + (1 - floor) * lift for lift in lifts)

    occs = [Counter(item for row in known[first::2] for item in row) for first in (0, 1)]
    blends = [
        [math.log(sum(ratio(row, occ, blend) for occ in occs) / 2) for row in held]
        for blend in (0, 0.15, 0.5)
    ]
    scores = best_blend(item_scores(features, rows_of(held), rows_of(known)))
    assert scores == pytest.approx(max(blends, key=sum))


def test_log_and_exp_are_accurate():
    values = np.exp(np.linspace(-300, 300, 5001))
    assert mixture.log(values) == pytest.approx(np.log(values), rel=1e-14, abs=1e-15)
    lines = np.random.default_rng(0).normal(size=(200, 5)) * 4
    assert mixture.log_sum_exp(lines) == pytest.approx(np.logaddexp.reduce(lines, 1), abs=1e-12)


@pytest.mark.parametrize(("rows", "classes"), [(8, 2), (200, 3), (300, 150), (20_000, 4)])
@pytest.mark.parametrize("copied", [0, 0.5, 1])
def test_adjusted_mutual_information_matches_scikit_learn(rows, classes, copied):
    rng = np.random.default_rng(rows)
    a = rng.integers(classes, size=rows)
    b = np.where(rng.random(rows) < copied, a, rng.integers(3, size=rows))
    cells, counts = np.unique([a, b], axis=1, return_counts=True)
    expected = adjusted_mutual_info_score(a, b)
    assert adjusted_mutual_information(*cells, counts) == pytest.approx(expected, abs=1e-5)
