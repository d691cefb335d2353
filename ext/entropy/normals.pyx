"""The numeric half of the mixture: standardised numbers, and the clusters' normal distributions.

All clusters share one correlation matrix. With their covariance written as L D L', the residuals
L^-1 x are independent: each is a number less what the columns before it predict. So a kernel
turns a row into residuals once, and then treats them as independent columns.
"""

import numpy as np

from libc.math cimport NAN, isfinite, sqrt

from streamclust._ext.entropy_loops cimport sc_log
from streamclust._ext.lanes cimport SC_MOST_LINKED, padded

from streamclust._ext import cpu


cdef extern from "normals.h" nogil:
    void sc_to_grid(bint, double*, Py_ssize_t, double, double, double, double)


cdef enum:
    TILE = 128  # rows, whose numbers stay in the first-level cache

MOST_LINKED = SC_MOST_LINKED


def standardise(const double[:, ::1] raw not None, const double[:, ::1] rules not None, int grid):
    """Numbers as multiples of 1 / `grid`, or NaN where they are missing or infinite.

    A column's rule is: low, high, shift, centre, spread, and then values outside low and high that
    count as missing. A value is held between low and high, becomes log(value + shift) unless
    shift is NaN, and is then measured from the centre in spreads.
    """
    if rules.shape[0] != raw.shape[1] or rules.shape[1] < 5:
        raise ValueError("there must be one rule for each column")
    result = np.empty((raw.shape[0], raw.shape[1]), np.float32)
    cdef float[:, ::1] out = result
    cdef Py_ssize_t first = 0, size, i, j
    cdef double values[TILE]
    cdef double x, low, high
    cdef bint avx2 = cpu.path() == "avx2"
    with nogil:
        while first < raw.shape[0]:
            size = min(<Py_ssize_t> TILE, raw.shape[0] - first)
            for j in range(raw.shape[1]):
                low, high = rules[j, 0], rules[j, 1]
                for i in range(size):
                    x = raw[first + i, j]
                    values[i] = x if low <= x <= high else held(x, &rules[j, 0], rules.shape[1])
                sc_to_grid(avx2, values, size, rules[j, 2], rules[j, 3], rules[j, 4], grid)
                for i in range(size):
                    out[first + i, j] = values[i]
            first += size
    return result


cdef inline double held(double x, const double* rule, Py_ssize_t size) noexcept nogil:
    """For a value that is not between low and high."""
    cdef Py_ssize_t e
    for e in range(5, size):
        x = NAN if x == rule[e] else x
    return NAN if not isfinite(x) else rule[0] if x < rule[0] else rule[1]


def tables(
    const double[:, ::1] means not None,
    const double[:, ::1] ratios not None,
    const double[::1] variances not None,
    const double[:, ::1] correlations not None,
):
    """What the kernels need of clusters with these `means`, as [column, cluster].

    A cluster's variances are the shared ones times its `ratios`. No `correlations` is none at all.
    The first table has the residuals' means, 1 / (2 variance) and -log(variance) / 2. The second
    has a line for each column with what it adds to each residual, and one of their variances.
    """
    cdef Py_ssize_t size = means.shape[0], clusters = means.shape[1], j, m, e, c
    cdef bint linked = correlations.shape[0] > 0
    if not (size == ratios.shape[0] == variances.shape[0] and clusters == ratios.shape[1]) or (
        linked and not size == correlations.shape[0] == correlations.shape[1]
    ):
        raise ValueError("the means, variances and correlations do not fit each other")
    first = np.zeros((3, size, padded(clusters)), np.float32)
    second = np.zeros((linked * (size + 1), padded(size)), np.float32)
    cdef float[:, :, ::1] out = first
    cdef float[:, ::1] links = second
    cdef double[:, ::1] lower = np.eye(linked * size), inverse = np.eye(linked * size)
    cdef double[::1] left = np.array(variances)
    cdef double x
    with nogil:
        for j in range(linked * size):
            for m in range(j):
                x = correlations[j, m] * sqrt(variances[j] * variances[m])
                for e in range(m):
                    x -= lower[j, e] * lower[m, e] * left[e]
                lower[j, m] = x / left[m]
                left[j] -= x * lower[j, m]
                for e in range(m + 1):
                    inverse[j, e] -= lower[j, m] * inverse[m, e]
            for m in range(j + 1):
                links[m, j] = inverse[j, m]
            links[size, j] = left[j]
        for j in range(size):
            for c in range(clusters):
                x = means[j, c]
                for m in range(linked * j):
                    x += inverse[j, m] * means[m, c]
                out[0, j, c] = x
                out[1, j, c] = 0.5 / (left[j] * ratios[j, c])
                out[2, j, c] = -0.5 * sc_log(left[j] * ratios[j, c])
    return first, second
