import datetime
import uuid
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streamclust.errors import InputError
from streamclust.sources.memory import open_memory
from tests.sources.contract import CursorContract, rows_of, sample

AN_ID = uuid.UUID(int=1)


def opened(data):
    return open_memory(data)


class TestArrowTable(CursorContract):
    make = staticmethod(pa.table)

    @pytest.fixture
    def load(self):
        return lambda table: lambda: opened(self.make(table))


class TestPandas(TestArrowTable):
    make = staticmethod(pd.DataFrame.from_arrow)


class TestPolars(TestArrowTable):
    make = staticmethod(pl.DataFrame)


class TestLazyFrame(TestArrowTable):
    reopens = False
    make = staticmethod(lambda table: pl.DataFrame(table).lazy())


class TestRelation(TestArrowTable):
    reopens = False
    make = staticmethod(lambda table: duckdb.connect().from_arrow(table))


class TestArrowReader(TestArrowTable):
    reopens = False
    make = staticmethod(lambda table: table.to_reader())

    def test_an_empty_source_yields_no_rows(self):
        """Without a single batch, a reader looks just like one that was consumed."""
        empty = sample(20).to_batches()[0].slice(0, 0)
        assert rows_of(opened(pa.RecordBatchReader.from_batches(empty.schema, [empty]))) == []
        with pytest.raises(InputError, match="empty or was already consumed"):
            rows_of(opened(pa.RecordBatchReader.from_batches(empty.schema, [])))


class Exporter:
    def __init__(self, data):
        self.data = data

    def __arrow_c_stream__(self, requested_schema=None):
        return self.data.__arrow_c_stream__(requested_schema)


class TestExporter(TestArrowReader):
    make = staticmethod(Exporter)
    many = 132_000


def baskets(data):
    cursor = opened(data)
    assert cursor.basket_column == "items"
    return [row[0] for row in rows_of(cursor)]


def column(frame):
    return [row[0] for row in rows_of(opened(frame))]


@pytest.mark.parametrize("wrap", [list, tuple, iter, lambda rows: pd.Series(rows, dtype=object)])
def test_baskets_of_every_shape(wrap):
    data = [["b", "a"], ("c",), {3, "1", 2}, np.array([7, 8]), range(2), None, [], float("nan")]
    assert baskets(wrap(data)) == [
        ["b", "a"],
        ["c"],
        ["1", "2", "3"],
        ["7", "8"],
        ["0", "1"],
        [],
        [],
        [],
    ]


@pytest.mark.parametrize(
    "wrap", [pa.array, lambda rows: pa.chunked_array([rows]), pl.Series, np.array]
)
def test_arrays_of_baskets(wrap):
    assert baskets(wrap([["a", "b"], ["c", "d"]])) == [["a", "b"], ["c", "d"]]


ITEMS = [
    *[(seven, "7") for seven in (7, "7", 7.0, np.int8(7), np.float32(7), b"7", Decimal(7))],
    *[(nothing, None) for nothing in (None, float("nan"), pd.NA, pd.NaT, np.datetime64("NaT"))],
    (True, "true"),
    (2**70, str(2**70)),
    (Decimal("1.50"), "1.50"),
    (b"\xff", "\\xff"),
    ("\ud800", "\\ud800"),
    (datetime.date(2024, 2, 29), "2024-02-29"),
    (datetime.datetime(2024, 2, 29, 1), "2024-02-29 01:00:00.000000"),
    (uuid.UUID(int=1), "00000000-0000-0000-0000-000000000001"),
    (1j, "1j"),
]


def test_an_item_has_the_same_text_whatever_is_beside_it():
    values, texts = map(list, zip(*ITEMS, strict=True))
    assert baskets([values]) == [texts]
    assert [baskets([[value]])[0][0] for value in values] == texts
    assert column(pd.DataFrame({"mixed": values})) == texts


def test_sets_have_one_order_at_any_depth():
    letters = list("abcdefghij")
    assert baskets([set(letters), [frozenset(letters)]]) == [letters, [str(letters)]]
    assert column(pd.DataFrame({"tags": [set(letters), None]})) == [letters, []]


