import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bench.forward_design import design
from streamclust._ext.forward import Search, products
from streamclust.methods.base import RowLayout
from streamclust.methods.forward.evidence import Evidence
from streamclust.methods.forward.geometry import Centres, Metric
from streamclust.methods.forward.searches import Searches
from tests.methods.driver import baskets, rows_of, wide
from tests.reference import forward as reference

ITEMS = 6
row_sets = st.lists(st.sets(st.integers(0, ITEMS - 1), min_size=1), min_size=3, max_size=14)
item_weights = st.lists(st.integers(0, 5), min_size=ITEMS, max_size=ITEMS)


def some_of(draw, sets):
    return sorted(draw.draw(st.sets(st.integers(0, len(sets) - 1), min_size=1, max_size=3)))


@given(row_sets, item_weights, st.data())
def test_a_search_matches_the_reference(sets, weights, draw):
    start, n = some_of(draw, sets), len(sets)
    k = products(rows_of(sets), np.array(weights, dtype=float), np.ones(n))
    first = np.isin(np.arange(n), start).astype(np.uint8)
    search, subset, steps = Search(k, 0.5), first.copy(), []
    for members, away in reference.search(reference.vectors(sets, ITEMS), start, weights):
        assert np.flatnonzero(subset).tolist() == members
        search.advance(subset, 0)
        assert search.distances() == pytest.approx(list(map(float, away)), abs=1e-9)
        least = min(d for i, d in enumerate(away) if i not in members)
        inside = [away[i] for i in members]
        spread = float(statistics.pvariance(inside) + 0.25) ** 0.5
        minimum, standardised, _ = search.advance(subset, 1)
        assert minimum[0] == pytest.approx(float(least))
        assert standardised[0] == pytest.approx((least - statistics.mean(inside)) / spread)
        steps.append((standardised[0], members))
    # The same search, wound back and run in one go.
    _, standardised, top = search.advance(first, len(steps))
    assert standardised.tolist() == [value for value, _ in steps]
    assert np.flatnonzero(top).tolist() == max(steps, key=lambda s: s[0], default=(0, start))[1]


@given(row_sets, item_weights, st.data())
def test_table_and_sample_share_one_distance(sets, weights, draw):
    rows, members = rows_of(sets), some_of(draw, sets)
    metric = Metric(ITEMS, np.arange(ITEMS), np.array(weights, dtype=float), 1.0, 2.5)
    points = reference.vectors(sets, ITEMS, length=2.5)
    expected = reference.distances(points, [points[i] for i in members], weights)
    centres = Centres.around(metric, [rows.take(members)])
    assert centres.distances(rows)[:, 0] == pytest.approx(expected, abs=1e-9)
    searches = Searches(rows, metric, starts=1, seed=0)
    search = searches.search()
    search.advance(np.isin(np.arange(len(sets)), members).astype(np.uint8), 0)
    assert search.distances() * searches.unit == pytest.approx(expected, abs=1e-6)


def test_an_unseen_item_counts_as_one_that_no_group_holds():
    metric = Metric(4, np.arange(2), np.array([2.0, 3.0]), 7.0, 2.0)
    centres = Centres.around(metric, [rows_of([[0, 1]])])
    away = centres.distances(rows_of([[0, 3], [0], []], unknown=[0, 1, 2]))
    assert away[:, 0].tolist() == [10, 10, np.inf]


def test_inverse_variance_weights():
    data = baskets([[0, 1, 2], [0, 1], [0], [0]])
    metric = Metric.of(data, data.table, inverse_variance=True)
    assert metric.weights == pytest.approx([0, 4, 16 / 3])


@given(row_sets, st.booleans(), st.sampled_from([1, 20]), st.data())
def test_evidence_matches_the_reference(sets, columns, copies, draw):
    members = [i + len(sets) * copy for i in some_of(draw, sets) for copy in range(copies)]
    sets, column_of = sets * copies, np.arange(ITEMS, dtype=np.int32) % (2 if columns else 1)
    layout = RowLayout(ITEMS, ("a", "b"), column_of) if columns else RowLayout(ITEMS)
    found = Evidence(rows_of(sets), layout)(np.isin(np.arange(len(sets)), members))
    expected = max(reference.evidence(sets, members, column_of, prior) for prior in (2, 16, 128))
    assert found == pytest.approx(expected, abs=1e-8)


def test_merging_searches_changes_no_trajectory():
    data = wide(design()[0], threads=2)
    metric = Metric.of(data, data.table, inverse_variance=False)
    searches = Searches(data.table, metric, starts=60, seed=0)
    searches.run(data)
    assert len(set(searches.leader[:, 130])) <= 3
    for start in range(60):
        alone = searches.search().advance(searches.first_subset(start), data.rows - 1)[0]
        assert np.array_equal(alone * searches.unit, searches.minimum[start, 1:])
