"""The kernels for keys, against Python's own comparisons."""

from bisect import bisect_right

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamclust._ext.keys import Texts, by_group, distinct, narrow
from streamclust.encoding import words

_ALIKE = st.lists(st.sampled_from([b"\0", b"a", b"\xff", b"12345678"]), max_size=4).map(b"".join)
VALUES = {
    pa.int8(): st.integers(-3, 3),
    pa.int64(): st.integers(-(2**63), 2**63 - 1),
    pa.uint64(): st.integers(0, 2**64 - 1),
    pa.float32(): st.floats(allow_nan=False, width=32) | st.sampled_from([0.0, -0.0]),
    pa.decimal128(30, 2): st.decimals(-(10**25), 10**25, places=2),
    pa.date32(): st.dates(),
    pa.bool_(): st.booleans(),
    pa.binary(): _ALIKE,
    pa.binary(9): st.binary(min_size=9, max_size=9),
    pa.string(): st.text("aé€", max_size=7),
}


@st.composite
def keyed(draw):
    """Keys as a batch that does not start at its buffers' start, and as tuples."""
    kinds = draw(st.lists(st.sampled_from(list(VALUES)), min_size=1, max_size=3))
    pool = draw(st.lists(st.tuples(*(VALUES[kind] for kind in kinds)), min_size=1, max_size=8))
    rows = draw(st.lists(st.sampled_from(pool), min_size=2, max_size=20))
    arrays = map(pa.array, zip(*rows, strict=True), kinds)
    return pa.record_batch({f"k{j}": array for j, array in enumerate(arrays)})[1:], rows[1:]


@settings(max_examples=150)
@given(keyed(), st.integers(0, 6))
def test_ranks_ranges_and_hashes_agree_with_comparing(both, count):
    keys, rows = both
    known = sorted(set(rows))
    ranks, firsts = words.ranks(keys, ())
    assert ranks.tolist() == [known.index(row) for row in rows]
    assert firsts.tolist() == [rows.index(key) for key in known]
    marks = keys[:count].take(words.in_order(keys[:count], ()))
    expected = [bisect_right(sorted(rows[:count]), row) for row in rows]
    assert words.ranges(keys, marks, ()).tolist() == expected
    hashes = words.hashes(keys).tolist()
    assert len(set(hashes)) == len(set(zip(hashes, rows, strict=True))) == len(known)


def test_digits_order_by_length():
    keys = pa.record_batch({"n": ["10", "9", "007", "9"]})
    assert words.ranks(keys, {"n"})[0].tolist() == [1, 0, 2, 0]
    assert words.ranges(keys, keys[:1], {"n"}).tolist() == [1, 0, 1, 0]


def test_the_table_of_distinct_words_grows():
    values = np.random.default_rng(0).integers(30_000, size=60_000).astype(np.uint64) << 40
    seen = {}
    expected = [seen.setdefault(value, len(seen)) for value in values.tolist()]
    numbers, firsts = distinct(values)
    assert (numbers.tolist(), values[firsts].tolist()) == (expected, list(seen))
    order, starts = by_group(numbers, len(firsts) + 1)
    assert order.tolist() == sorted(range(len(values)), key=expected.__getitem__)
    assert np.diff(starts).tolist() == [*np.bincount(expected), 0]


def test_texts_that_share_a_hash_stay_apart():
    texts = Texts(np.array([0, 2, 4, 6, 6]), np.frombuffer(b"abacab", np.uint8))
    assert distinct(np.zeros(4, np.uint64), texts)[0].tolist() == [0, 1, 0, 2]


def test_what_would_reach_outside_an_array_is_refused():
    one, zero = np.zeros(1, np.uint64), np.zeros(1, np.int32)
    with pytest.raises(ValueError, match="offsets"):
        Texts(np.array([0, 9, 1]), np.zeros(2, np.uint8))
    with pytest.raises(ValueError, match="bounds"):
        narrow(one, one, zero, zero + 2)
    with pytest.raises(ValueError, match="no group"):
        by_group(zero + 1, 1)
