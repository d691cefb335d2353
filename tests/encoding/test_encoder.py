import datetime
import decimal
import uuid

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamclust import InputError, MemoryBudgetError
from streamclust._ext.vocabulary import Vocabulary
from streamclust.encoding.dictionaries import dictionary_of
from streamclust.encoding.encoder import Encoder
from streamclust.encoding.roles import Roles

VALUES = st.sampled_from(
    [None, "", "?", "a", "b", "A", "ab", "007", "7", "é", "a much longer value"]
)
BASKETS = st.lists(
    st.none() | st.lists(VALUES | st.text("xyz", max_size=4), max_size=90), max_size=12
)


def encoded(shape, table, size=1000):
    encoder = Encoder(shape, 1 << 30)
    parts = [encoder.encode(b, table.schema, 0) for b in table.to_batches(size) if len(b)]
    items = encoder.items()
    return [row for p in parts for row in p.rows["items"].to_pylist()], items.names(
        np.arange(len(items))
    )


def reference(rows):
    """Number the items of each row, which are already in order, as they first appear."""
    codes = {}
    return [[codes.setdefault(item, len(codes)) for item in row] for row in rows], list(codes)


@given(
    rows=st.lists(st.tuples(VALUES, VALUES, VALUES), max_size=20),
    size=st.integers(1, 8),
    dictionary=st.booleans(),
)
def test_wide_rows_match_reference_whatever_the_batches(rows, size, dictionary):
    columns = {
        name: pa.array([row[j] for row in rows], pa.string()) for j, name in enumerate("xyz")
    }
    if dictionary:
        columns = {name: array[::-1].dictionary_encode()[::-1] for name, array in columns.items()}
    named = [
        [f"{name}={v}" for name, v in zip("xyz", row, strict=True) if v not in (None, "", "?")]
        for row in rows
    ]
    assert encoded(Roles(columns=list("xyz"), missing=["?"]), pa.table(columns), size) == reference(
        named
    )


@given(
    seed=st.integers(0, 2**32),
    width=st.sampled_from([7, 8, 9, 16, 23, 300]),
    height=st.sampled_from([1, 8, 45, 700]),
    absent=st.sampled_from([0, 0.02, 0.6]),
)
@settings(max_examples=25)
def test_tables_of_several_tiles_match_reference(kernel_path, seed, width, height, absent):
    rng = np.random.default_rng(seed)
    height = min(height, 15_000 // width)
    columns = {
        f"c{j}": pa.array(rng.integers(size, size=height), mask=rng.random(height) < absent)
        for j, size in enumerate(rng.choice([1, 7, 8, 9, 14, 15, 16, 17, 200], width))
    }
    table = pa.table(columns)
    named = [
        [f"{c}={v}" for c, v in row.items() if v not in (None, 3)] for row in table.to_pylist()
    ]
    assert encoded(Roles(columns=list(columns), missing=["3"]), table, 600) == reference(named)


@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from([pa.string(), pa.large_string(), pa.string_view()]),
    size=st.sampled_from([3, 400]),
)
@settings(max_examples=15)
def test_texts_that_differ_in_one_byte_or_only_in_length_stay_apart(seed, kind, size):
    alike = [
        "a" * before + odd + "a" * after
        for before in range(11)
        for after in range(11)
        for odd in ("", "b", "\0")
    ]
    texts = [alike[j] for j in np.random.default_rng(seed).integers(len(alike), size=1200)]
    missing = ["a" * 9, "aab"]
    named = [[] if text in ("", *missing) else [f"c={text}"] for text in texts]
    table = pa.table({"c": pa.array(texts, kind)})
    assert encoded(Roles(columns=["c"], missing=missing), table, size) == reference(named)


@pytest.mark.parametrize("index", [-1, 3, 16, 2**31 - 1])
def test_an_index_outside_its_dictionary_is_refused(kernel_path, index):
    dictionaries = [dictionary_of(j, pa.array(["a", "b"], pa.large_string())) for j in range(8)]
    indices = np.zeros((8, 16), np.int32)
    indices[5, 9] = index
    with pytest.raises(IndexError, match="outside its dictionary"):
        Vocabulary().encode_table(dictionaries, list(indices), 16)


