"""A mixture on a sample, in which a row may belong to several clusters in part.

An item's lift in a cluster is (count / p + a) / (S + a): its share there over its overall share
p, once `a` occurrences in the overall shares are added. A row's score is its cluster's prior,
plus its weight times the logs of its lifts, plus the log density of its numbers. The row's own
part is first taken out of count, S and p, or its rare items would hold it wherever it was.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint16_t, uint32_t

from streamclust._ext.common cimport label_t
from streamclust._ext.lanes cimport SC_MOST_LINKED, aligned_zeros, padded, point_at, sc_normals
from streamclust._ext.rows cimport Rows

from streamclust._ext import cpu


cdef extern from "soft.h" nogil:
    enum: SC_WHOLE

    ctypedef struct sc_soft:
        Py_ssize_t stride
        float* counts
        float* lengths
        float* sums
        float* sizes
        float smoothing

    ctypedef struct sc_soft_rows:
        Py_ssize_t size
        const int64_t* starts
        const uint32_t* codes
        const float* rarities
        const float* numbers
        float weight
        uint16_t* members

    void sc_soft_count(bint, const sc_soft*, const sc_soft_rows*, Py_ssize_t, const int32_t*)
    void sc_soft_pass(
        bint, const sc_soft*, const sc_soft_rows*, const sc_normals*, const float*, bint, float*,
        float*, int32_t*
    )


cdef float* start_of(array):
    cdef float[::1] flat = array.reshape(-1)
    return &flat[0]


cdef class Prepared:
    """Rows with their standardised numbers, and the weight of each of their items.

    `totals` are the items' weighted counts in the sample, of which these rows may be `part`.
    """

    cdef readonly Rows rows
    cdef readonly object numbers
    cdef object rarities
    cdef Py_ssize_t items, columns
    cdef float weight

    def __cinit__(self, Rows rows not None, numbers, totals, float weight, bint part):
        self.rows, self.items, self.weight = rows, len(totals), weight
        rows.check(self.items)
        own = part * weight
        self.rarities = np.empty(len(rows.items), np.float32)
        cdef const double[::1] rest = np.sum(totals) - own * rows.lengths
        cdef const double[::1] others = np.maximum(totals - own, weight, dtype=np.float64)
        cdef float[::1] rarities = self.rarities
        cdef Py_ssize_t i, p
        for i in range(rows.size):
            for p in range(rows.starts[i], rows.starts[i + 1]):
                rarities[p - rows.starts[0]] = rest[i] / others[rows.codes[p]]
        self.numbers = np.array(numbers, dtype=np.float32, order="C")
        size, self.columns = self.numbers.shape
        if size != rows.size:
            raise ValueError("the numbers do not run beside the rows")

    cdef sc_soft_rows view(self, uint16_t* members):
        return sc_soft_rows(
            size=self.rows.size, starts=self.rows.starts, codes=self.rows.codes,
            rarities=start_of(self.rarities), numbers=start_of(self.numbers), weight=self.weight,
            members=members,
        )


cdef class Soft:
    """Counts each row in the cluster of its label.

    The last axis of each array is the clusters, padded to a multiple of eight.
    """

    cdef readonly object counts, lengths, sizes, sums
    cdef Prepared own
    cdef uint16_t[:, ::1] members
    cdef sc_soft state
    cdef bint avx2

    def __cinit__(
        self, Prepared own not None, const label_t[::1] labels not None, Py_ssize_t clusters
    ):
        cdef Py_ssize_t stride = padded(clusters)
        own.rows.check_labels(labels, clusters)
        self.own, self.counts = own, aligned_zeros(own.items, stride)
        self.lengths, self.sizes = aligned_zeros(2, stride)
        self.sums = aligned_zeros(3 * own.columns, stride).reshape(3, own.columns, stride)
        self.members = np.zeros((own.rows.size, stride), np.uint16)
        self.avx2 = cpu.path() == "avx2"
        self.state = sc_soft(
            stride=stride, counts=start_of(self.counts), lengths=start_of(self.lengths),
            sums=start_of(self.sums), sizes=start_of(self.sizes), smoothing=1,
        )
        cdef sc_soft_rows rows = own.view(&self.members[0, 0])
        with nogil:
            sc_soft_count(self.avx2, &self.state, &rows, own.columns, &labels[0])

    @property
    def smoothing(self):
        """`a`, which is at least 1."""
        return self.state.smoothing

    @smoothing.setter
    def smoothing(self, float value):
        self.state.smoothing = max(1, value)

    def move(self, priors, normals, bint hard):
        """Share each row in turn among the clusters, or if `hard` give it to the best.

        Returns each row's best cluster, and the log of the sum of its scores' exponentials, or if
        `hard` its best score.
        """
        return self.run(self.own, &self.members[0, 0], priors, normals, hard)

    def judge(self, Prepared others not None, priors, normals):
        """The same for rows that are not counted. It changes nothing."""
        return self.run(others, NULL, priors, normals, False)

    def sureness(self):
        """The mean, over the rows, of the largest share that one cluster has of a row."""
        return np.asarray(self.members).max(axis=1).mean() / SC_WHOLE

    def root_products(self, const double[::1] imagined not None):
        """Over the items: the sums of sqrt(share * share) for each two clusters, and of
        count / share for each one, where a share is an item's count plus its `imagined` count.
        """
        cdef Py_ssize_t stride = self.state.stride, item, a, b, size
        if imagined.shape[0] != self.own.items:
            raise ValueError("the imagined counts do not match the items")
        products, crossed, held = np.zeros((stride, stride)), np.zeros(stride), np.zeros(stride)
        cdef double[:, ::1] sums = products
        cdef double[::1] cross = crossed, parts = held, gaps = np.empty(stride)
        cdef int32_t[::1] holders = np.empty(stride + 1, np.int32)
        cdef const float* counts = self.state.counts
        cdef double root, share, common = 0
        # Most counts are 0, so a root is taken as that of the imagined count plus a gap.
        with nogil:
            for item in range(imagined.shape[0]):
                size, root = 0, sqrt(imagined[item])
                common += imagined[item]
                for a in range(stride):
                    holders[size] = a
                    size += counts[a] > 0
                for a in range(size):
                    share = counts[holders[a]] + imagined[item]
                    gaps[a] = sqrt(share) - root
                    cross[holders[a]] += gaps[a] * root
                    parts[holders[a]] += counts[holders[a]] / share
                    for b in range(a + 1):
                        sums[holders[a], holders[b]] += gaps[a] * gaps[b]
                counts += stride
        return products + np.tril(products, -1).T + (crossed + crossed[:, None]) + common, held

    def scatter(self, const double[:, ::1] means not None, Py_ssize_t rows):
        """The sums of products of gaps from the clusters' means, over the first so many rows.

        `means` is [cluster, column]. A missing number has no gap.
        """
        cdef Py_ssize_t size = self.own.columns, i, c, j, m
        if means.shape[0] > self.state.stride or not means.shape[1] == size <= SC_MOST_LINKED:
            raise ValueError("the means do not match the clusters")
        result = np.zeros((size, size))
        cdef double[:, ::1] sums = result
        cdef const float[:, ::1] numbers = self.own.numbers[:rows]
        cdef double gaps[SC_MOST_LINKED]
        cdef double part
        cdef double* line
        with nogil:
            for i in range(numbers.shape[0]):
                for c in range(means.shape[0]):
                    if self.members[i, c] < SC_WHOLE // 64:  # there are many, and they add little
                        continue
                    for j in range(size):
                        gaps[j] = numbers[i, j] - means[c, j]
                        gaps[j] = gaps[j] if gaps[j] == gaps[j] else 0
                    for j in range(size):
                        part, line = gaps[j] * self.members[i, c] * (1.0 / SC_WHOLE), &sums[j, 0]
                        for m in range(j + 1):
                            line[m] += part * gaps[m]
        return result + np.tril(result, -1).T

    cdef run(self, Prepared some, uint16_t* members, const float[::1] priors, tables, bint hard):
        cdef sc_normals normals
        point_at(&normals, tables, self.state.stride)
        some.rows.check(self.own.items)
        if priors.shape[0] != self.state.stride or not (
            normals.columns == some.columns == self.own.columns
        ):
            raise ValueError("the priors or the numbers do not match the clusters")
        labels, fits = np.empty(some.rows.size, np.int32), np.empty(some.rows.size, np.float32)
        cdef label_t[::1] best = labels
        cdef float[::1] fit = fits, scores = aligned_zeros(1, self.state.stride)[0]
        cdef sc_soft_rows rows = some.view(members)
        with nogil:
            sc_soft_pass(
                self.avx2, &self.state, &rows, &normals, &priors[0], hard, &scores[0], &fit[0],
                &best[0],
            )
        return labels, fits
