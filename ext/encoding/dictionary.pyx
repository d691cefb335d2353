"""One column's values as text, with a memo of the item codes found for them so far."""

from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t
from libc.stdlib cimport free, malloc
from libc.string cimport memcmp


cdef extern from "tiles.h":
    enum:
        SC_OVERRUN


cdef class Dictionary:
    """Value i is text[offsets[i]:offsets[i + 1]]. One more index, after the last, stands for NULL.

    The values flagged in `nulls` are no items, nor are those equal to any bytes in `missing`.
    A dictionary serves one vocabulary only.
    """

    def __cinit__(self, int32_t column, const int64_t[::1] offsets not None,
                  const uint8_t[::1] text not None, const uint8_t[::1] nulls=None, missing=()):
        cdef Py_ssize_t i, size = offsets.shape[0] - 1
        cdef bint falling = False
        cdef bytes wanted
        for i in range(size):
            falling |= offsets[i + 1] < offsets[i]
        if falling or not 0 <= size < INT32_MAX or offsets[0] < 0 or offsets[size] > text.shape[0]:
            raise ValueError("the offsets do not fit the text")
        if nulls is not None and nulls.shape[0] != size:
            raise ValueError("the nulls do not run beside the values")
        cdef int32_t* memo = <int32_t*> malloc((size + 1 + SC_OVERRUN) * sizeof(int32_t))
        if memo == NULL:
            raise MemoryError
        self.arrays = offsets, text
        self.values = Values(column, size + 1, &offsets[0], &text[0], memo, True)
        for i in range(size):
            memo[i] = UNSEEN
        memo[size] = MISSING
        for i in range(SC_OVERRUN):
            memo[size + 1 + i] = BAD_INDEX
        for i in range(0 if nulls is None else size):
            memo[i] = MISSING if nulls[i] else UNSEEN
        for wanted in missing:
            mark_missing(&self.values, Text(wanted, len(wanted)))

    def __dealloc__(self):
        free(self.values.memo)


def is_plain(const int64_t[::1] offsets not None, const uint8_t[::1] text not None):
    """Whether the values are ASCII, and none begins or ends with a space or a control character."""
    cdef Py_ssize_t i, size = offsets.shape[0] - 1
    cdef uint8_t lowest = 255, highest = 0
    if size < 0 or offsets[0] < 0 or offsets[size] > text.shape[0]:
        raise ValueError("the offsets do not fit the text")
    for i in range(offsets[0], offsets[size]):
        lowest, highest = min(lowest, text[i]), max(highest, text[i])
    for i in range(size if lowest <= 32 else 0):
        if 0 <= offsets[i] < offsets[i + 1] <= offsets[size]:
            if text[offsets[i]] <= 32 or text[offsets[i + 1] - 1] <= 32:
                return False
    return highest < 128


cdef void mark_missing(Values* values, Text wanted) noexcept nogil:
    cdef Py_ssize_t i
    cdef Text text
    for i in range(values.size - 1):
        text = text_of(values, i)
        if text.length == wanted.length and (not text.length or (
            text.start[0] == wanted.start[0] and memcmp(text.start, wanted.start, text.length) == 0
        )):
            values.memo[i] = MISSING