@given(baskets=BASKETS, size=st.integers(1, 5), kind=st.sampled_from([pa.list_, pa.large_list]))
def test_baskets_match_reference_whatever_their_inner_order(baskets, size, kind):
    sets = [sorted(set(basket or ()) - {None, "", "?"}, key=str.encode) for basket in baskets]
    rows, names = reference(sets)
    table = pa.table({"b": pa.array(baskets, kind(pa.string()))})
    assert encoded(Roles(item="b", missing=["?"]), table, size) == (
        [sorted(row) for row in rows],
        names,
    )


@given(seed=st.integers(0, 2**32), distinct=st.sampled_from([5, 60, 3_000]))
@settings(max_examples=12)
def test_baskets_of_every_length_are_sorted_without_repeats(kernel_path, seed, distinct):
    rng = np.random.default_rng(seed)
    lengths = rng.permutation(np.arange(420) % 70)
    baskets = [[f"i{n}" for n in rng.integers(distinct, size=length)] for length in lengths] * 2
    baskets[500] = [*baskets[500], None]
    rows, names = reference([sorted(set(basket) - {None}) for basket in baskets])
    found = encoded(Roles(item="b"), pa.table({"b": baskets}), 420)
    assert found == ([sorted(row) for row in rows], names)


@pytest.mark.parametrize(
    ("array", "names"),
    [
        (pa.array([2, None, 0, 2, 1]), ["2", "0", "1"]),
        (pa.array([-7, 2**62]), ["-7", str(2**62)]),
        (pa.array([2**64 - 1], pa.uint64()), [str(2**64 - 1)]),
        (pa.array([7.0, float("nan"), -0.0, 0.0, 2.5]), ["7", "0", "2.5"]),
        (pa.array([4006381333931.0, 1e300, float("inf")]), ["4006381333931", "1e+300", "inf"]),
        (
            pa.array([0, 10_500, 60_000], pa.timestamp("ms")),
            ["1970-01-01", "1970-01-01 00:00:10.5", "1970-01-01 00:01:00"],
        ),
        (pa.array([0], pa.timestamp("ns", "UTC")), ["1970-01-01 00:00:00Z"]),
        (pa.array([True, False]), ["true", "false"]),
        (pa.array([datetime.date(2024, 2, 29)]), ["2024-02-29"]),
        (pa.array([decimal.Decimal("1.50")]), ["1.50"]),
        (pa.array([b"ok", b"\xff\x00"]), ["ok", "\\xff00"]),
        (pa.array([uuid.UUID(int=1).bytes], pa.uuid()), [str(uuid.UUID(int=1))]),
        (pa.array(["a", None], pa.string_view()), ["a"]),
        (pa.nulls(2), []),
    ],
)
def test_values_of_any_type_become_text(array, names):
    assert encoded(Roles(columns=["c"]), pa.table({"c": array}))[1] == [
        f"c={name}" for name in names
    ]


def test_codes_widen_as_the_vocabulary_grows():
    rows, names = encoded(Roles(columns=["c"]), pa.table({"c": np.arange(70_000)}), 200)
    assert rows == [[code] for code in range(70_000)]
    assert names[-1] == "c=69999"


def test_a_vocabulary_beyond_the_cache_matches_reference():
    baskets = np.random.default_rng(0).integers(90_000, size=(3_000, 70)).astype(str).tolist()
    rows, names = reference([sorted(set(basket)) for basket in baskets])
    assert encoded(Roles(item="b"), pa.table({"b": baskets}), 700) == (
        list(map(sorted, rows)),
        names,
    )


def test_limits_are_refused_by_name(monkeypatch):
    table = pa.table({"b": [list(range(2_000))]})
    with pytest.raises(MemoryBudgetError, match="`memory`"):
        list(Encoder(Roles(item="b"), 100_000).encode(table.to_batches()[0], table.schema, 0))
    monkeypatch.setattr("streamclust.encoding.encoder.MOST_ITEMS", 1_000)
    with pytest.raises(InputError, match="over 1,000 distinct items"):
        encoded(Roles(item="b"), table)
    with pytest.raises(InputError, match="A basket has over 1,000,000"):
        encoded(Roles(item="b"), pa.table({"b": [np.arange(1_000_001)]}))
