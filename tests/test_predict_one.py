"""`predict_one` gives what `predict` gives for the same row, whichever way it takes."""

import logging
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamclust as sc
from streamclust.encoding.cells import Cells, UnusualError
from streamclust.encoding.notation import NumberColumn
from streamclust.encoding.roles import Roles
from streamclust.encoding.stream import RowStream
from streamclust.engine.predict_one import RowLabeller
from streamclust.runtime.control import Control
from streamclust.sources.memory import TableCursor
from streamclust.sources.memory.objects import object_column, texts

ALL = ["name", "score", "confidence"]
WORDS = ["tea", "caf\xe9", "a b", "7", "2.5", "true", "2024-01-02", "saw", "nails", "0", "x,y", "z"]
ODD = [
    None, "", " ", "?", " tea ", "cafe\u0301", "a\xa0b", "\ufeffsaw", "kelp", "TEA", 7, 7.0, 2.5,
    True, False, 0, -0.0, 1e12, float("nan"), np.int64(7), np.float32(2.5), np.str_("tea"), pd.NA,
    date(2024, 1, 2), datetime(2024, 1, 2), Decimal("2.5"), b"tea", "\udcff",
]  # fmt: skip
AMOUNTS = [
    None, 3, -1, 99.5, float("inf"), "12.5", " 40 ", "1.234", "1,234", "12,5", "$1,234.50", "5%",
    "(20)", "N/A", "?", "soon", True, Decimal("20.5"), np.float32(0.1), np.int8(9), 10**30, "1e2",
]  # fmt: skip
DAYS = [
    None, pd.NaT, date(2024, 2, 3), datetime(2024, 2, 3, 4, 5, 6, 7),
    pd.Timestamp("2024-06-01 12:00"),
    datetime(2024, 3, 1, tzinfo=timezone(timedelta(hours=9))), "2024-03-01", "2024-02-30", 5,
    "2024-03-01T10:00:00Z", "2024-03-01 10:00:00+02:00", np.datetime64("2024-03-01"), time(3),
]  # fmt: skip
LISTS = ["tea; saw", "tea;kelp", "tea|saw", "tea,saw", '["tea", "7"]', "?", " caf\xe9 ;;", "[[1]]"]


