"""Which columns become items, and under what names."""

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.encoding import bins
from tests.jobs import InBatches, clusters_of, fitted

RNG = np.random.default_rng(0)
N = 3_000
PEOPLE = pa.table(
    {
        "Colour": RNG.choice(["red", "green", "blue"], N),
        "email": [f"user{i}@example.org" for i in range(N)],
        "height": RNG.normal(1.7, 0.1, N).round(2),
        "price": [f"{cents // 100},{cents % 100:02}" for cents in RNG.integers(100, 200, N)],
        "income": RNG.integers(1_200, size=N),
        "age": RNG.integers(20, 80, N),
        "rating": RNG.integers(10, size=N) / 2,
        "tags": [["x"]] * N,
    }
)


def used(job):
    return {name.split("=")[0] for cluster in job.model.clusters for name in cluster.occ}


def test_identifiers_and_measurements_are_left_out_by_name(tmp_path):
    job = fitted(tmp_path, PEOPLE)
    assert used(job) == {"Colour", "age", "rating"}
    said = "\n".join(job.status().warnings)
    assert "Left out 'email': the values look like identifiers. --columns" in said
    assert "Left out 'height': the values are continuous numbers. --bin cuts" in said
    assert "'price': the values are continuous numbers with commas or units. --bin cuts" in said
    assert "Left out 'income'" in said
    assert "Left out 'tags': the values are lists, which need --item" in said
    assert "Each number or date in 'age' is an item of its own" in said


def test_columns_overrides_that_in_any_case(tmp_path):
    assert used(fitted(tmp_path, sc.Source(PEOPLE, columns=["HEIGHT", "colour"]))) == {
        "Colour",
        "height",
    }


@pytest.mark.parametrize("size", [64, 100_000])
def test_an_identifier_that_the_first_rows_hide_is_still_left_out(tmp_path, monkeypatch, size):
    monkeypatch.setattr("streamclust.encoding.screening.HEAD_ROWS", 100)
    monkeypatch.setattr("streamclust.encoding.screening.MOST_VALUES", 150)
    table = PEOPLE.select(["Colour", "rating"])
    sorted_by_customer = table.add_column(
        0, "customer", pa.array([f"c{i // 10}" for i in range(N)])
    )
    job = fitted(tmp_path / "with", InBatches(sorted_by_customer, size))
    assert "Left out 'customer'" in job.status().warnings[0]
    assert job.status().items == 13
    assert (clusters_of(job) == clusters_of(fitted(tmp_path / "without", table))).all()


def test_a_table_with_nothing_usable_says_why(tmp_path):
    with pytest.raises(
        sc.InputError, match=r"No column .*'email': the values look like identifiers"
    ):
        fitted(tmp_path, PEOPLE.select(["email"]))


@pytest.mark.parametrize("kind", [pa.float64(), pa.string()])
def test_bin_cuts_a_number_into_named_quartiles(tmp_path, kind):
    table = pa.table({"age": pa.array([*range(100), None]).cast(kind)})
    job = fitted(tmp_path, sc.Source(table, bin="age"), sc.Clope(2))
    assert [cluster.occ for cluster in job.model.clusters] == [
        {"age=under 25": 25},
        {"age=25 to 50": 25},
        {"age=50 to 75": 25},
        {"age=75 and over": 25},
    ]
    later = job.model.predict(pa.table({"age": [-5, 25, 1e9, float("nan")]})).read_all()
    assert later["cluster"].to_pylist() == [0, 1, 3, -1]


def test_bin_names_a_value_that_is_no_number(tmp_path):
    table = pa.table({"age": ["1", "2", "n/k", "4"]})
    with pytest.raises(sc.InputError, match=r"'age' should hold numbers.* 'n/k'.* `missing`"):
        fitted(tmp_path, sc.Source(table, bin="age"))
    assert clusters_of(fitted(tmp_path, sc.Source(table, bin="age", missing="n/k")))[2] == -1


@pytest.mark.parametrize(
    ("numbers", "names"),
    [
        ([0] * 90 + list(range(5, 15)), ["under 5", "5 and over"]),
        ([3] * 5, ["any"]),
        (np.linspace(0, 1234.567, 4001), ["under 310", "310 to 620", "620 to 930", "930 and over"]),
        (
            1.7e9 + np.arange(4),
            [
                "under 1700000001",
                "1700000001 to 1700000002",
                "1700000002 to 1700000003",
                "1700000003 and over",
            ],
        ),
    ],
)
def test_range_names_are_as_short_as_the_data_allows(numbers, names):
    assert bins.range_names(bins.edges_of(np.array(numbers, float))) == names


def test_min_support_drops_rare_items_for_fit_and_predict(tmp_path):
    baskets = [["a", "b"]] * 5 + [["a", "b", "stray"]] + [["c"]] * 3 + [["alone"]]
    job = fitted(tmp_path, sc.Source(baskets, min_support=0.3), sc.Clope(3))
    assert clusters_of(job).tolist() == [0] * 6 + [1] * 3 + [-1]
    assert job.status().items == 3
    assert job.model.predict(baskets).read_all()["cluster"].to_pylist() == clusters_of(job).tolist()
    with pytest.raises(sc.InputError, match="leaves no item"):
        fitted(tmp_path / "none", sc.Source(baskets, min_support=0.9))
