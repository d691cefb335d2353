"""The clusters merge most alike first."""

from itertools import combinations

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.explain import tree
from streamclust.explain.profiles import Profiles
from tests.explain.fitted import all_rows, fitted, merge


def merges(reader):
    return tree.merges(Profiles(reader.model))


@pytest.fixture
def baskets(tmp_path):
    kinds = {"abcd": 30, "abce": 20, "wxyz": 25, "wxuv": 10, "aw": 5}
    return fitted(tmp_path, [list(k) for k, n in kinds.items() for _ in range(n)], sc.Clope(4))


def test_it_is_wards_rule_on_the_roots_of_the_shares(baskets):
    rows, clusters = all_rows(baskets)
    points = np.zeros((len(rows), rows.limit))
    points[np.repeat(np.arange(len(rows)), rows.lengths), rows.items] = 1
    points /= np.sqrt(rows.lengths)[:, None]

    def scatter(*groups):
        own = points[np.isin(clusters, sum(groups, ()))]
        return np.square(own - own.mean(axis=0)).sum()

    groups = [(number,) for number in range(5)]
    whole = scatter(*groups)
    for found in merges(baskets):
        costs = {
            (a, b): scatter(a, b) - scatter(a) - scatter(b) for a, b in combinations(groups, 2)
        }
        sides = min(costs, key=costs.get)
        groups = sorted({*groups, tuple(sorted(sum(sides, ())))} - {*sides})
        assert (found.left, found.right) == sides
        assert found.rows == np.isin(clusters, sum(sides, ())).sum()
        assert found.cost == pytest.approx(costs[sides] / whole, abs=1e-5)
        assert found.kept == pytest.approx(1 - sum(map(scatter, groups)) / whole, abs=1e-5)
    assert len(groups) == 1


@pytest.mark.parametrize("kernel", ["overlap", "gaussian"])
def test_numbers_count(tmp_path, kernel):
    x = np.tile([-30.0, 18, 30], 60) + np.random.default_rng(0).normal(size=180)
    reader = fitted(tmp_path, pa.table({"x": x}), sc.MinCEntropy(clusters=3, kernel=kernel))
    first, _ = merges(reader)
    assert {*first.left, *first.right} == {*all_rows(reader)[1][1:3]}
    assert first.cost == pytest.approx(72 / 2016, abs=0.01)


def test_merged_clusters_are_one_and_too_many_leave_out_the_smallest(baskets, monkeypatch):
    merge(baskets, 1, into=0)
    monkeypatch.setattr(tree, "MOST_CLUSTERS", 3)
    last = merges(baskets)[-1]
    assert (last.left, last.right, last.rows) == ((0,), (2, 3), 85)


def test_one_cluster_has_nothing_to_merge(tmp_path):
    assert merges(fitted(tmp_path, [["tea"]] * 3)) == []
