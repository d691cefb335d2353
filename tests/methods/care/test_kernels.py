import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamclust._ext import care_scan, care_screen, cpu
from streamclust._ext.care import Examiner
from streamclust.methods.care.search import nth_set
from tests.reference import care as reference

seeds = st.integers(0, 2**32)
shapes = st.sampled_from([(2, 1), (3, 1), (4, 1), (5, 1), (6, 1), (3, 2), (4, 2), (5, 3)])


def related(seed, size, rank, rows, share=0.7):
    """Columns that lie near a plane on `share` of the rows, with a gap or two."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(size, rows))
    on = rng.random(rows) < share
    mixing = rng.uniform(0.5, 1, (rank, size - rank))
    values[:rank, on] = mixing @ values[rank:, on] + 0.05 * values[:rank, on]
    values[0, rng.integers(rows, size=2)] = np.nan
    return values


def only_set(size):
    return np.arange(size, dtype=np.int32)[None]


@given(st.data())
def test_sets_are_listed_in_order_without_supersets(data):
    columns = data.draw(st.integers(4, 9))
    size = data.draw(st.integers(3, columns))
    every = list(itertools.combinations(range(columns), size))
    start = data.draw(st.integers(0, len(every) - 1))
    count = data.draw(st.integers(1, len(every) - start))
    subset = st.sets(st.integers(0, columns - 1), min_size=2, max_size=size - 1)
    pruning = data.draw(st.lists(subset, max_size=3))
    padded = np.array([[*p] + [-1] * (size - len(p)) for p in pruning], np.int32).reshape(-1, size)
    sets, places = care_screen.list_sets(nth_set(columns, size, start), columns, count, padded)
    run = enumerate(every[start : start + count])
    expected = [(i, list(s)) for i, s in run if not any(p <= set(s) for p in pruning)]
    assert list(zip(places.tolist(), sets.tolist(), strict=True)) == expected


@given(seeds, shapes)
def test_the_screens_first_fit_is_the_references(kernel_path, seed, shape):
    size, rank = shape
    values = related(seed, size, rank, 31)
    values[1, 5] = 1e4
    [found] = care_screen.screen(values.astype(np.float32), only_set(size), rank, 16, 1.0)
    assert found == pytest.approx(reference.delete_by_distance(values.T, rank, 16, 1.0), abs=1e-4)


@pytest.mark.parametrize(("size", "rank"), [(2, 1), (3, 1), (4, 1), (6, 1), (4, 2)])
def test_the_screen_deletes_points_as_the_reference_does(size, rank):
    """Its cut is one of 512, so now and then it keeps a row more and ends elsewhere."""
    ratios = []
    for seed in range(15):
        values = related(seed, size, rank, 41, share=seed / 20)
        [found] = care_screen.screen(values.astype(np.float32), only_set(size), rank, 21, 0.002)
        ratios.append(found / reference.delete_by_distance(values.T.tolist(), rank, 21, 0.002))
    assert np.isclose(ratios, 1, atol=0.01).sum() >= 10


@given(seeds, shapes)
@settings(max_examples=20)
def test_a_sets_result_depends_on_neither_the_path_nor_its_neighbours(monkeypatch, seed, shape):
    size, rank = shape
    values = related(seed, 8, 2, 50).astype(np.float32)
    values[7] = values[7] > 0
    sets = np.array(list(itertools.combinations(range(8), size)), np.int32)
    alone = [care_screen.screen(values, one[None], rank, 25, 0.006)[0] for one in sets]
    for path in cpu.paths():
        monkeypatch.setenv("STREAMCLUST_KERNEL", path)
        np.testing.assert_array_equal(care_screen.screen(values, sets, rank, 25, 0.006), alone)


@given(seeds, shapes, st.sampled_from(list(reference.RULES)))
@settings(max_examples=25)
def test_each_rule_passes_a_set_exactly_where_the_reference_does(seed, shape, rule):
    size, rank = shape
    values = related(seed, size, rank, 18)
    reached = reference.RULES[rule](values.T.tolist(), rank, 12, 0.03)

    def passes(gate):
        rules = {"rows": 18, "keep": 12, "need": 0, "excess": -1e9, "evidence": 0}
        first, final = rules | {"gate": gate}, rules | {"gate": 1}
        # With these correlations no set passes on all rows, and so all is up to the rule.
        shared = values, np.full(size, np.nan), np.eye(size), rank, 0.1
        return bool(Examiner(*shared, rule == "successive", first, final).examine(only_set(size)))

    assert passes(0.03) == (reached <= 0.03)


@given(seeds, st.floats(0.01, 1))
def test_cholesky_finds_the_small_eigenvalues(seed, bound):
    matrix = np.corrcoef(np.random.default_rng(seed).normal(size=(6, 9)))
    sets = np.array(list(itertools.combinations(range(6), 4)), np.int32)
    expected = [np.linalg.eigvalsh(matrix[np.ix_(s, s)])[0] <= bound for s in sets]
    assert care_screen.has_eigenvalue_below(matrix, sets, bound).tolist() == expected


@given(seeds, st.integers(0, 70))
def test_products_are_summed_in_row_order_wherever_batches_end(kernel_path, seed, cut):
    values = related(seed, 5, 1, 70)
    sums, expected = np.zeros((2, 6, 6))
    for part in np.split(values, [cut], axis=1):
        care_scan.add_products(np.ascontiguousarray(part), sums)
    for row in np.nan_to_num(values.T):
        expected += np.tril(np.outer([1, *row], [1, *row]))
    np.testing.assert_array_equal(sums, expected)


@given(seeds, shapes)
def test_bands_give_the_plane_of_the_rows_within_them(seed, shape):
    size, rank = shape
    values = related(seed, size, rank, 60)
    mean, normals, edges = np.full(size, 0.1), np.eye(rank, size) / 2, np.array([1.0, 1.5, 2.0])
    sums = np.zeros((3, (size + 1) * (size + 2) // 2))
    care_scan.add_bands(values, only_set(size)[0], mean, normals, edges, sums)
    for edge, within in zip(edges, sums.cumsum(axis=0), strict=True):
        rows = [row for row in values.T.tolist() if math.hypot(*normals @ (row - mean)) <= edge]
        objective, means, deviations, directions = reference.fit(rows, rank)
        found = care_scan.plane_of(within, size, rank)
        assert within[0] == len(rows)
        np.testing.assert_allclose([found[0], *found[1] + mean], [objective, *means], atol=1e-9)
        np.testing.assert_allclose(found[2], deviations)
        np.testing.assert_allclose(np.abs((found[3] * directions).sum(axis=1)), 1)


@pytest.mark.parametrize("sets", [[[0, 3]], [[-1, 0]], [[0] * 13]])
def test_a_set_outside_the_table_is_refused(sets):
    with pytest.raises(ValueError, match="set"):
        care_screen.screen(np.ones((3, 5), np.float32), np.array(sets, np.int32), 1, 3, 0.1)