@cache
def frame():
    """Three groups, which show in columns of every kind."""
    rng = np.random.default_rng(0)
    group = rng.integers(3, size=240)

    def words():
        return [WORDS[(4 * g + rng.integers(5)) % 12] for g in group]

    baskets = [sorted(set(each)) for each in zip(words(), words(), words(), strict=True)]
    amount = (10 + 40 * group + rng.normal(0, 9, 240)).round(2)
    return pd.DataFrame(
        {
            "id": range(240),
            "a": words(),
            "b": words(),
            "amount": amount,
            "euros": [f"{x:.2f}".replace(".", ",") for x in amount],
            "day": pd.Timestamp("2024-01-01") + pd.to_timedelta(60 * group + amount // 3, "D"),
            "items": baskets,
            "text": ["; ".join(each) for each in baskets],
        }
        | {word: [int(word in each) for each in baskets] for word in WORDS}
    )


ENTROPY, CLOPE = sc.MinCEntropy(clusters=3), sc.Clope(1.5)
PLAIN, MIXED = {"columns": ["a", "b"]}, {"columns": ["a", "amount", "day"], "missing": ["?", "-1"]}
MODELS = {
    "baskets": (ENTROPY, {"item": "items", "missing": "?"}),
    "pruned": (CLOPE, {"item": "items", "min_support": 0.19}),
    "lines": (CLOPE, {"item": "items", "attributes": "a"}),
    "attributes": (ENTROPY, {"item": "items", "attributes": ["a", "amount"]}),
    "item columns": (ENTROPY, {"item": ["a", "b"]}),
    "split items": (CLOPE, {"item": "text", "split": "text", "missing": "?"}),
    "split column": (ENTROPY, {"columns": ["text", "a"], "split": "text"}),
    "matrix": (ENTROPY, {"matrix": True, "columns": WORDS, "missing": ["7", "tea"]}),
    "mixed": (ENTROPY, MIXED),
    "commas": (ENTROPY, {"columns": ["euros", "amount"], "numeric": ["euros", "amount"]}),
    "bins": (sc.Subcad(clusters=3), {"columns": ["a"], "bin": ["amount", "day"]}),
    "quadratic": (sc.MinCEntropy(clusters=3, objective="quadratic"), PLAIN),
    "gaussian": (sc.MinCEntropy(clusters=3, kernel="gaussian"), {"columns": ["amount"]}),
    "forward": (sc.ForwardSearch(starts=20), {"columns": WORDS}),
}


@cache
def model_of(case):
    method, options = MODELS[case]
    rows = frame().explode("items") if case == "lines" else frame()
    return sc.cluster(rows, method, key="id", **options).model


def as_frame(row):
    return pd.DataFrame({name: pd.Series([cell], dtype=object) for name, cell in row.items()})


def outcome(work):
    try:
        return work()
    except sc.InputError:
        return "refused"


def predicted(model, source):
    [row] = model.predict(source, with_=["name", "confidence"]).read_all().to_pylist()
    return {name: row[name] for name in ("cluster", *ALL)}


def spoiled(row, rng):
    """With a few cells that are written in another way, or hold something else."""

    def pick(values):
        return values[rng.integers(len(values))]

    pools = {"amount": AMOUNTS, "euros": AMOUNTS, "day": DAYS, "text": LISTS + ODD}
    row = row | {n: pick(pools.get(n, ODD)) for n in row if n != "items" and rng.random() < 0.3}
    return row | {"items": [*row["items"][rng.integers(3) :], *(pick(ODD) for _ in range(2))]}


@pytest.mark.parametrize("case", MODELS)
def test_it_agrees_with_predict(case, caplog):
    model, rng = model_of(case), np.random.default_rng(1)
    used = {"items", *model._one_by_one._columns}
    for row in frame()[:30].to_dict("records"):
        row = spoiled({name: row[name] for name in row if name in used}, rng)
        caplog.clear()
        with caplog.at_level(logging.DEBUG, "streamclust"):
            found = outcome(lambda row=row: model.predict_one(row, with_=ALL))
        assert not caplog.records
        assert found == outcome(lambda row=row: predicted(model, as_frame(row))), row
        if case in ("baskets", "pruned", "split items", "matrix"):
            assert model.predict_one(row["items"], with_=ALL) == predicted(model, [row["items"]])


@pytest.mark.parametrize("case", MODELS)
def test_usual_rows_take_the_short_way_to_the_whole_table_s_labels(case, monkeypatch):
    model = model_of(case)
    whole = model.predict(frame()).read_all()["cluster"].to_pylist()
    monkeypatch.delattr(RowLabeller, "_streamed")
    with ThreadPoolExecutor(4) as pool:
        assert [*pool.map(model.predict_one, frame().to_dict("records"))] == whole
    assert len(set(whole)) > 1


VALUES = st.one_of(
    st.text(" \xa0\u0301\u3000\0\r?ae1"), st.integers(), st.floats(), st.booleans(), st.dates()
)
NUMBERS = st.one_of(
    st.text("0123456789.,-$% ", max_size=9),
    st.from_regex(r"-?[$€]?[0-9]{1,3}([.,][0-9]{3})?([.,][0-9]{1,4})?%?", fullmatch=True),
    st.integers(),
    st.floats(),
    st.decimals(places=3),
)
MOMENTS = st.datetimes(timezones=st.sampled_from([None, UTC, timezone(timedelta(hours=-7))]))
MOMENTS |= st.dates() | st.dates().map(str) | st.datetimes().map(lambda at: f"{at:%F %T}")


@settings(max_examples=300, derandomize=True, deadline=None)
@given(VALUES, st.booleans())
def test_a_value_has_the_text_that_the_stream_gives_it(value, tidy):
    roles = Roles(missing=["?", "1"], tidy=tidy, missing_by_value=True)
    try:
        text = Cells(roles).text(value)
    except UnusualError:
        assert isinstance(value, float)
    else:
        for cells in (texts([value]), object_column("a", [value]).chunk(0)):
            assert roles.texts(cells).to_pylist() == [text]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.tuples(NUMBERS, st.just("numbers")) | st.tuples(MOMENTS, st.just("dates")),
    st.sampled_from(".,"),
)
def test_a_value_is_the_number_that_the_stream_makes_it(cell, mark):
    value, kind = cell
    column = NumberColumn("x", decimal=mark, vouched=True, kind=kind)
    fitted = Roles(numeric=["x"], mixed=True, missing=["-1"], written={"x": column})
    try:
        number = Cells(fitted).number(value, kind)
    except UnusualError:
        return
    cursor = TableCursor("the row", pa.table({"x": object_column("x", [value])}))
    with RowStream(cursor, fitted.copy(), 1 << 30, Control()) as stream:
        stream.settle(fitted, None, None)
        [part] = stream
    np.testing.assert_equal(number, part.numbers.high[0, 0])


