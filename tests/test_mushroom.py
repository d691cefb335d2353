"""The published results on the mushroom data, through a whole job."""

import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pytest

import streamclust as sc
from bench.datasets import mushrooms
from tests.jobs import clusters_of, fitted, parquet

#: Edible and poisonous rows of each cluster after one scan at r = 2.6.
TABLE_1 = [
    (0, 256), (512, 0), (768, 0), (96, 0), (96, 0), (192, 0), (1296, 0), (432, 0), (0, 149),
    (0, 192), (0, 1146), (0, 1), (0, 288), (192, 0), (0, 223), (48, 0), (0, 72), (48, 32), (0, 8),
    (0, 8), (0, 1497), (192, 0), (288, 0), (32, 0), (0, 36), (0, 8), (16, 0),
]  # fmt: skip


@pytest.fixture(scope="module")
def table(public_data):
    return mushrooms(public_data)


@pytest.fixture(scope="module")
def sources(table, public_data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mushrooms")
    with duckdb.connect(folder / "m.duckdb") as connection:
        connection.from_arrow(table).create("m")
    with closing(sqlite3.connect(folder / "m.sqlite")) as connection, connection:
        connection.execute(f"CREATE TABLE m ({', '.join(f'{n} TEXT' for n in table.column_names)})")
        rows = zip(*table.to_pydict().values(), strict=True)
        connection.executemany(f"INSERT INTO m VALUES ({', '.join('?' * table.num_columns)})", rows)
    shape = {"exclude": "type", "missing": "?"}
    return [
        sc.Source(parquet(folder / "m.parquet", table, row_group_size=1_000), **shape),
        sc.Source(folder / "m.duckdb", table="m", **shape),
        sc.Source(f"sqlite:///{folder}/m.sqlite", query="SELECT * FROM m", **shape),
        sc.Source(public_data / "mushrooms.csv", **shape),
    ]


def crossed(job, table):
    labels, edible = clusters_of(job), table["type"].to_numpy() == "e"
    return [
        (np.sum(edible[labels == c]), np.sum(~edible[labels == c])) for c in range(labels.max() + 1)
    ]


def test_one_scan_gives_table_1(tmp_path, table, sources, kernel_path):
    for j, source in enumerate(sources):
        job = fitted(tmp_path / str(j), source, sc.Clope(repulsion=2.6), max_scans=1)
        assert crossed(job, table) == TABLE_1
        assert (job.status().items, job.status().converged) == (116, False)


@pytest.mark.parametrize(
    ("r", "after_one", "converged", "majority"),
    [
        (1.0, None, 7, 7_360),
        (2.0, None, 20, 7_788),
        (2.6, 27, 23, 8_092),
        (3.1, 30, 25, 8_124),
        (4.0, 54, 36, 8_124),
    ],
)
def test_converged_clusters_are_the_same_from_every_source(
    tmp_path, table, sources, r, after_one, converged, majority
):
    jobs = [
        fitted(tmp_path / str(j), s, sc.Clope(repulsion=r), tolerance=0)
        for j, s in enumerate(sources)
    ]
    status = jobs[0].status()
    assert (status.clusters, len(status.scans), status.converged) == (converged, 3, True)
    assert after_one in (None, status.scans[0].clusters)
    assert r != 2.6 or status.scans[1].moved == 381
    assert len(crossed(jobs[0], table)) == converged
    assert sum(map(max, crossed(jobs[0], table))) == majority
    assert all(job.labels().read_all() == jobs[0].labels().read_all() for job in jobs)
