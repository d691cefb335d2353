"""SUBCAD's seeds. Rows here are lines of a matrix, with one code a column."""

import numpy as np

from libc.stdint cimport INT32_MAX, int32_t, int64_t

from streamclust._ext.common cimport label_t


cdef inline int32_t distance(const int32_t* a, const int32_t* b, Py_ssize_t d) noexcept nogil:
    cdef Py_ssize_t j
    cdef int32_t differing = 0
    for j in range(d):
        differing += a[j] != b[j]
    return differing


cdef int32_t closest_pair(
    const int32_t[:, ::1] apart, int32_t least, Py_ssize_t* r, Py_ssize_t* s
) noexcept nogil:
    """Find the first of the closest pairs, given that none is closer than `least`."""
    cdef Py_ssize_t a, b
    cdef int32_t best = INT32_MAX
    for a in range(apart.shape[0]):
        for b in range(a):
            if apart[a, b] < best:
                best, r[0], s[0] = apart[a, b], b, a
                if best <= least:
                    return best
    return best


def most_dissimilar(const int32_t[:, ::1] cells, Py_ssize_t k):
    """The indices of k rows that lie far apart, by the paper's swap rule.

    From the first k rows, any row replaces one of the closest pair of seeds if it is farther
    than that from all the rest. Each swap leaves fewer pairs that close, so the swaps end.
    """
    if not 1 <= k <= cells.shape[0]:
        raise ValueError(f"cannot choose {k} of {cells.shape[0]} rows")
    result = np.arange(k, dtype=np.int64)
    cdef int64_t[::1] seeds = result
    cdef int32_t[:, ::1] apart = np.zeros((k, k), dtype=np.int32)
    cdef int32_t[::1] away = np.zeros(k, dtype=np.int32)
    cdef Py_ssize_t i, a, b, out, r = 0, s = 0, d = cells.shape[1]
    cdef int32_t closest
    cdef bint swapped = k > 1
    with nogil:
        for a in range(k):
            for b in range(k):
                apart[a, b] = distance(&cells[a, 0], &cells[b, 0], d)
        closest = closest_pair(apart, 0, &r, &s)
        while swapped:
            swapped = False
            for i in range(cells.shape[0]):
                for a in range(k):
                    away[a] = distance(&cells[i, 0], &cells[seeds[a], 0], d)
                    if away[a] <= closest and a != r and a != s:
                        break
                else:
                    if away[r] > closest or away[s] > closest:
                        out = s if away[r] > closest else r
                        seeds[out], swapped = i, True
                        for a in range(k):
                            apart[a, out] = apart[out, a] = away[a]
                        closest = closest_pair(apart, closest, &r, &s)
    return result


def nearest_seed(const int32_t[:, ::1] cells, const int32_t[:, ::1] seeds):
    """For each row, the first of the seeds that differ from it in the fewest columns."""
    if seeds.shape[0] == 0 or seeds.shape[1] != cells.shape[1]:
        raise ValueError("the seeds do not match the rows")
    result = np.zeros(cells.shape[0], dtype=np.int32)
    cdef label_t[::1] labels = result
    cdef Py_ssize_t i, c
    cdef int32_t best, away
    with nogil:
        for i in range(cells.shape[0]):
            best = INT32_MAX
            for c in range(seeds.shape[0]):
                away = distance(&cells[i, 0], &seeds[c, 0], cells.shape[1])
                if away < best:
                    best, labels[i] = away, c
    return result
