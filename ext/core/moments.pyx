"""Each cluster's count, mean and sum of squared gaps, for a block of numbers."""

import numpy as np

from libc.math cimport fabs

from streamclust._ext.common cimport label_t

# The square of a larger number may overflow, so it counts as missing.
cdef double HUGE = 1e150


def moments_of(
    const double[:, ::1] values not None, const label_t[::1] clusters not None, Py_ssize_t size
):
    """[count, mean or squares][cluster][column]. A row with a negative cluster is in none."""
    cdef Py_ssize_t i, j, c, columns = values.shape[1]
    cdef double gap
    if clusters.shape[0] != values.shape[0] or np.max(clusters, initial=-1) >= size:
        raise ValueError("the clusters do not match the rows")
    result = np.zeros((3, size, columns))
    cdef double[:, ::1] count = result[0], mean = result[1], squares = result[2]
    with nogil:
        for i in range(values.shape[0]):
            c = clusters[i]
            for j in range(columns if c >= 0 else 0):
                if fabs(values[i, j]) < HUGE:
                    count[c, j] += 1
                    mean[c, j] += values[i, j]
        for c in range(size):
            for j in range(columns):
                mean[c, j] /= max(count[c, j], 1)
        for i in range(values.shape[0]):
            c = clusters[i]
            for j in range(columns if c >= 0 else 0):
                if fabs(values[i, j]) < HUGE:
                    gap = values[i, j] - mean[c, j]
                    squares[c, j] += gap * gap
    return result
