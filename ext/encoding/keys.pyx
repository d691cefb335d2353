"""Sorts rows into groups by their keys: hashes, distinct values, ranges, and a counting sort.

A column of keys is 64-bit words, or texts given as where each ends and their bytes.
"""

import numpy as np

cimport cython
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint64_t
from libc.string cimport memcmp, memcpy


cdef extern from *:
    """
    #if __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__
    #define sc_big_endian(x) (x)
    #else
    #define sc_big_endian(x) __builtin_bswap64(x)
    #endif
    """
    uint64_t sc_big_endian(uint64_t) nogil
    void __builtin_prefetch(const void*) nogil


cdef enum:
    AHEAD = 12  # rows between the fetch of a cell of the table and its use


@cython.final
cdef class Texts:
    """Text i is text[ends[i]:ends[i + 1]]."""

    cdef const int64_t[::1] ends
    cdef const uint8_t[::1] text
    cdef Py_ssize_t size

    def __init__(self, const int64_t[::1] ends not None, const uint8_t[::1] text not None):
        cdef Py_ssize_t i, size = ends.shape[0] - 1
        cdef bint wrong = size < 0 or ends[0] < 0 or ends[size] > text.shape[0]
        with nogil:
            for i in range(size):
                wrong |= ends[i] > ends[i + 1]
        if wrong:
            raise ValueError("the offsets do not fit the text")
        self.ends, self.text, self.size = ends, text, size

    def __len__(self):
        return self.size

    @property
    def lengths(self):
        return np.diff(self.ends).view(np.uint64)

    def words(self, int64_t start):
        """Eight bytes of each text from `start` on, padded with zeros. They order as it does."""
        cdef Py_ssize_t i
        if start < 0:
            raise ValueError("a text starts at 0")
        result = np.empty(self.size, np.uint64)
        cdef uint64_t[::1] out = result
        with nogil:
            for i in range(self.size):
                out[i] = self.word(self.ends[i] + start, self.ends[i + 1])
        return result

    def hashes(self):
        """The same on every machine."""
        cdef Py_ssize_t i
        cdef int64_t at, end
        cdef uint64_t h
        result = np.empty(self.size, np.uint64)
        cdef uint64_t[::1] out = result
        with nogil:
            for i in range(self.size):
                at, end = self.ends[i], self.ends[i + 1]
                h = <uint64_t> (end - at) * 0x9E3779B97F4A7C15ULL
                while at < end:
                    h = mixed(h ^ self.word(at, end))
                    at += 8
                out[i] = h
        return result

    cdef inline uint64_t word(self, int64_t at, int64_t end) noexcept nogil:
        cdef uint64_t word = 0
        cdef int64_t length = min(8, end - at)
        if length <= 0:
            return 0
        if at + 8 <= self.text.shape[0]:
            memcpy(&word, &self.text[at], 8)
        else:
            memcpy(&word, &self.text[at], length)
        return sc_big_endian(word) & (0xFFFFFFFFFFFFFFFFULL << (64 - 8 * length))

    cdef inline bint same(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        cdef int64_t length = self.ends[i + 1] - self.ends[i]
        return length == self.ends[j + 1] - self.ends[j] and (
            length == 0 or memcmp(&self.text[self.ends[i]], &self.text[self.ends[j]], length) == 0
        )


def distinct(const uint64_t[::1] words not None, Texts texts=None):
    """Number the distinct words by first appearance: each row's number, and each one's first row.

    With `texts`, the words are their hashes, and rows are the same only if their texts are too.
    """
    cdef Py_ssize_t i, rows = words.shape[0], count = 0
    cdef bint exact = texts is not None
    if rows > INT32_MAX // 4 or (exact and texts.size != rows):
        raise ValueError("there are too many words, or not one for each text")
    numbers, firsts = np.empty(rows, np.int32), np.empty(rows, np.int32)
    cdef int32_t[::1] number = numbers, first = firsts, cells
    cdef uint64_t[::1] known = np.empty(rows, np.uint64)
    cdef uint64_t at, size = 1 << 10, most = 4
    cdef int32_t cell
    cdef Py_ssize_t done = 0
    while most < 4 * <uint64_t> rows:
        most *= 2
    # The table grows with the distinct words, so that few of them stay in the cache.
    while done < rows:
        size = min(size * 8, most)
        cells = np.full(size, -1, np.int32)
        with nogil:
            for i in range(count):
                at = mixed(known[i]) & (size - 1)
                while cells[at] >= 0:
                    at = (at + 1) & (size - 1)
                cells[at] = i
            while done < rows and <uint64_t> count <= size // 4:
                __builtin_prefetch(&cells[mixed(words[min(done + AHEAD, rows - 1)]) & (size - 1)])
                at = mixed(words[done]) & (size - 1)
                while True:
                    cell = cells[at]
                    if cell < 0:
                        cell = cells[at] = count
                        known[count], first[count] = words[done], done
                        count += 1
                        break
                    if known[cell] == words[done] and (not exact or texts.same(done, first[cell])):
                        break
                    at = (at + 1) & (size - 1)
                number[done] = cell
                done += 1
    return numbers, firsts[:count]


def narrow(
    const uint64_t[::1] words not None, const uint64_t[::1] marks not None,
    int32_t[::1] low not None, int32_t[::1] high not None,
):
    """One word of a search for each row's place among sorted marks.

    Marks low[i] to high[i] equal row i in all earlier words, and so rise in this one. Afterwards
    they equal it in this one too. Returns whether any row still has such marks.
    """
    cdef Py_ssize_t i, rows = words.shape[0]
    cdef int32_t start, end
    cdef bint tied = False, wrong = low.shape[0] != rows or high.shape[0] != rows
    with nogil:
        for i in range(0 if wrong else rows):
            start, end = low[i], high[i]
            wrong |= start < 0 or end > marks.shape[0]
            if start >= end or wrong:
                continue
            start = first_from(&marks[0], start, end, words[i])
            if start == end or marks[start] != words[i]:
                end = start
            elif marks[end - 1] != words[i]:
                end = first_from(&marks[0], start, end, words[i] + 1)
            low[i], high[i] = start, end
            tied |= start < end
    if wrong:
        raise ValueError("the bounds do not fit the words and the marks")
    return tied


def by_group(const int32_t[::1] groups not None, Py_ssize_t count):
    """The rows in order of group, and within one as they came; and where each group starts."""
    cdef Py_ssize_t i, rows = groups.shape[0]
    cdef bint wrong = count < 0 or rows > INT32_MAX
    result, starts = np.empty(rows, np.int32), np.zeros(max(0, count) + 2, np.int64)
    cdef int32_t[::1] order = result
    cdef int64_t[::1] place = starts
    with nogil:
        for i in range(rows):
            if not 0 <= groups[i] < count:
                wrong = True
                break
            place[groups[i] + 2] += 1
        if not wrong:
            for i in range(count):
                place[i + 2] += place[i + 1]
            for i in range(rows):
                order[place[groups[i] + 1]] = i
                place[groups[i] + 1] += 1
    if wrong:
        raise ValueError("a row is in no group")
    return result, starts[:count + 1]


cdef inline int32_t first_from(
    const uint64_t* marks, int32_t start, int32_t end, uint64_t word
) noexcept nogil:
    """The first mark that is not below the word. It has no branch to mispredict."""
    cdef int32_t half, size = end - start
    while size > 1:
        half = size >> 1
        start += half & -<int32_t> (marks[start + half - 1] < word)
        size -= half
    return start + (marks[start] < word)


cdef inline uint64_t mixed(uint64_t x) noexcept nogil:
    """SplitMix64's scramble, which is one to one."""
    x = (x ^ (x >> 30)) * 0xBF58476D1CE4E5B9ULL
    x = (x ^ (x >> 27)) * 0x94D049BB133111EBULL
    return x ^ (x >> 31)
