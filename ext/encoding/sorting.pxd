# Sorts a basket's codes and drops the repeats.

from libc.stdint cimport int32_t
from libc.stdlib cimport qsort

from streamclust._ext.common cimport item_t


cdef enum:
    RANK_SORTED = 64  # the longest basket that is sorted by counting


cdef inline int compare_codes(const void* left, const void* right) noexcept nogil:
    cdef item_t a = (<const item_t*> left)[0], b = (<const item_t*> right)[0]
    return (a > b) - (a < b)


cdef inline Py_ssize_t sort_distinct(item_t* codes, Py_ssize_t count) noexcept nogil:
    cdef int32_t padded[RANK_SORTED]
    cdef int32_t ordered[RANK_SORTED]
    cdef int32_t rank[16]
    cdef Py_ssize_t j, k, start = 0, kept = 0
    if count > RANK_SORTED:
        qsort(codes, count, sizeof(item_t), compare_codes)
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
