"""minCEntropy's moves under the published objective, the sum over clusters of Q / N.

Q sums a similarity over all pairs of a cluster's rows. With s a row's summed similarity to a
cluster and e its similarity to itself, joining gains (2s + e - Q/N) / (N + 1), and being in it
is worth (2s - e - Q/N) / (N - 1). The similarity is a weighted sum of terms: shared items or a
kernel for quality, and shared classes, weighted below zero, for an alternative clustering.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport calloc, free

from streamclust._ext.common cimport NO_CLUSTER, UNPLACED, count_t, item_t, label_t
from streamclust._ext.entropy_loops cimport sc_dot_lines, sc_sum_counts
from streamclust._ext.features cimport Features, Table, change_row, occurrences, sum_occurrences
from streamclust._ext.rows cimport Rows

from streamclust._ext import cpu


cdef extern from *:
    # Q passes 64 bits at a few hundred million rows, and must stay exact to be restored exactly.
    ctypedef long long wide_t "__int128"

cdef enum:
    MOST_TERMS = 3
    UNIT_LENGTH = 1024  # the length, in counts, that `unit_rows` gives every row

# A smaller relative difference is rounding, and counts as a tie.
cdef double SLACK = 1e-12


cdef class Squares:
    """The sum of Occ squared in each cluster of `features`, kept up to date by `Overlap`."""

    cdef Features features
    cdef wide_t* q
    cdef Py_ssize_t slots

    def __cinit__(self, Features features not None):
        cdef const Table* t = &features.table
        cdef Py_ssize_t item, c
        cdef wide_t count
        self.features, self.slots = features, t.slots
        self.q = <wide_t*> calloc(t.slots + 1, sizeof(wide_t))
        if self.q == NULL:
            raise MemoryError
        for item in range(t.items):
            if t.row_of[item] >= 0:
                for c in range(t.slots):
                    count = t.counts[t.row_of[item] * t.stride + c]
                    self.q[c] += count * count
            else:
                for c in range(t.lists[item].size):
                    count = t.lists[item].entries[c].count
                    self.q[t.lists[item].entries[c].cluster] += count * count

    def __dealloc__(self):
        free(self.q)


cdef class Term:
    """One similarity, between a block of rows and the clusters. For one thread at a time."""

    cdef Py_ssize_t size, slots
    cdef double weight
    cdef bint avx2

    cdef double add_similarities(self, Py_ssize_t i, double* sums) noexcept nogil:
        """Add row i's weighted s to each cluster's sum, and return its weighted e."""
        return 0

    cdef int change(self, Py_ssize_t i, label_t c, int by) noexcept nogil:
        """Put row i in a cluster or take it out. Returns -1 if memory ran out."""
        return 0

    cdef double total(self, label_t c) noexcept nogil:
        """The cluster's weighted Q."""
        return 0

    cdef int out_of_memory(self) except -1:
        raise MemoryError

    def totals(self):
        """Each cluster's weighted Q."""
        return np.array([self.total(c) for c in range(self.slots)], dtype=np.float64)


@cython.final
cdef class Overlap(Term):
    """The number of shared items; with `unit_rows`, each row is scaled by 1 / sqrt(length)."""

    cdef Squares squares
    cdef wide_t* q
    cdef Table* table
    cdef Rows rows
    cdef count_t[::1] shared
    cdef bint unit_rows

    def __cinit__(
        self, Squares squares not None, Rows rows not None, double weight=1, bint unit_rows=False
    ):
        self.squares, self.table, self.rows = squares, &squares.features.table, rows
        if squares.slots != self.table.slots:
            raise ValueError("the features have changed behind the kernel")
        rows.check(self.table.items)
        self.size, self.slots, self.q = rows.size, squares.slots, squares.q
        self.weight, self.unit_rows = weight, unit_rows
        self.shared = np.empty(self.table.stride, dtype=np.int64)
        self.avx2 = cpu.path() == "avx2"

    cdef inline count_t scale(self, Py_ssize_t length) noexcept nogil:
        return <count_t> (UNIT_LENGTH / sqrt(length)) + 1 if self.unit_rows and length else 1

    cdef double add_similarities(self, Py_ssize_t i, double* sums) noexcept nogil:
        cdef const Table* t = self.table
        cdef const item_t* row = self.rows.codes + self.rows.starts[i]
        cdef Py_ssize_t c, length = self.rows.starts[i + 1] - self.rows.starts[i]
        cdef count_t* shared = &self.shared[0]
        cdef double scale = self.scale(length), weight = self.weight * scale
        if t.all_dense:
            sc_sum_counts(self.avx2, t.counts, t.stride, t.slots, row, length, shared)
        else:
            sum_occurrences(t, row, length, shared)
        for c in range(self.slots):
            sums[c] += weight * shared[c]
        return weight * scale * length

    cdef int change(self, Py_ssize_t i, label_t c, int by) noexcept nogil:
        cdef const item_t* row = self.rows.codes + self.rows.starts[i]
        cdef Py_ssize_t j, length = self.rows.starts[i + 1] - self.rows.starts[i]
        cdef count_t shared = 0, step = by * self.scale(length)
        for j in range(length):
            shared += occurrences(self.table, row[j], c)
        self.q[c] += <wide_t> step * (2 * shared + step * length)
        return change_row(self.table, row, length, c, step)

    cdef double total(self, label_t c) noexcept nogil:
        return self.weight * <double> self.q[c]

    cdef int out_of_memory(self) except -1:
        return self.squares.features.out_of_memory()