def test_a_generator_may_reuse_its_list():
    def generate(basket):
        for item in "ab":
            basket[:] = [item]
            yield basket

    assert baskets(generate([])) == [["a"], ["b"]]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([["a"], "milk"], "Row 1 is a bare string"),
        (iter([b"milk"]), "Row 0 is a bare string"),
        (pl.Series(["milk"]), "bare string"),
        (pd.DataFrame({"tags": [["a"], "milk"]}), "Row 1 of the column 'tags' is a bare string"),
        ([1, 2], "of type int"),
        ([{"a": 1}], "of type dict"),
        ([[object()]], "no text of its own"),
        ({frozenset("a")}, "no order"),
        ({"a": [1]}, "cannot be of type dict"),
        (7, "cannot be of type int"),
        (np.array(7), "cannot be of type ndarray"),
        (pd.DataFrame([[1, 2]], columns=[1, "1"]), "More than one column"),
        (duckdb.connect().sql("select error('no ' || range)::text from range(3)"), "no 0"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refuses(data, message):
    with pytest.raises(InputError, match=message):
        rows_of(opened(data))


def test_a_faulty_column_matters_only_if_it_is_read():
    cursor = opened(pd.DataFrame({"tags": [["a"], "milk"], "n": [1, 2]}))
    assert rows_of(cursor.read(["n"])) == [(1,), (2,)]


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (pd.Series([1.5, np.nan]), [1.5, None]),
        (pd.Series([1, None], dtype="Int64"), [1, None]),
        (pd.Series([1, np.nan, None], dtype=object), [1, None, None]),
        (pd.Series([np.nan, None], dtype=object), [None, None]),
        (pd.Series(["a", None], dtype="category"), ["a", None]),
        (pd.Series([1, 2], dtype="category"), [1, 2]),
        (pd.Series([1, "a", None], dtype="category"), ["1", "a", None]),
        (pd.cut(pd.Series([1, 9]), [0, 5]), ["(0.0, 5.0]", None]),
        (pd.period_range("2024-01", periods=1, freq="M"), ["2024-01"]),
        (pd.arrays.SparseArray([0, 1]), [0, 1]),
        (pd.Series([AN_ID]), [AN_ID if pa.cpp_version_info.major >= 24 else str(AN_ID)]),
        (pd.Series([{"b": 1, "a": 2}]), ["['a: 2', 'b: 1']"]),
        (pd.Series([[1, "a"], np.array(["b"]), np.nan]), [["1", "a"], ["b"], []]),
        (pd.Series([], dtype=object), []),
    ],
)
def test_pandas_columns(values, expected):
    assert column(pd.DataFrame({"v": values})) == expected


def test_pandas_names_and_indexes():
    frame = pd.DataFrame([[1, 2]], index=[9])
    assert opened(frame).schema.names == ["0", "1"]
    assert rows_of(opened(frame.rename_axis("id"))) == [(9, 1, 2)]
    assert opened(frame.set_index(0, drop=False)).schema.names == ["0", "1"]
    levels = pd.MultiIndex.from_tuples([("a", ""), ("b", "c")])
    assert opened(frame.set_axis(levels, axis=1)).schema.names == ["a", "b.c"]


@pytest.mark.parametrize("wrap", [pl.DataFrame, pl.LazyFrame])
@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        (["a", None], pl.Categorical, ["a", None]),
        (["a", None], pl.Enum(["b", "a"]), ["a", None]),
        ([["a"], None], pl.List(pl.Categorical), [["a"], None]),
        ([[1, 2]], pl.Array(pl.Int8, 2), [[1, 2]]),
        ([1, "a"], pl.Object, ["1", "a"]),
        ([2**100, 1], pl.Int128, [str(2**100), "1"]),
        ([None], pl.Null, [None]),
    ],
)
def test_polars_columns(wrap, values, kind, expected):
    assert column(wrap({"^v.*$": pl.Series(values, dtype=kind)})) == expected


def test_the_fingerprint_tells_the_same_data_from_other_data():
    table = sample(100)
    others = [table.slice(1), table.slice(0, 99), table.rename_columns(["a", "b", "c"])]
    others += [[["a", "b"]], [["a"], ["b"]], pd.DataFrame({"v": ["a"]}), pd.DataFrame({"v": ["b"]})]
    prints = [opened(data).fingerprint() for data in [table, *others]]
    assert len(set(prints)) == len(prints)
    assert opened(sample(100)).fingerprint() == prints[0]


ONE_SHOT = {
    "generator": lambda: (["a"] for _ in range(70_000)),
    "iterator": lambda: iter([["a"]] * 70_000),
    "reader": lambda: sample(10).to_reader(2),
    "wrapped reader": lambda: Exporter(sample(10).to_reader(2)),
}


@pytest.mark.parametrize("make", ONE_SHOT.values(), ids=ONE_SHOT)
@pytest.mark.parametrize("consume", [list, next])
def test_a_consumed_stream_does_not_pass_for_the_data(make, consume):
    data = make()
    cursor = opened(data)
    consume(cursor.read())
    for again in (cursor, opened(data)):
        with pytest.raises(InputError, match=r"already (partly )?consumed"):
            list(again)


@pytest.mark.parametrize("make", [Exporter, duckdb.from_arrow, lambda t: pl.DataFrame(t).lazy()])
def test_a_stream_that_can_run_again_does(make):
    table = pa.Table.from_batches(sample(10).to_batches(2))
    cursor = opened(make(table))
    next(cursor.read())
    assert rows_of(cursor) == rows_of(cursor) == rows_of(opened(table))


def test_no_baskets_is_not_an_error_here():
    assert baskets([]) == baskets(basket for basket in ()) == []
