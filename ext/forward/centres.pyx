"""Distances from the forward search's groups, and the evidence for a group."""

import numpy as np

from libc.math cimport INFINITY, lgamma, log, sqrt
from libc.stdint cimport int32_t, int64_t

from streamclust._ext.common cimport NO_CLUSTER, label_t
from streamclust._ext.rows cimport Rows


cdef enum:
    FEW = 24  # this many products cost less than two calls of lgamma, and cannot overflow


def distances(
    Rows rows not None,
    const int32_t[::1] line_of,
    const double[:, ::1] lines,
    const double[::1] norms,
    double length,
):
    """The matrix [row, group] of distances, for rows scaled to hold `length` items.

    An item's line holds its weight w, then w p for each group; the last line is for items that
    no group holds. `norms` is each group's sum of w p^2. An empty row is infinitely far.
    """
    cdef Py_ssize_t i, p, c, unseen, groups = norms.shape[0], last = lines.shape[0] - 1
    rows.check(line_of.shape[0])
    if last < 0 or lines.shape[1] != groups + 1:
        raise ValueError("the lines do not match the groups")
    result = np.zeros((rows.size, groups))
    cdef double[:, ::1] out = result
    cdef const int32_t[::1] unknown = rows.unknown
    cdef bint any_unknown = rows.unknown is not None
    cdef const double* line
    cdef double* sums
    cdef double own, square, scale
    with nogil:
        for i in range(rows.size):
            sums = &out[i, 0]
            if rows.starts[i + 1] == rows.starts[i]:
                out[i, :] = INFINITY
                continue
            unseen = unknown[i] if any_unknown else 0
            own = unseen * lines[last, 0]
            for p in range(rows.starts[i], rows.starts[i + 1]):
                line = &lines[min(<size_t> line_of[rows.codes[p]], <size_t> last), 0]
                own += line[0]
                for c in range(groups):
                    sums[c] += line[c + 1]
            square = length / (rows.starts[i + 1] - rows.starts[i] + unseen)
            scale = sqrt(square)
            for c in range(groups):
                sums[c] = square * own - 2 * scale * sums[c] + norms[c]
    return result


def place(const double[:, ::1] away, const double[::1] radii, const double[:, ::1] apart):
    """Each row's nearest group of those within whose radius it lies, and its margin.

    The margin is 1 at the group's centre and 0 halfway to the centre of any other group that
    has a radius; `apart` holds the distances between centres.
    """
    cdef Py_ssize_t i, c, best, groups = radii.shape[0]
    if not away.shape[1] == apart.shape[0] == apart.shape[1] == groups:
        raise ValueError("the arrays differ in their number of groups")
    labels, margins = np.empty(away.shape[0], dtype=np.int32), np.ones(away.shape[0])
    cdef label_t[::1] label = labels
    cdef double[::1] margin = margins
    with nogil:
        for i in range(away.shape[0]):
            best = NO_CLUSTER
            for c in range(groups):
                if away[i, c] <= radii[c] and (best < 0 or away[i, c] < away[i, best]):
                    best = c
            label[i] = best
            for c in range(groups if best >= 0 else 0):
                if c != best and radii[c] >= 0 and apart[best, c] > 0:
                    margin[i] = min(margin[i], (away[i, c] - away[i, best]) / apart[best, c])
    return labels, margins


def log_rising(const double[::1] bases, const int64_t[::1] counts, double factor):
    """The sum of log(a (a + 1) ... (a + count - 1)), a being `factor` times each base."""
    cdef Py_ssize_t i, j
    cdef double a, total = 0, product = 1
    if bases.shape[0] != counts.shape[0]:
        raise ValueError("each count needs a base")
    for i in range(counts.shape[0]):
        a = factor * bases[i]
        if counts[i] > FEW:
            total += lgamma(a + counts[i]) - lgamma(a)
            continue
        for j in range(counts[i]):
            product *= a + j
        if not 1e-100 < product < 1e100:
            total, product = total + log(product), 1
    return total + log(product)