@cython.final
cdef class Product(Term):
    """The dot product of vectors. `sums` holds each cluster's sum of them, and is updated."""

    cdef double[:, ::1] sums
    cdef const double[:, ::1] vectors
    cdef double[::1] products
    cdef Py_ssize_t width

    def __cinit__(self, double[:, ::1] sums not None, const double[:, ::1] vectors not None):
        if sums.shape[1] != vectors.shape[1]:
            raise ValueError("the vectors do not match the sums")
        self.sums, self.vectors, self.products = sums, vectors, np.empty(sums.shape[0] + 1)
        self.size, self.slots, self.width = vectors.shape[0], sums.shape[0], sums.shape[1]
        self.avx2 = cpu.path() == "avx2"

    cdef inline double square(self, const double* vector) noexcept nogil:
        cdef double result
        sc_dot_lines(self.avx2, vector, 0, 1, vector, self.width, &result)
        return result

    cdef double add_similarities(self, Py_ssize_t i, double* sums) noexcept nogil:
        cdef Py_ssize_t c
        sc_dot_lines(self.avx2, &self.sums[0, 0], self.width, self.slots,
                     &self.vectors[i, 0], self.width, &self.products[0])
        for c in range(self.slots):
            sums[c] += self.products[c]
        return self.square(&self.vectors[i, 0])

    cdef int change(self, Py_ssize_t i, label_t c, int by) noexcept nogil:
        cdef double* total = &self.sums[c, 0]
        cdef const double* vector = &self.vectors[i, 0]
        cdef Py_ssize_t j
        for j in range(self.width):
            total[j] += by * vector[j]
        return 0

    cdef double total(self, label_t c) noexcept nogil:
        return self.square(&self.sums[c, 0])


@cython.final
cdef class Mover:
    """Moves one block of rows between the occupied clusters, whose sizes `n` it updates.

    A row that the first term finds nothing in gets no cluster.
    """

    cdef tuple owned
    cdef void* terms[MOST_TERMS]
    cdef Py_ssize_t count, size, slots
    cdef count_t[::1] n
    cdef double[::1] sums, means, shares  # s, Q / N (infinite if empty), and 1 / (N + 1)

    def __cinit__(self, terms, count_t[::1] n not None):
        cdef Term term
        cdef label_t c
        self.owned, self.n, self.slots = tuple(terms), n, n.shape[0]
        if not 0 < len(self.owned) <= MOST_TERMS or None in self.owned:
            raise ValueError("there must be one to three terms")
        for term in self.owned:
            if term.slots != self.slots or self.count and term.size != self.size:
                raise ValueError("the terms do not match")
            self.terms[self.count], self.size = <void*> term, term.size
            self.count += 1
        self.sums, self.means, self.shares = np.empty((3, self.slots + 1))
        for c in range(self.slots):
            self.summarise(c)

    cdef int check(self, const label_t[::1] labels) except -1:
        values = np.asarray(labels)
        if values.size != self.size or np.any((values < UNPLACED) | (values >= self.slots)):
            raise ValueError("the labels do not match the rows and clusters")
        return 0

    cdef void summarise(self, label_t c) noexcept nogil:
        cdef Py_ssize_t t
        cdef double q = 0
        for t in range(self.count):
            q += (<Term> self.terms[t]).total(c)
        self.means[c] = q / self.n[c] if self.n[c] > 0 else INFINITY
        self.shares[c] = 1.0 / (self.n[c] + 1)

    cdef int change(self, Py_ssize_t i, label_t c, int by) except -1 nogil:
        cdef Py_ssize_t t
        for t in range(self.count):
            if (<Term> self.terms[t]).change(i, c, by) < 0:
                with gil:
                    (<Term> self.terms[t]).out_of_memory()
        self.n[c] += by
        self.summarise(c)
        return 0

    cdef label_t best(self, Py_ssize_t i, label_t own) noexcept nogil:
        cdef double* sums = &self.sums[0]
        cdef const double* means = &self.means[0]
        cdef const double* shares = &self.shares[0]
        cdef Py_ssize_t t
        cdef label_t c, best = max(own, <label_t> NO_CLUSTER)
        cdef double part, gain, score = -INFINITY
        if own >= 0 and self.n[own] <= 1:
            return own
        for c in range(self.slots):
            sums[c] = 0
        cdef double e = (<Term> self.terms[0]).add_similarities(i, sums), slack = SLACK * e
        if not e > 0:
            return NO_CLUSTER
        for t in range(1, self.count):
            part = (<Term> self.terms[t]).add_similarities(i, sums)
            e += part
            slack += SLACK * fabs(part)
        if own >= 0:
            score = (2 * sums[own] - e - means[own]) / (self.n[own] - 1) + slack
        for c in range(self.slots):
            gain = (2 * sums[c] + e - means[c]) * shares[c]
            if gain > score and c != own:
                best, score = c, gain + slack
        return best

    def add(self, const label_t[::1] labels not None):
        """Count each row in the cluster that its label names; negative labels are passed over."""
        cdef Py_ssize_t i
        self.check(labels)
        with nogil:
            for i in range(self.size):
                if labels[i] >= 0:
                    self.change(i, labels[i], 1)

    def assign(self, label_t[::1] labels not None):
        """Put each row in turn where the objective gains most. Returns how many labels changed."""
        cdef Py_ssize_t i, moved = 0
        cdef label_t best
        self.check(labels)
        with nogil:
            for i in range(self.size):
                best = self.best(i, labels[i])
                if best != labels[i]:
                    if labels[i] >= 0:
                        self.change(i, labels[i], -1)
                    if best >= 0:
                        self.change(i, best, 1)
                    labels[i] = best
                    moved += 1
        return moved

    def predict(self):
        """The best cluster for each row to join."""
        result = np.empty(self.size, dtype=np.int32)
        cdef label_t[::1] labels = result
        cdef Py_ssize_t i
        with nogil:
            for i in range(self.size):
                labels[i] = self.best(i, UNPLACED)
        return result
