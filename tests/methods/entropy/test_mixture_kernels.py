"""The mixture's kernels against plain Python, on each processor path."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamclust._ext import cpu
from streamclust._ext.features import Features
from streamclust._ext.normals import standardise, tables
from streamclust._ext.placing import Scorer, recount, tabulate
from streamclust._ext.soft import Prepared, Soft
from streamclust.methods.entropy import table
from streamclust.methods.entropy.numbers import GRID, UNRELATED, Normals
from tests.methods.driver import rows_of
from tests.reference import mixture as reference

ITEMS = 12
SEEDS, CLUSTERS = st.integers(0, 10_000), st.sampled_from([1, 3, 8, 13, 20, 45])
NO_STRAYS = (1e9, 1.0)
quick = settings(max_examples=20)


def random_sets(rng, rows):
    return [set(rng.integers(ITEMS, size=rng.integers(12)).tolist()) for _ in range(rows)]


def random_normals(rng, columns, k, *, linked=True, strays=NO_STRAYS):
    """The kernels' tables, and the means and covariance that they stand for."""
    points = rng.normal(size=(columns, columns + 4))
    covariance = points @ points.T / (columns + 4)
    covariance = covariance if linked else np.diag(covariance.diagonal())
    means, variances = rng.normal(size=(columns, k)), covariance.diagonal().copy()
    correlations = covariance / np.sqrt(variances * variances[:, None]) if linked else UNRELATED
    found = tables(means, np.ones_like(means), variances, correlations)
    return Normals(*found, strays), means, covariance


def scorer_of(features, normals, least_for_line=0, smoothing=3.0):
    arrays = tabulate(features, smoothing, least_for_line)
    return Scorer(arrays | {"priors": table.priors(np.ones(features.slots), False)}, normals)


@quick
@given(SEEDS, CLUSTERS, st.sampled_from([0, 2, 100]), st.sampled_from([1 << 20, 12_000]))
def test_items_score_their_log_lifts(kernel_path, seed, k, least_for_line, memory):
    rng = np.random.default_rng(seed)
    features, counts = Features(ITEMS + 1, k, memory), np.zeros((k, ITEMS + 1))
    features.add(rows_of(random_sets(rng, 30)), rng.integers(k, size=30, dtype=np.int32))
    clusters, items, counts[clusters, items] = features.entries()
    sets = [*random_sets(rng, 8), {0, ITEMS}]
    scorer = scorer_of(features, random_normals(rng, 0, k)[0], least_for_line)
    found = scorer.scores(rows_of(sets), np.zeros((9, 0), np.float32))[:, :k] + np.log(k)
    expected = [reference.item_scores(counts, row, 3.0) for row in sets]
    assert found == pytest.approx(np.array(expected), abs=1e-4)


@quick
@given(SEEDS, CLUSTERS, st.sampled_from([1, 3, 9]), st.booleans())
def test_numbers_score_their_normal_density(kernel_path, seed, k, columns, linked):
    rng = np.random.default_rng(seed)
    normals, means, covariance = random_normals(rng, columns, k, linked=linked)
    numbers = rng.normal(size=(columns + 2, columns)).astype(np.float32)
    # The density is exact where the last columns are missing, and for the first of two.
    for row in range(columns):
        numbers[row, row:] = np.nan
    numbers[columns, [0, *range(2, columns)]] = np.nan
    rows = rows_of([[]] * len(numbers))
    found = scorer_of(Features(0, k), normals).scores(rows, numbers)[:, :k] + np.log(k)
    expected = [[reference.log_density(x, own, covariance) for own in means.T] for x in numbers]
    assert found == pytest.approx(np.array(expected), rel=1e-3, abs=1e-3)


def test_a_stray_number_costs_little(kernel_path):
    normals = Normals(*tables(np.zeros((1, 1)), np.ones((1, 1)), np.ones(1), UNRELATED), (8, 0.01))
    numbers = np.array([[2], [20]], np.float32)
    scores = scorer_of(Features(0, 1), normals).scores(rows_of([[], []]), numbers)
    assert scores[:, 0] == pytest.approx([-2, -8 - 2])


