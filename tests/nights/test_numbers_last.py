"""A cluster's number keeps its meaning."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import streamclust as sc
from streamclust.engine.overlap import best_pairs
from tests.jobs import by_key, fitted, grouped_table, keyed_baskets

TABLE = keyed_baskets(2_400, segments=8)


@given(st.dictionaries(st.tuples(st.integers(0, 6), st.integers(3, 12)), st.integers(1, 9)))
def test_the_pairs_are_the_best(gains):
    pairs, table = best_pairs(gains), np.zeros((13, 13))
    for pair, gain in gains.items():
        table[pair] = gain
    assert len(set(pairs.values())) == len(pairs)
    best = table[linear_sum_assignment(table, maximize=True)].sum()
    assert sum(gains[old, new] for new, old in pairs.items()) == best


@pytest.mark.parametrize("method", [sc.Clope(1.5), sc.MinCEntropy()], ids=lambda m: m.name)
def test_a_group_that_comes_back_has_its_number_and_a_new_one_does_not(tmp_path, method):
    def night(table):
        job = fitted(tmp_path, sc.Source(table, key="id", item="items"), method, guard=True)
        return job.status().runs[-1], by_key(job.labels())

    groups = [TABLE.filter(pc.field("segment") == n) for n in range(8)]
    number = night(pa.concat_tables(groups[:7]))[1][groups[0]["id"][0].as_py()]
    assert night(pa.concat_tables(groups[1:7]))[0]["gone"] == [number]
    assert night(pa.concat_tables(groups[1:]))[0]["born"] == [7]
    later = keyed_baskets(2_400, segments=8, first=9_000, part=1).filter(pc.field("segment") == 0)
    run, labels = night(pa.concat_tables([*groups[1:], later]))
    assert (run["born"], {labels[key] for key in later["id"].to_pylist()}) == ([number], {number})


def test_a_cluster_that_slowly_becomes_another_is_warned_of_once(tmp_path):
    warned = []
    for week in range(9):
        season = [[f"good {week + n}" for n in range(6)]] * 30
        job = fitted(
            tmp_path,
            sc.Source(
                pa.table({"id": range(60), "items": season + [["saw", "nails"]] * 30}),
                key="id",
                item="items",
            ),
        )
        assert job.status().sizes == {0: 30, 1: 30}
        warned += [(week, each) for each in job.status().warnings if "drifted" in each]
    [(week, warning)] = warned
    assert (week, warning.startswith("Cluster 0"), "good 0" in warning) == (5, True, True)


def test_a_job_that_outgrows_its_fit_is_told_to_refit(tmp_path):
    table = grouped_table(900).append_column("town", [[f"t{n % 60}" for n in range(900)]])
    fitted(tmp_path, sc.Source(table[:50], key="id"))
    advice = fitted(tmp_path, sc.Source(table, key="id")).status().warnings[-1]
    assert "since its fit on 50, which left out 'town'. --refit" in advice
    job = fitted(tmp_path, sc.Source(table, key="id"), refit=True)
    assert any(item.startswith("town=") for item in job.model.clusters[0].occ)
    assert "--refit" not in str(fitted(tmp_path, sc.Source(table[1:], key="id")).status().warnings)


def test_groups_of_numbers_come_back_and_drift_too(tmp_path):
    def night(*centres):
        rng = np.random.default_rng(0)
        x, y = np.concatenate([rng.normal(centre, 1, (200, 2)) for centre in centres]).T
        source = sc.Source(pa.table({"x": x, "y": y}))
        status = fitted(
            tmp_path, source, sc.MinCEntropy(), thresholds={"rows_lost": 1, "fit_lost": 1}
        ).status()
        return status.runs[-1], " ".join(status.warnings)

    night((0, 0), (0, 30), (30, 0))
    [number] = night((0, 0), (0, 30))[0]["gone"]
    assert night((0, 0), (0, 30), (30, 0))[0]["born"] == [number]
    said = [night((0, 0), (0, 30), (30 + shift, shift))[1] for shift in (0.5, 1, 1.5, 2, 2.5)]
    assert [f"Cluster {number} has drifted" in each for each in said].count(True) == 1
    assert "drifted" not in said[0]
