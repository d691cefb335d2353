"""The Gaussian kernel and its Nystrom map, without BLAS, whose rounding varies by machine."""

import numpy as np

from libc.math cimport sqrt

from streamclust._ext.entropy_loops cimport (
    SC_TILE,
    sc_decay,
    sc_dot_lines,
    sc_tile_distances,
    sc_tile_solve,
)

from streamclust._ext import cpu


cdef by_tiles(
    const double[:, ::1] rows, const double[:, ::1] points, double rate, const double* lower
):
    """Squared distances; with a rate, similarities; with `lower` too, those solved by it."""
    cdef Py_ssize_t count = points.shape[0], width = points.shape[1], tile, first, i, j, lanes
    if rows.shape[1] != width:
        raise ValueError("the rows and points differ in width")
    result = np.empty((rows.shape[0], count))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] cells = np.zeros((width + 1, SC_TILE))
    cdef double[:, ::1] values = np.zeros((count + 1, SC_TILE))
    cdef bint avx2 = cpu.path() == "avx2"
    with nogil:
        for tile in range((rows.shape[0] + SC_TILE - 1) // SC_TILE):
            first = tile * SC_TILE
            lanes = min(<Py_ssize_t> SC_TILE, rows.shape[0] - first)
            for i in range(lanes):
                for j in range(width):
                    cells[j, i] = rows[first + i, j]
            sc_tile_distances(avx2, &points[0, 0], count, width, &cells[0, 0], &values[0, 0])
            if rate > 0:
                sc_decay(avx2, &values[0, 0], count * SC_TILE, rate)
            if lower != NULL:
                sc_tile_solve(avx2, lower, count, &values[0, 0])
            for i in range(lanes):
                for j in range(count):
                    out[first + i, j] = values[j, i]
    return result


def squared_distances(const double[:, ::1] rows not None, const double[:, ::1] points not None):
    return by_tiles(rows, points, 0, NULL)


def embed(
    const double[:, ::1] rows not None,
    const double[:, ::1] points not None,
    double rate,
    const double[:, ::1] lower not None,
):
    """Vectors whose dot products stand for exp(-rate d^2), given `factor`'s points and matrix."""
    if not lower.shape[0] == lower.shape[1] == points.shape[0]:
        raise ValueError("the factor does not match the points")
    return by_tiles(rows, points, rate, &lower[0, 0])


def factor(const double[:, ::1] points not None, double rate, double tolerance):
    """The pivoted Cholesky factor of the points' similarities: its pivots and its matrix.

    It stops when the pivots so far give every similarity to within `tolerance`. Factoring the
    pivots alone, in their order, gives the same matrix.
    """
    cdef Py_ssize_t size = points.shape[0], rank = 0, i, j, best
    cdef const double[:, ::1] similar = by_tiles(points, points, rate, NULL)
    matrix, pivots = np.zeros((size, size)), np.arange(size, dtype=np.intp)
    cdef double[:, ::1] lower = matrix
    cdef Py_ssize_t[::1] order = pivots
    cdef double[::1] left = np.ones(size), products = np.empty(size)
    cdef bint avx2 = cpu.path() == "avx2"
    with nogil:
        while rank < size:
            best = rank
            for i in range(rank, size):
                if left[i] > left[best]:
                    best = i
            if left[best] <= tolerance:
                break
            order[rank], order[best] = order[best], order[rank]
            left[rank], left[best] = left[best], left[rank]
            for j in range(rank):
                lower[rank, j], lower[best, j] = lower[best, j], lower[rank, j]
            lower[rank, rank] = sqrt(left[rank])
            sc_dot_lines(avx2, &lower[rank, 0], size, size - rank, &lower[rank, 0], rank,
                         &products[rank])
            for i in range(rank + 1, size):
                lower[i, rank] = (similar[order[rank], order[i]] - products[i]) / lower[rank, rank]
                left[i] -= lower[i, rank] * lower[i, rank]
            rank += 1
    return pivots[:rank], matrix[:rank, :rank].copy()


def dot_products(const double[:, ::1] rows not None, const double[:, ::1] points not None):
    """The matrix of each row's product with each point."""
    cdef Py_ssize_t i, width = points.shape[1]
    if rows.shape[1] != width:
        raise ValueError("the rows and points differ in width")
    result = np.empty((rows.shape[0], points.shape[0]))
    cdef double[:, ::1] out = result
    cdef bint avx2 = cpu.path() == "avx2"
    with nogil:
        for i in range(rows.shape[0]):
            sc_dot_lines(avx2, &points[0, 0], width, points.shape[0], &rows[i, 0], width,
                         &out[i, 0])
    return result
