"""Moves encoded rows from one vocabulary to another, as if they had been encoded there."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint32_t

from streamclust._ext.sorting cimport sort_distinct


def recoded(
    const int64_t[::1] ends not None, const uint32_t[::1] items not None,
    const uint32_t[::1] codes not None, bint baskets,
):
    """The codes of the items. Those of `baskets`, which must stay distinct, are sorted again."""
    cdef Py_ssize_t i, count
    cdef bint wrong = False
    check(ends, items, codes.shape[0])
    result = np.empty(items.shape[0], np.uint32)
    cdef uint32_t[::1] out = result
    with nogil:
        for i in range(items.shape[0]):
            out[i] = codes[items[i]]
        for i in range(ends.shape[0] - 1 if baskets else 0):
            count = ends[i + 1] - ends[i]
            wrong |= count > 1 and sort_distinct(&out[ends[i]], count) != count
    if wrong:
        raise ValueError("two items of a basket have one code")
    return result


def first_rows(const int64_t[::1] ends not None, const uint32_t[::1] items not None, int size):
    """For each of so many codes, the first row that holds it, or -1."""
    cdef Py_ssize_t i, row = 0
    check(ends, items, size)
    result = np.full(size, -1, np.int32)
    cdef int32_t[::1] first = result
    with nogil:
        for i in range(items.shape[0]):
            if first[items[i]] < 0:
                while ends[row + 1] <= i:
                    row += 1
                first[items[i]] = row
    return result


cdef int check(const int64_t[::1] ends, const uint32_t[::1] items, int64_t size) except -1:
    cdef Py_ssize_t i, rows = ends.shape[0] - 1
    cdef uint32_t most = 0
    cdef bint wrong = rows < 0 or ends[0] != 0 or ends[rows] != items.shape[0]
    with nogil:
        for i in range(rows):
            wrong |= ends[i] > ends[i + 1]
        for i in range(items.shape[0]):
            most = max(most, items[i])
    if wrong or (items.shape[0] and most >= size):
        raise ValueError("the rows do not fit their offsets, or their vocabulary")
    return 0
