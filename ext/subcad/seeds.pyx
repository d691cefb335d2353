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


def spread_seeds(
    const int32_t[:, ::1] cells, int64_t[::1] seeds, Py_ssize_t row, Py_ssize_t quiet, int64_t work
):
    """Move `seeds`, which are indices of rows, far apart by the paper's swap rule.

    Going round the rows from `row`, any replaces one of the closest pair of seeds if it is farther
    than that from all the rest. Each swap leaves fewer pairs that close, so the swaps end: when
    `quiet`, the rows since the last swap, is all of them. After about `work` comparisons it stops
    early. Returns the `row` and `quiet` to go on with.
    """
    cdef Py_ssize_t k = seeds.shape[0], n = cells.shape[0], d = cells.shape[1]
    if not (k and 0 <= row < n and 0 <= np.min(seeds) <= np.max(seeds) < n):
        raise ValueError("the seeds are not among the rows")
    if k == 1:
        return row, n
    cdef int32_t[:, ::1] chosen = np.asarray(cells)[np.asarray(seeds)]
    cdef int32_t[:, ::1] apart = np.zeros((k, k), dtype=np.int32)
    cdef int32_t[::1] away = np.zeros(k, dtype=np.int32)
    cdef Py_ssize_t a, b, out, r = 0, s = 0
    cdef int32_t closest
    with nogil:
        for a in range(k):
            for b in range(a):
                apart[a, b] = distance(&chosen[a, 0], &chosen[b, 0], d)
        closest = closest_pair(apart, 0, &r, &s)
        while quiet < n and work > 0:
            quiet += 1
            for a in range(k):
                work -= d + 16
                away[a] = distance(&cells[row, 0], &chosen[a, 0], d)
                if away[a] <= closest and a != r and a != s:
                    break
            else:
                if away[r] > closest or away[s] > closest:
                    out = s if away[r] > closest else r
                    seeds[out], quiet = row, 0
                    chosen[out, :] = cells[row, :]
                    for a in range(k):
                        apart[a, out] = apart[out, a] = away[a]
                    closest = closest_pair(apart, closest, &r, &s)
                    work -= 2 * k * k
            row = (row + 1) % n
    return row, quiet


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