@quick
@given(SEEDS, CLUSTERS, st.sampled_from([0, 0.5]))
def test_rows_move_for_more_than_the_margin_and_are_counted(kernel_path, seed, k, margin):
    rng = np.random.default_rng(seed)
    rows, before = rows_of(random_sets(rng, 40)), rng.integers(-2, k, size=40, dtype=np.int32)
    numbers = (rng.integers(-3000, 3000, size=(40, 2)) / GRID).astype(np.float32)
    numbers[rng.random(numbers.shape) < 0.4] = np.nan
    features, sums = Features(ITEMS, k), np.zeros((k, 2, 3), np.int64)
    recount(features, sums, rows, numbers, GRID, np.full(40, -2, np.int32), before)
    scorer, wanted = scorer_of(features, random_normals(rng, 2, k)[0]), before.copy()
    scorer.place(rows, numbers, wanted, margin)
    for i, line in enumerate(scorer.scores(rows, numbers)):
        stays = before[i] >= 0 and line[before[i]] + np.float32(margin) >= line.max()
        usable = rows.lengths[i] or not np.isnan(numbers[i]).all()
        assert wanted[i] == ((before[i] if stays else line.argmax()) if usable else -1)

    labels, afresh = before.copy(), Features(ITEMS, k)
    assert recount(features, sums, rows, numbers, GRID, labels, wanted) == np.sum(before != wanted)
    afresh.add(rows, wanted)
    assert all(map(np.array_equal, (labels, *features.entries()), (wanted, *afresh.entries())))
    for c, j in np.ndindex(k, 2):
        own = [round(x * GRID) for x in numbers[wanted == c, j].tolist() if not np.isnan(x)]
        assert sums[c, j].tolist() == [len(own), sum(own), sum(x * x for x in own)]


def soft_of(rng, k, columns=0, weight=1):
    sets = [*random_sets(rng, 20), *[set(range(ITEMS))] * 2]
    rows = rows_of(sets)
    labels = rng.integers(-1, k, size=len(sets), dtype=np.int32)
    totals = np.bincount(rows.items) * weight
    own = Prepared(rows, rng.normal(size=(len(sets), columns)), totals, weight, True)
    soft = Soft(own, labels, k)
    soft.smoothing = 4
    return soft, own, sets, np.eye(k + 1)[labels, :k]


@quick
@given(SEEDS, st.sampled_from([1, 3, 11]))
def test_soft_moves_leave_each_row_out(kernel_path, seed, k):
    rng = np.random.default_rng(seed)
    soft, _, sets, members = soft_of(rng, k, weight=(weight := rng.choice([0.5, 1])))
    priors, normals = table.priors(rng.random(k) + 0.1, True), random_normals(rng, 0, k)[0]
    for _ in range(2):
        labels, fits = soft.move(priors, normals, False)
        expected = reference.soft_pass(sets, members, priors[:k], 4, ITEMS, weight)
        assert fits == pytest.approx(expected, abs=0.01)
        assert members[np.arange(len(sets)), labels] == pytest.approx(members.max(axis=1), abs=0.01)
    assert soft.sizes[:k] == pytest.approx(members.sum(axis=0), abs=0.02)
    assert soft.sureness() == pytest.approx(members.max(axis=1).mean(), abs=0.01)


@quick
@given(SEEDS, st.sampled_from([2, 11]))
def test_hard_moves_keep_the_sums_of_numbers(kernel_path, seed, k):
    rng = np.random.default_rng(seed)
    (soft, own, _, _), (normals, means, _) = soft_of(rng, k, 3), random_normals(rng, 3, k)
    labels, _ = soft.move(table.priors(np.ones(k), False), normals, True)
    expected = [own.numbers.T**power @ np.eye(k)[labels] for power in range(3)]
    assert soft.sums[:, :, :k] == pytest.approx(np.array(expected), abs=1e-4)
    gaps = own.numbers[:15] - means.T[labels[:15]]
    assert soft.scatter(means.T.copy(), 15) == pytest.approx(gaps.T @ gaps)


