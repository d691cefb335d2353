# Sorts a basket's codes and drops the repeats.

from libc.stdint cimport int32_t
from libc.stdlib cimport qsort
from libc.string cimport memcpy, memset

from streamclust._ext.common cimport item_t


cdef enum:
    RANK_SORTED = 64  # the longest basket that is sorted by counting
    RADIX_SORTED = 8192  # and the longest that is sorted a byte at a time, on the stack


cdef inline int compare_codes(const void* left, const void* right) noexcept nogil:
    cdef item_t a = (<const item_t*> left)[0], b = (<const item_t*> right)[0]
    return (a > b) - (a < b)


cdef inline void sort_by_bytes(item_t* codes, int count) noexcept nogil:
    cdef item_t moved[RADIX_SORTED]
    cdef int places[256]
    cdef item_t bits = 0
    cdef int j, place, shift = 0
    for j in range(count):
        bits |= codes[j]
    while bits:
        memset(places, 0, sizeof(places))
        for j in range(count):
            places[codes[j] >> shift & 255] += 1
        place = 0
        for j in range(min(<int> bits, 255) + 1):
            places[j], place = place, place + places[j]
        for j in range(count):
            place = codes[j] >> shift & 255
            moved[places[place]] = codes[j]
            places[place] += 1
        memcpy(codes, moved, count * sizeof(item_t))
        bits >>= 8
        shift += 8


cdef inline Py_ssize_t sort_distinct(item_t* codes, Py_ssize_t count) noexcept nogil:
    cdef int32_t padded[RANK_SORTED]
    cdef int32_t ordered[RANK_SORTED]
    cdef int32_t rank[16]
    cdef Py_ssize_t j, k, start = 0, kept = 0
    if count > RANK_SORTED:
        if count > RADIX_SORTED:
            qsort(codes, count, sizeof(item_t), compare_codes)
        else:
            sort_by_bytes(codes, count)
        for j in range(count):
            if kept == 0 or codes[j] != codes[kept - 1]:
                codes[kept] = codes[j]
                kept += 1
        return kept
    # A code's place is the number of smaller ones. Counting them has no branch to mispredict,
    # and repeats fall on one place and leave a gap.
    for j in range(RANK_SORTED):
        padded[j], ordered[j] = 0, -1
    for j in range(count):
        padded[j] = codes[j]
    while start < count:
        for k in range(16):
            rank[k] = 0
        for j in range(count):
            for k in range(16):
                rank[k] += padded[start + k] > padded[j]
        for k in range(min(16, count - start)):
            ordered[rank[k]] = padded[start + k]
        start += 16
    for j in range(count):
        codes[kept] = ordered[j]
        kept += ordered[j] >= 0
    return kept