def test_a_row_may_come_in_any_usual_form():
    model, row = model_of("mixed"), {"a": "saw", "amount": 50.0, "day": date(2024, 3, 15)}
    wanted = model.predict_one(row, with_="score")
    forms = [
        pd.Series(row),
        namedtuple("Row", row)(**row),
        {name.upper(): cell for name, cell in row.items()},
        row | {"id": None, "other": object(), "amount": "5e1"},
    ]
    assert [model.predict_one(each, with_="score") for each in forms] == [wanted] * 4
    model = model_of("baskets")
    forms = [
        ("tea", 7),
        {"tea", "7"},
        iter(["7", "tea"]),
        np.array(["tea", "7"]),
        {"items": [7, "tea"]},
    ]
    wanted = model.predict_one(["tea", "7"], with_=ALL)
    assert [model.predict_one(each, with_=ALL) for each in forms] == [wanted] * 5
    assert [model.predict_one(each) for each in ([], ["kelp"], {"items": None})] == [-1] * 3
    assert type(model.predict_one(["tea"])) is int


def test_items_may_be_pairs():
    baskets = [[("tea", 1), ("milk", 2)], [("saw", 1)]]
    assert [*map(sc.cluster(baskets, CLOPE).model.predict_one, baskets)] == [0, 1]


def test_a_model_of_an_array_takes_one_of_its_rows():
    array = frame()[["amount", "amount"]].to_numpy() * [1, 0.5]
    result = sc.cluster(array, ENTROPY)
    whole = result.model.predict(array).read_all()["cluster"].to_pylist()
    assert [*map(result.model.predict_one, array)] == whole


@pytest.mark.parametrize(
    ("case", "row", "message"),
    [
        ("baskets", "tea", "not a str"),
        ("baskets", None, "not a NoneType"),
        ("baskets", [["tea"], ["saw"]], "a list of rows"),
        ("baskets", [object()], "no text of its own"),
        ("baskets", {"tea": 1}, "no column 'items' in the row"),
        ("attributes", ["tea"], "'a' beside a basket's items"),
        ("mixed", ["tea", 3], "a dict of 'a', 'amount', 'day'"),
        ("mixed", pd.DataFrame({"a": ["tea"]}), "For several rows, use predict"),
        ("mixed", {"a": ["tea"], "amount": 1, "day": None}, "'a' takes one value"),
        ("mixed", {}, "no column 'a'"),
        ("bins", {"a": "tea", "amont": 1, "day": None}, "Did you mean 'amont'"),
        ("bins", {"a": "tea", "amount": "soon", "day": None}, "'amount' should hold numbers"),
    ],
)
def test_bad_input_is_named(case, row, message):
    with pytest.raises(sc.InputError, match=message):
        model_of(case).predict_one(row)


def test_only_several_rows_are_told_that_they_lack_the_key(caplog):
    model = model_of("baskets")
    for rows in (1, 2):
        caplog.clear()
        model.predict([["tea"]] * rows).read_all()
        assert caplog.text.count("The key 'id' is not in") == rows - 1
