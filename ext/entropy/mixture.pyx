"""The arithmetic of held-out likelihoods, rounded alike on every processor."""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from streamclust._ext.common cimport label_t
from streamclust._ext.entropy_loops cimport sc_exp, sc_log
from streamclust._ext.rows cimport Rows


def log(values):
    """The logarithm of an array of positive numbers."""
    result = np.array(values, dtype=np.float64, order="C")
    cdef double[::1] flat = result.reshape(-1)
    cdef Py_ssize_t j
    with nogil:
        for j in range(flat.shape[0]):
            flat[j] = sc_log(flat[j])
    return result


def log_sum_exp(const double[:, ::1] values not None):
    """log(sum(exp(line))) for each line."""
    result = np.empty(values.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, c
    cdef double top, total
    with nogil:
        for i in range(values.shape[0]):
            top, total = -INFINITY, 0
            for c in range(values.shape[1]):
                top = max(top, values[i, c])
            for c in range(values.shape[1]):
                if values[i, c] > top - 30:
                    total += sc_exp(values[i, c] - top)
            out[i] = top + sc_log(total)
    return result


def add_by_item(
    double[:, ::1] sums not None,
    Rows rows not None,
    const int64_t[::1] starts not None,
    const label_t[::1] clusters not None,
    const double[::1] values not None,
):
    """Add to sums[row, cluster] the values of the row's items.

    Item i has the entries from starts[i] up to starts[i + 1] of `clusters` and `values`.
    """
    bounds, slots = np.asarray(starts), np.asarray(clusters)
    rows.check(starts.shape[0] - 1)
    if (
        sums.shape[0] != rows.size
        or clusters.shape[0] != values.shape[0]
        or np.any((bounds < 0) | (bounds > values.shape[0]))
        or np.any((slots < 0) | (slots >= sums.shape[1]))
    ):
        raise ValueError("the entries do not match the rows and sums")
    cdef Py_ssize_t i, p, e
    cdef double* line
    with nogil:
        for i in range(rows.size):
            line = &sums[i, 0]
            for p in range(rows.starts[i], rows.starts[i + 1]):
                for e in range(starts[rows.codes[p]], starts[rows.codes[p] + 1]):
                    line[clusters[e]] += values[e]
