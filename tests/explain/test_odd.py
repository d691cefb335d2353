"""The oddest rows are those that were made so, for reasons that are true."""

import re

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from bench import real
from bench.datasets import planted_baskets
from bench.suites.trust import with_shuffled_rows
from streamclust.explain.odd import odd_rows
from streamclust.explain.profiles import Profiles
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.store import spool
from tests.explain.fitted import all_rows, fitted

REASON = re.compile(
    r"(?P<cell>.+?) is (?:rare|high|low|its least usual value)(?P<own> in its cluster)?"
    r"(?: where (?P<where>.+))?: (?:(?P<side>under \S+|\S+ or more) in )?"
    r"(?P<few>[\d,]+) of (?P<rows>[\d,]+) rows"
)


def oddest(reader, count):
    return odd_rows(reader, Profiles(reader.model), count, Resources(), Control())


def holding(frame, condition):
    if "=" in condition:
        name, value = condition.split("=")
        return frame[name].isna() if value == "(missing)" else frame[name].astype(str) == value
    name, limits = condition.split(" is ")
    low, high = re.search(r"at least (\S+)", limits), re.search(r"under (\S+)", limits)
    return frame[name].between(
        float(low[1]) if low else -np.inf, float(high[1]) if high else np.inf, inclusive="left"
    )


@pytest.mark.parametrize("binned", [False, True])
def test_shuffled_customers_are_found_for_true_reasons(public_data, tmp_path, binned):
    frame = with_shuffled_rows(real.telco(public_data), seed=1)
    shape = {"bin": list(frame.select_dtypes("number"))} if binned else {}
    reader = fitted(tmp_path, frame, sc.MinCEntropy(clusters=5, starts=1), **shape)
    found, clusters = oddest(reader, 100), all_rows(reader)[1]
    assert sum(row.key["row"] >= len(frame) - 20 for row in found) >= 16
    assert [row.score for row in found] == sorted((row.score for row in found), reverse=True)
    for row in found:
        assert row.cluster == clusters[row.key["row"]]
        assert 1 <= len(row.reasons) <= 3
        for said in map(REASON.fullmatch, row.reasons):
            among = clusters == row.cluster if said["own"] else np.ones(len(frame), bool)
            among &= holding(frame, said["where"]).to_numpy() if said["where"] else True
            side = re.sub(r"(.*) or more", r"at least \1", said["side"] or "")
            alike = holding(
                frame, f"{said['cell'].split('=')[0]} is {side}" if side else said["cell"]
            )
            assert (among & alike)[row.key["row"]]
            assert (f"{(among & alike).sum():,}", f"{among.sum():,}") == (said["few"], said["rows"])


def test_mixed_up_baskets_are_odd_and_short_or_long_ones_are_not(tmp_path):
    rng = np.random.default_rng(0)
    lengths = np.minimum(rng.geometric(0.12, 4000), 40)
    baskets = [
        (rng.choice(50, n, replace=False) + j % 4 * 50).tolist() for j, n in enumerate(lengths)
    ]
    strays = [rng.choice(200, n, replace=False).tolist() for n in (4, 8, 16, 32)]
    found = oddest(fitted(tmp_path, baskets + strays, sc.MinCEntropy(clusters=4)), 4)
    assert {row.key["row"] for row in found} == {4000, 4001, 4002, 4003}


def test_the_oddest_baskets_have_the_lengths_of_the_rest(tmp_path):
    table = planted_baskets(6000, segments=4, noise=0.3)
    reader = fitted(tmp_path, table, sc.MinCEntropy(clusters=4), item="items")
    (rows, clusters), found = all_rows(reader), oddest(reader, 200)
    theirs = rows.lengths[[row.key["row"] for row in found]]
    quartiles = [0.25, 0.5, 0.75]
    assert np.quantile(theirs, quartiles) == pytest.approx(
        np.quantile(rows.lengths, quartiles), abs=1
    )
    item = int(found[0].reasons[0].split()[0])
    holds, own = (
        np.array([item in each for each in table["items"].to_pylist()]),
        clusters == found[0].cluster,
    )
    assert found[0].reasons[0] == (
        f"{item} is in {(holds & own).sum()} of {own.sum():,} rows in its cluster, "
        f"and {holds.sum()} in all"
    )


@pytest.mark.parametrize("shape", [{}, {"bin": ["paid"]}, {"bin": ["paid"], "columns": ["paid"]}])
def test_a_wild_number_is_found_by_its_key_in_a_late_segment(tmp_path, monkeypatch, shape):
    monkeypatch.setattr(spool, "SEGMENT_ROWS", 100)
    paid = np.random.default_rng(0).uniform(10, 20, 600)
    paid[555] = 1500
    table = pa.table({"id": [f"k{j}" for j in range(600)], "paid": paid, "kind": list("ab") * 300})
    batches = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(100))
    [row] = oddest(fitted(tmp_path, batches, sc.MinCEntropy(clusters=2), key="id", **shape), 1)
    assert row.key == {"id": "k555"}
    assert re.fullmatch(r"paid=1500 is high: \S+ or more in 1 of 600 rows", row.reasons[0])


def test_a_baskets_attributes_count_too(tmp_path):
    table = planted_baskets(800, segments=2, noise=0)
    shop = np.array(["north", "south"])[table["segment"].to_numpy()]
    shop[7] = "south" if shop[7] == "north" else "north"
    table = table.append_column("shop", pa.array(shop))
    reader = fitted(tmp_path, table, sc.MinCEntropy(clusters=2), item="items", attributes="shop")
    [row] = oddest(reader, 1)
    assert row.key == {"row": 7}
    assert row.reasons[0].startswith(f"shop={shop[7]} is rare in its")


def test_there_are_no_more_than_the_rows_that_hold_something(tmp_path):
    reader = fitted(tmp_path, [["tea"], [], ["tea"], ["saw"]], sc.Clope(2))
    assert [row.key["row"] for row in oddest(reader, 10)] == [3, 0, 2]
    assert oddest(reader, 0) == []