@quick
@given(SEEDS, CLUSTERS)
def test_the_processor_paths_agree_to_the_bit(monkeypatch, seed, k):
    found = set()
    for path in cpu.paths():
        monkeypatch.setenv("STREAMCLUST_KERNEL", path)
        rng = np.random.default_rng(seed)
        (soft, own, _, _), normals = soft_of(rng, k, 9), random_normals(rng, 9, k)[0]
        priors, features = table.priors(np.ones(k), False), Features(ITEMS, k)
        labels, fits = soft.move(priors, normals, False)
        features.add(own.rows, labels)
        numbers = np.where(own.numbers > 1, np.nan, own.numbers)
        scores = scorer_of(features, normals).scores(own.rows, numbers)
        judged = soft.judge(own, priors, normals)[1]
        found.add(b"".join(each.tobytes() for each in (fits, judged, soft.counts, scores)))
    assert len(found) == 1


@quick
@given(SEEDS, CLUSTERS)
def test_the_products_of_roots_are_those_of_the_dense_shares(seed, k):
    rng = np.random.default_rng(seed)
    soft, imagined = soft_of(rng, k)[0], rng.random(ITEMS) + 0.01
    soft.move(table.priors(np.ones(k), False), random_normals(rng, 0, k)[0], False)
    products, held = soft.root_products(imagined)
    shares = soft.counts.T + imagined
    assert products == pytest.approx(np.sqrt(shares) @ np.sqrt(shares).T)
    assert held == pytest.approx((soft.counts.T / shares).sum(axis=1))


@quick
@given(SEEDS, st.sampled_from([1, 3]), st.sampled_from([1 << 20, 4_000]))
def test_many_new_rows_are_counted_as_they_would_be_one_by_one(seed, k, memory):
    rng = np.random.default_rng(seed)
    rows, wanted = rows_of(random_sets(rng, 200)), rng.integers(-1, k, size=200, dtype=np.int32)
    together, singly = Features(ITEMS, k, memory), Features(ITEMS, k, memory)
    no_numbers, labels = np.zeros((200, 0), np.float32), np.full(200, -2, np.int32)
    recount(together, np.zeros((k, 0, 3), np.int64), rows, no_numbers, GRID, labels, wanted)
    singly.add(rows, wanted)
    found, expected = ((f.n, f.s, f.w, *f.entries()) for f in (together, singly))
    assert all(map(np.array_equal, (labels, *found), (wanted, *expected)))


@given(st.lists(st.floats() | st.sampled_from([9999.0, 3.3]), min_size=1), st.booleans())
def test_standardising(kernel_path, values, logs):
    rule = [0.0, 50.0, 2.0 if logs else np.nan, 3.0, 1.7, 9999.0, np.nan]
    values = values * (300 // len(values) + 1)
    found = standardise(np.array(values)[:, None].copy(), np.array([rule]), GRID)[:, 0]
    expected = [reference.standardised(value, rule, GRID) for value in values]
    assert found == pytest.approx(expected, nan_ok=True)


def test_a_table_whose_parts_do_not_fit_is_refused():
    features, normals = Features(ITEMS, 3), random_normals(np.random.default_rng(0), 0, 3)[0]
    features.add(rows_of([[1, 2]]), np.zeros(1, np.int32))
    arrays = tabulate(features, 1.0, 2) | {"priors": table.priors(np.ones(3), False)}
    with pytest.raises(ValueError, match="do not fit"):
        Scorer(arrays | {"clusters": arrays["clusters"] + 8}, normals)
    with pytest.raises(ValueError, match="outside a vocabulary"):
        Scorer(arrays, normals).scores(rows_of([[ITEMS]]), np.zeros((1, 0), np.float32))
