"""Keys of any type as 64-bit words, by which rows are hashed, grouped and put in ranges."""

from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust._ext.keys import Texts, distinct, narrow
from streamclust.encoding.keys import ordering, primitive
from streamclust.encoding.reservoir import mixed
from streamclust.encoding.values import Array, as_text

Words = NDArray[np.uint64]
Places = NDArray[np.int32]

_SIGN = np.uint64(1 << 63)


def hashes(keys: pa.RecordBatch) -> Words:
    """Equal for equal keys of one type. Other keys hardly ever share one, and integers never."""
    found = np.zeros(len(keys), np.uint64)
    for array in keys.columns:
        for column in _columns(primitive(array)):
            found = mixed(found + (column.hashes() if isinstance(column, Texts) else column))
    return found


def ranks(keys: pa.RecordBatch, by_length: Collection[str]) -> tuple[Places, Places]:
    """Each row's place among the distinct keys in their order, and the first row of each key."""
    numbers = firsts = None
    for array in keys.columns:
        for column in _columns(primitive(array)):
            own, firsts = (
                distinct(column.hashes(), column) if isinstance(column, Texts) else distinct(column)
            )
            if numbers is not None:
                own, firsts = distinct((numbers.astype(np.int64) << 32 | own).view(np.uint64))
            numbers = own
    assert numbers is not None
    assert firsts is not None
    order = in_order(keys.take(firsts), by_length)
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    return rank.take(numbers), firsts[order]


def in_order(keys: pa.RecordBatch, by_length: Collection[str]) -> Places:
    """The rows, from that of the lowest key on."""
    columns = {str(j): column for j, column in enumerate(ordering(keys, by_length))}
    order = pc.sort_indices(pa.table(columns), [(j, "ascending") for j in columns])
    return np.asarray(order).astype(np.int32)


def ranges(keys: pa.RecordBatch, marks: pa.RecordBatch, by_length: Collection[str]) -> Places:
    """For each key, how many of the sorted `marks` are not above it."""
    low, high = np.zeros(len(keys), np.int32), np.full(len(keys), len(marks), np.int32)
    for own, theirs in _word_pairs(keys, marks, by_length) if len(marks) else ():
        if not narrow(own, theirs, low, high):
            break
    return high


def _word_pairs(
    keys: pa.RecordBatch, marks: pa.RecordBatch, by_length: Collection[str]
) -> Iterator[tuple[Words, Words]]:
    for array, marked in zip(ordering(keys, by_length), ordering(marks, by_length), strict=True):
        for own, theirs in zip(_columns(array), _columns(marked), strict=True):
            if isinstance(own, Texts) and isinstance(theirs, Texts):
                for start in range(0, int(theirs.lengths.max()), 8):
                    yield own.words(start), theirs.words(start)
                yield own.lengths, theirs.lengths
            else:
                yield np.asarray(own), np.asarray(theirs)


def _columns(array: Array) -> list[Words | Texts]:
    """A `primitive` array as columns that, compared in turn, order as it does."""
    kind = array.type
    if pa.types.is_unsigned_integer(kind):
        return [array.to_numpy().astype(np.uint64, copy=False)]
    if pa.types.is_integer(kind):
        return [array.to_numpy().astype(np.int64, copy=False).view(np.uint64) ^ _SIGN]
    if pa.types.is_floating(kind):
        bits = (array.to_numpy().astype(np.float64) + 0.0).view(np.uint64)  # -0 becomes 0
        return [np.where(bits & _SIGN, ~bits, bits | _SIGN)]
    if pa.types.is_decimal(kind):
        halves = np.frombuffer(array.buffers()[1], np.uint64, 2 * len(array), 16 * array.offset)
        return [halves[1::2] ^ _SIGN, halves[::2].copy()]
    try:
        text = array.cast(pa.large_binary())
    except pa.ArrowNotImplementedError:
        text = as_text(array)
    _, offsets, data = text.buffers()
    ends = np.frombuffer(offsets, np.int64, len(text) + 1, 8 * text.offset)
    return [Texts(ends, np.frombuffer(data or b"", np.uint8))]
