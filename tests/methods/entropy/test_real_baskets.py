"""Rows drawn from real baskets, which repeat and have no natural number of groups."""

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from bench import datasets
from streamclust.methods.entropy import start


def with_ids(table):
    return sc.Source(table.append_column("id", [np.arange(len(table))]), key="id", item="items")


@pytest.fixture(scope="module")
def baskets(public_data):
    return datasets.retail_baskets(public_data, 200_000)


def test_only_a_group_that_is_new_is_born(tmp_path, baskets):
    def night(table):
        return sc.Job(tmp_path, with_ids(table), sc.MinCEntropy(seed=1)).run()

    first = night(baskets[:190_000])
    assert not first.details["natural"]
    assert max(each["clusters"] for each in first.details["k_scores"]) == 32
    assert night(baskets).sizes.keys() == first.sizes.keys()
    rng = np.random.default_rng(0)
    novel = [[f"new{n}" for n in rng.integers(60, size=8)] for _ in range(2_000)]
    last = night(pa.concat_tables([baskets, pa.table({"items": novel})]))
    [born] = last.sizes.keys() - first.sizes.keys()
    assert 2_000 <= last.sizes[born] < 3_000


def test_a_large_table_settles_in_fewer_scans_and_loses_little(tmp_path, baskets, monkeypatch):
    def scans(name):
        return sc.Job(tmp_path / name, with_ids(baskets), sc.MinCEntropy(clusters=6)).run().scans

    patient = scans("patient")
    monkeypatch.setattr(start, "_MANY_ROWS", 1_000)
    quick = scans("quick")
    assert len(quick) <= 7 < len(patient)
    assert quick[-1].objective == pytest.approx(patient[-1].objective, rel=0.005)
