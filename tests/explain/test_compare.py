import sqlite3
import tempfile
from collections import Counter
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from sklearn.metrics import adjusted_mutual_info_score

import streamclust as sc
from tests.jobs import InBatches, clusters_of, fitted, folder_bytes, keyed_baskets, parquet

TABLE = keyed_baskets(500, noise=0.5)


def cells(comparison):
    return {(c, value): n for c, own in comparison.counts.items() for value, n in own.items()}


def expected(job, rows=slice(None)):
    return Counter(
        zip(
            clusters_of(job)[rows].tolist(),
            map(str, TABLE["segment"].to_numpy()[rows]),
            strict=True,
        )
    )


@pytest.fixture
def path(tmp_path, small_segments):
    return parquet(tmp_path / "b.parquet", TABLE, row_group_size=70)


@pytest.mark.parametrize("key", ["id", ()])
def test_the_table_and_its_measures(tmp_path, path, key, monkeypatch):
    job = fitted(tmp_path / "job", sc.Source(path, key=key, item="items"))
    before = folder_bytes(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    found = job.describe(compare="SEGMENT").comparison
    assert cells(found) == expected(job)
    assert found.ami == pytest.approx(
        adjusted_mutual_info_score(TABLE["segment"], clusters_of(job)), abs=1e-5
    )
    assert found.purity == sum(max(own.values()) for own in found.counts.values()) / 500
    assert (found.column, found.used) == ("segment", False)
    assert folder_bytes(tmp_path) == before


def test_keys_survive_a_move_a_shuffle_and_a_change_of_type(cli, tmp_path, path):
    job = fitted(tmp_path / "job", sc.Source(path, key="id", item="items"))
    kept = np.random.default_rng(0).permutation(500)[:450]
    pyarrow.csv.write_csv(TABLE.select(["segment", "id"]).take(kept), tmp_path / "moved.csv")
    flags = ("--compare", "segment", "--source", tmp_path / "moved.csv", "--json")
    found = cli("describe", job.path, *flags).json["comparison"]
    assert {(c["cluster"], c["value"]): c["count"] for c in found["counts"]} == expected(job, kept)
    assert found["unmatched"] == 50


def test_a_basket_counts_once_however_many_lines_it_has(tmp_path):
    lines = [(1, "a", "UK"), (2, "x", "FR"), (1, "b", "UK"), (1, "c", None), (3, "a", "UK")]
    lines += [(3, "b", "FR"), (4, "x", "?"), (5, None, "FR")]
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database, database:
        database.execute("CREATE TABLE lines (basket INTEGER, item TEXT, country TEXT)")
        database.executemany("INSERT INTO lines VALUES (?, ?, ?)", lines)
    source = sc.Source(tmp_path / "shop.db", key="basket", item="item", missing="?")
    found = fitted(tmp_path / "job", source).describe(compare="country").comparison
    assert found.counts == {-1: {"FR": 1}, 0: {"UK": 1}, 1: {"FR": 1}}
    assert (found.missing, found.mixed, found.unmatched) == (1, 1, 0)


def test_row_numbers_need_the_very_same_source(tmp_path, path):
    job = fitted(tmp_path / "job", sc.Source(path, item="items"))
    parquet(path, TABLE[::-1])
    with pytest.raises(sc.InputError, match="has changed since"):
        job.describe(compare="segment")
    job = fitted(tmp_path / "own", sc.Source(InBatches(TABLE, 100), item="items"))
    with pytest.raises(sc.InputError, match="nothing shows"):
        job.describe(compare="segment")


def test_row_numbers_mean_nothing_after_an_append(tmp_path):
    source = sc.Source(parquet(tmp_path / "rows" / "b.parquet", TABLE[:300]).parent, item="items")
    job = fitted(tmp_path / "job", source, append_only=True)
    parquet(tmp_path / "rows" / "a.parquet", TABLE[300:])
    job.run()
    with pytest.raises(sc.InputError, match="another order"):
        job.describe(compare="segment")


def test_data_in_memory_is_the_jobs_own(tmp_path):
    job = fitted(tmp_path / "job", sc.Source(TABLE, item="items"))
    assert cells(job.describe(compare="segment").comparison) == expected(job)
    with pytest.raises(sc.InputError, match="came from memory"):
        sc.Job.open(job.path).describe(compare="segment")


@pytest.mark.parametrize(
    ("column", "cause"),
    [("segmnt", "Did you mean 'segment'"), ("items", "holds lists"), ("id", "over 10,000 values")],
)
def test_a_useless_column_is_refused(tmp_path, column, cause):
    rows = 10_001
    table = pa.table({"id": range(rows), "items": [["a"]] * rows, "segment": [1] * rows})
    job = fitted(tmp_path / "job", sc.Source(table, key="id", item="items"))
    with pytest.raises(sc.InputError, match=cause):
        job.describe(compare=column)


def test_mushroom(cli, tmp_path, public_data):
    source = sc.Source(public_data / "mushrooms.csv", exclude="type")
    job = fitted(tmp_path / "job", source, sc.Clope(repulsion=2.6))
    described = job.describe(compare="type")
    assert sum(len(own) > 1 for own in described.comparison.counts.values()) == 1
    assert len({c.name for c in described.clusters}) == len(described.clusters) == 23
    assert "purity 99.6%" in cli("describe", job.path, "--compare", "type").out
    assert "proves little" in cli("describe", job.path, "--compare", "odor").out


def test_a_price_is_summed_and_a_base_rate_is_not_called_purity(cli, tmp_path):
    rng = np.random.default_rng(0)
    more = {"price": rng.integers(355, size=500) / 4, "land": ["UK"] * 450 + ["FR"] * 50}
    more["class"] = TABLE["segment"].to_numpy() * 100 + (rng.random(500) < 0.1) * (
        np.arange(500) % 20
    )
    path = parquet(tmp_path / "b.parquet", pa.table({"items": TABLE["items"], **more}))
    job = fitted(tmp_path / "job", sc.Source(path, item="items"), sc.MinCEntropy(clusters=4))
    price, land, classes = (cli("describe", job.path, "--compare", name).out for name in more)
    assert ("Profile of price" in price, "purity" in price + land) == (True, False)
    assert "90.0% of all rows are UK" in land
    assert ("purity" in classes, "Profile" in classes) == (True, False)
    found = cli("describe", job.path, "--compare", "price", "--json").json
    assert sum(each["count"] for each in found["comparison"]["counts"]) == 500
    assert sum(each["sum"] for each in found["profile"]) == more["price"].sum()
    assert job.describe(compare="land").comparison.baseline == 0.9
