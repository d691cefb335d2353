"""The sums that CARE takes over the whole table.

Each sum takes its terms in row order, so it does not depend on where the batches end.
"""

from libc.math cimport sqrt
from libc.stdint cimport int32_t

from streamclust._ext.care_plane cimport MAX, Moments, Plane, fit_plane

import numpy as np

from streamclust._ext import cpu
from streamclust._ext.care_screen import check_sets


cdef extern from *:
    """
    #include "simd.h"
    /* Four rows at a time, so that each sum is loaded and stored a quarter as often. */
    static inline __attribute__((always_inline)) void
    care_cross(const double *restrict x, Py_ssize_t n, double *restrict sums) {
        const double *p = x, *q = p + n, *r = q + n, *s = r + n;
        for (Py_ssize_t a = 0; a < n; a++, sums += n)
            for (Py_ssize_t b = 0; b <= a; b++)
                sums[b] = sums[b] + p[a] * p[b] + q[a] * q[b] + r[a] * r[b] + s[a] * s[b];
    }
    static void care_cross_portable(const double *x, Py_ssize_t n, double *sums) {
        care_cross(x, n, sums);
    }
    SC_AVX2 static void care_cross_avx2(const double *x, Py_ssize_t n, double *sums) {
        care_cross(x, n, sums);
    }
    """
    void care_cross_portable(const double *x, Py_ssize_t n, double *sums) nogil
    void care_cross_avx2(const double *x, Py_ssize_t n, double *sums) nogil

cdef enum:
    BLOCK = 32


def add_products(const double[:, ::1] values, double[:, ::1] sums):
    """Add the products of (1, row) with itself to the lower triangle of `sums`. NaN counts as 0."""
    cdef Py_ssize_t width = values.shape[0] + 1, start = 0, rows, row, a
    if sums.shape[0] != width or sums.shape[1] != width:
        raise ValueError("the sums do not match the columns")
    cdef double[:, ::1] block = np.ones((BLOCK, width))
    cdef double x
    cdef bint wide = cpu.path() == "avx2"
    with nogil:
        while start < values.shape[1]:
            rows = min(BLOCK, values.shape[1] - start)
            block[rows:, :] = 0
            for a in range(1, width):
                for row in range(rows):
                    x = values[a - 1, start + row]
                    block[row, a] = x if x == x else 0
            for row in range(0, rows, 4):
                if wide:
                    care_cross_avx2(&block[row, 0], width, &sums[0, 0])
                else:
                    care_cross_portable(&block[row, 0], width, &sums[0, 0])
            start += rows


def add_bands(
    const double[:, ::1] values,
    const int32_t[::1] columns,
    const double[::1] mean,
    const double[:, ::1] normals,
    const double[::1] edges,
    double[:, ::1] sums,
):
    """Add each row to the first band whose edge its distance from a plane does not exceed.

    `sums[band]` is the lower triangle, row by row, of the products of (1, row - mean).
    """
    cdef Py_ssize_t size = columns.shape[0], bands = edges.shape[0], row, a, b, k, band, place
    check_sets(np.array([columns]), values.shape[0], normals.shape[0])
    shapes = mean.shape[0], normals.shape[1], sums.shape[0], sums.shape[1]
    if not bands or shapes != (size, size, bands, (size + 1) * (size + 2) // 2):
        raise ValueError("the arrays do not match the columns")
    cdef double z[MAX + 1]
    cdef double along, distance
    z[0] = 1
    with nogil:
        for row in range(values.shape[1]):
            for a in range(size):
                z[a + 1] = values[columns[a], row] - mean[a]
            distance = 0
            for k in range(normals.shape[0]):
                along = 0
                for a in range(size):
                    along += z[a + 1] * normals[k, a]
                distance += along * along
            distance = sqrt(distance)
            if not distance <= edges[bands - 1]:
                continue
            band = place = 0
            for b in range(bands):
                band += distance > edges[b]
            for a in range(size + 1):
                for b in range(a + 1):
                    sums[band, place] += z[a] * z[b]
                    place += 1


def plane_of(const double[::1] sums, int size, int rank):
    """The objective, mean, deviations and unit normals of a band's rows, or None if flat."""
    if not 0 < rank < size <= MAX or sums.shape[0] != (size + 1) * (size + 2) // 2:
        raise ValueError("the sums do not match the columns")
    cdef Moments m
    cdef Plane plane
    cdef int a, b, start
    m.size, m.count = size, sums[0]
    for a in range(size):
        start = (a + 1) * (a + 2) // 2
        m.mean[a] = sums[start] / m.count
        for b in range(a + 1):
            m.scatter[a][b] = sums[start + 1 + b] - sums[start] * m.mean[b]
        if m.scatter[a][a] <= 1e-10 * sums[start + 1 + a]:
            return None
    if not fit_plane(&m, rank, &plane):
        return None
    mean, deviation = np.array(plane.mean)[:size], np.array(plane.deviation)[:size]
    return plane.objective, mean, deviation, np.array(plane.normal)[:rank, :size]
