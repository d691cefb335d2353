"""How cells become numbers, and which columns are set aside."""

import datetime as dt
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamclust as sc
from streamclust.encoding.notation import NumberColumn
from streamclust.encoding.numbers import NumberReader


def read(cells, missing=(), step=100):
    """The exact numbers, with None for a gap, and what was learned of the column."""
    column, batch, values = NumberColumn("x"), pa.record_batch({"x": cells}), []
    for start in range(0, len(batch), step):
        numbers = NumberReader([column], missing).read(batch.slice(start, step))
        parts = zip(numbers.high[0], numbers.low.get(0, 0 * numbers.high[0]), strict=True)
        values += [
            None if np.isnan(high) else Fraction(high) + Fraction(low) for high, low in parts
        ]
    return values, column


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (
            [" 1.5 ", "+2", "-1e3", ".5", "", None, "NA", "nan", "-inf"],
            [1.5, 2, -1000, 0.5] + [None] * 5,
        ),
        (["1,5", "2", "1,250"], [1.5, 2, 1.25]),
        (["1,234.5", "1,234,567", "12,34,567", "1'234.5"], [1234.5, 1234567, 1234567, 1234.5]),
        (["1.234,5", "1.234.567", "1 234,5", "1\u202f234"], [1234.5, 1234567, 1234.5, 1234]),
        (["$1.5", "-$2", "$-2", "($1,000.25)", "$ (3)"], [1.5, -2, -2, -1000.25, -3]),
        (["12,5 €", "(3)", "4-", "\u22125", "#N/A"], [12.5, -3, -4, -5, None]),
        (["12.5%", "-3 %", "\uff11\uff0e\uff15"], [12.5, -3, 1.5]),
        (["01:00:01.5"], [3601.5]),
        (["1970-01-03", "9999-12-31"], [2, 2932896]),
        (["1970-01-01 00:01", "1970-01-01T00:00:01.25"], [60, 1.25]),
        (["1970-01-01T01:00:00+01:00", "1970-01-01 00:00:02Z"], [0, 2]),
        (
            ["-1700000000000000.25", "1700000000000000.0625"],
            [-17 * 10**14 - Fraction(1, 4), 17 * 10**14 + Fraction(1, 16)],
        ),
        (pa.array(["7", None, "7"]).dictionary_encode(), [7, None, 7]),
        (pa.DictionaryArray.from_arrays([1], ["unused", "3"]), [3]),
        ([Decimal("1.25"), None], [1.25, None]),
        (pa.array([2**64 - 1, None], pa.uint64()), [2**64 - 1, None]),
        (pa.array([1.5, None], pa.float32()), [1.5, None]),
        ([dt.date(1969, 12, 31), None], [-1, None]),
        (pa.array([86_400_000], pa.date64()), [1]),
        ([dt.timedelta(minutes=1, milliseconds=500)], [60.5]),
        ([dt.time(1, 0, 1)], [3601]),
    ],
)
def test_cells_are_read_exactly(cells, expected):
    values, column = read(cells)
    assert (values, column.fault) == (expected, None)


@given(st.lists(st.integers(-(9 * 10**18), 9 * 10**18) | st.none(), min_size=1))
def test_every_digit_of_an_integer_is_kept(integers):
    cells = pa.array(integers, pa.int64())
    assert read(cells)[0] == read(cells.cast(pa.string()))[0] == integers


@pytest.mark.parametrize(
    ("cells", "fault"),
    [
        (["1,234", "12"], "decimals or thousands"),
        (["1,5", "1.234"], "commas and with points"),
        (["1,234.5", "1.234,5"], "commas and with points"),
        (["$1", "€1"], "a mix of $ and €"),
        *((["1", x], f"{x!r} is not a number") for x in ("1,23,4", "1.2.3", "12 34", "(1", "-1-")),
        *((["1", x], f"{x!r} is not a number") for x in ("$1%", "1,234 567", "0,123,456", "5 kg")),
        (["1", "0x10", "12%"], "'0x10' is not a number"),
        (["2020-01-01", "2020-04-31", "x"], "'2020-04-31' is not a number"),
        (["2020-01-01", "5"], "dates and numbers"),
        (["2020-01-01 10:00", "2020-01-01 10:00Z"], "time zone"),
    ],
)
def test_doubtful_text_is_never_guessed_at(cells, fault):
    assert fault in read(cells)[1].fault


_TEXTS = [
    "1",
    " 2",
    "+3",
    "1.",
    "1e2",
    "1,5",
    "1,500",
    "1.500",
    "$1,500.5",
    "NaN",
    "Infinity",
    "",
    "?",
    "x",
    "2020-01-01",
]


@given(
    st.lists(st.sampled_from(_TEXTS), min_size=1, max_size=6), st.sampled_from(["?", "1.", "1,5"])
)
def test_reading_does_not_depend_on_the_batches(cells, missing):
    (whole, column), (singly, other) = read(cells, [missing]), read(cells, [missing], step=1)
    assert column.fault == other.fault
    assert column.fault or whole == singly


def test_missing_applies_to_every_type():
    for cells in ([-999, 1], [-999.0, 1], ["-999.00", "1"], ["?", "1"]):
        assert read(cells, ["-999", "?"])[0] == [None, 1]
    assert read([dt.date(9999, 12, 31), dt.date(1970, 1, 2)], ["?", "9999-12-31"])[0] == [None, 1]


def test_columns_are_set_aside_with_a_notice(caplog):
    a = np.arange(40.0) ** 2
    table = pa.table(
        {"id": range(40), "A": a, "b": [f"{x / 2}".replace(".", ",") for x in a], "skip": a}
        | {"flat": [3] * 40, "word": ["x"] * 40, "flag": [True] * 40, "none": [np.nan] * 40}
        | {"typo": ["1"] * 39 + ["?"], "sparse": [1, 2] + [None] * 38}
    )
    caplog.set_level("INFO")
    found = sc.correlations(sc.Source(table, key="ID", exclude="skip"))
    assert [str(each) for each in found] == ["b = 0.5 * A"]
    assert set(found.set_aside) == {"flat", "word", "flag", "none", "typo", "sparse"}
    assert "'typo': '?' is not a number. If that marks a gap, name it with --missing" in caplog.text
    assert "'flat': constant" in caplog.text
    assert "commas in 'b' as decimal marks" in caplog.text
    assert sc.correlations(sc.Source(table, columns=["skip", "a"])).columns == ["A", "skip"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (sc.Source(pa.table({"aa": [1], "b": [1]}), columns="aaa"), "Did you mean 'aa'"),
        (pa.table({"a": [1, 2], "b": ["x", "y"]}), r"has 1 \('b': 'x' is not a number\)"),
        (pa.table({"a": [1], "b": [1]}).slice(0, 0), "no rows"),
        ([["a", "b"]], "baskets"),
    ],
)
def test_a_table_with_nothing_to_search_is_refused(source, message):
    with pytest.raises(sc.InputError, match=message):
        sc.correlations(source)
