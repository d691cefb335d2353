"""Which columns are amounts, and what is made of a decimal mark that a cell leaves open."""

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.encoding import measures
from streamclust.encoding.measures import NumberCensus
from streamclust.encoding.values import as_text

RNG, N = np.random.default_rng(0), 1_000
AGES = RNG.integers(18, 80, N)
DAYS = np.datetime64("2024-01-01") + RNG.integers(300, size=N)


@pytest.mark.parametrize(
    ("name", "cells", "reason"),
    [
        ("x", RNG.normal(size=N), measures.FRACTIONS),
        ("x", RNG.integers(10, size=N) / 2, measures.FRACTIONS),
        ("x", AGES, measures.COUNTS),
        ("x", AGES * 1.0, measures.COUNTS),
        ("x", np.sort(AGES), measures.COUNTS),
        ("x", 2024 - AGES, measures.COUNTS),
        ("x", [31, 45, 22, 67, 50], measures.COUNTS),
        ("x", RNG.normal(55_000, 9_000, N).astype(int), measures.COUNTS),
        ("x", RNG.lognormal(13, 1, N).astype(int), measures.COUNTS),
        ("x", RNG.integers(100, 999, N) * 10_000, measures.COUNTS),
        ("x", [*map(str, AGES), "unknown", "NA"], measures.COUNTS),
        ("x", [f"{age * 100_003:,}" for age in AGES], measures.COUNTS),
        ("number of calls", AGES, measures.COUNTS),
        ("paid", AGES, measures.COUNTS),
        ("x", RNG.integers(1, 13, N), measures.FEW),
        ("x", RNG.choice([0.5, 1.0], N), measures.FEW),
        ("x", DAYS[:5].repeat(9), measures.FEW),
        ("x", [f"{age:03}" for age in AGES], measures.ZEROS),
        ("StoreID", AGES, measures.NAMED_AS_CODE),
        ("post_code", AGES, measures.NAMED_AS_CODE),
        ("x", RNG.permutation(N), measures.SERIAL),
        ("x", RNG.choice(10 * N, N, replace=False), measures.SERIAL),
        ("x", RNG.integers(1, 10_000, N).cumsum(), measures.SERIAL),
        ("x", RNG.choice(RNG.integers(10_000, 99_999, 60), N), measures.FIXED_WIDTH),
        ("x", RNG.integers(2 * 10**9, 10**10, N), measures.FIXED_WIDTH),
        ("x", DAYS, measures.DATES),
        *(
            ("x", [day.item().strftime(form) for day in DAYS], measures.DATES)
            for form in ("%d.%m.%Y", "%Y/%m/%d %H:%M", "%d-%b-%y", "%B %d, %Y")
        ),
        ("x", AGES > 40, measures.WORDS),
        ("x", ["1", "2", "3", "4", "5+"] * 2 + ["none given"], measures.WORDS),
    ],
)
def test_reasons(name, cells, reason):
    text = as_text(pa.array(cells))
    for size in (len(text), 300):
        census = NumberCensus(name, ())
        for start in range(0, len(text), size):
            census.add(text[start : start + size])
        assert census.reason() == reason


@pytest.mark.parametrize(
    ("x", "other", "decimal", "first", "warns"),
    [
        (["1,234", "5,678"], "1", None, 1234, True),
        (["1.234", "5.678"], "1", None, 1.234, True),
        (["1.234", "987"], "1", None, 1234, True),
        (["1.234", "5.678"], "1,5", None, 1234, True),
        (["1.234", "5.678"], "1.5", None, 1.234, False),
        (["1,234", "5,678"], "1", "comma", 1.234, False),
        (["1.234", "5.678"], "1", ",", 1234, False),
        (["1,234", "5,5"], "1.5", None, 1.234, False),
        (["1.234 €", "5,5 €"], "1", None, 1234, False),
        (["1,234", "1,000,000"], "1", None, 1234, False),
    ],
)
def test_an_open_mark_is_settled_or_warned_of(x, other, decimal, first, warns):
    table = pa.table({"x": x, "other": [other] * 2})
    method = sc.MinCEntropy(clusters=2, kernel="gaussian", starts=1)
    found = sc.cluster(table, method, numeric=["x", "other"], decimal=decimal)
    assert found.description.typical[found.labels[0]][0].items[0] == f"x={first}"
    assert any("'x', a value such as" in each for each in found.description.warnings) == warns


def test_correlations_read_them_alike():
    a = np.arange(40.0) ** 2 * 10
    table = pa.table({"a": a, "b": [f"${2 * x:,.0f}" for x in a]})
    with pytest.raises(sc.InputError, match="either decimals or thousands"):
        sc.correlations(table)
    assert str(sc.correlations(sc.Source(table, decimal="point"))[0]) == "b = 2 * a"


def test_bin_names_dates_as_dates():
    found = sc.cluster(pa.table({"day": DAYS}), sc.Clope(2), bin="day")
    assert all("2024-" in name for c in found.model.clusters for name in c.occ)
