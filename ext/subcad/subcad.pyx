"""SUBCAD's subspace rule and move test, on the shared cluster features.

For a cluster of n rows, q[j] is the sum of the squared counts of column j's values, "missing"
among them. With subspace P and the other columns R, its cost is F = 1 - G / n^2, where G is
the mean of q over P less its mean over R. If f[j] counts a row's own value in column j, and g
is that same difference of means for 2 f, then with P held still the row lowers F by

    ((g + e) n^2 - G (2n + 1)) / (n^2 (n + 1)^2)    by joining,
    ((e - g) n^2 + G (2n - 1)) / (n^2 (n - 1)^2)    by leaving,

e being 1 if R is empty and otherwise 0. Neither subtracts one total from another, so both keep
their precision however large n is.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t, uintptr_t

from streamclust._ext.common cimport NO_CLUSTER, count_t, item_t, label_t
from streamclust._ext.features cimport Features, Postings, Table, change_row, occurrences
from streamclust._ext.rows cimport Rows

from streamclust._ext import cpu
from streamclust.errors import MemoryBudgetError


cdef extern from "subcad.h" nogil:
    # A squared count. Comparing two subspaces needs n^2 columns^4 to fit.
    ctypedef long long square_t "__int128"
    enum: SUBCAD_LANES
    void subcad_sums_portable(
        const int64_t**, const int64_t*, Py_ssize_t, Py_ssize_t, int64_t*, int64_t*)
    void subcad_sums_avx2(
        const int64_t**, const int64_t*, Py_ssize_t, Py_ssize_t, int64_t*, int64_t*)


# Gains that differ by less than this share of their terms are a tie, blurred by rounding.
cdef double ROUNDING = 1e-14


cdef struct Ranked:
    square_t q
    int32_t column


cdef struct Cluster:
    double contrast   # G
    double whole      # e
    double by_inside  # g = by_inside * (f summed over P) - by_outside * (f summed over R)
    double by_outside
    double joining    # the gain of joining is joining * g + joined
    double joined
    double noise      # what rounding can add to a gain


cdef struct Work:
    # One row's sums. Each call has its own, so that several threads can predict.
    const count_t** cells
    int32_t* item_at  # the row's item in each column, or -1
    count_t* total
    count_t* within


@cython.final
cdef class Mover:
    """Moves rows between the clusters of `features`, which nothing else may then change.

    All that it holds is derived from the features, so a new one goes on where the last stopped.
    An item whose column is given as `columns` is counted, but has no say in a move. A cluster
    with fewer rows than its entry in `floors` takes no more, and gives up those that it has.
    """

    cdef Features features
    cdef Table* table
    cdef Py_ssize_t columns, slots, lanes
    cdef bint avx2
    cdef const int32_t[::1] column_of
    cdef const count_t[::1] floors
    cdef count_t[:, ::1] missing  # [column, cluster]; the last row stays zero
    cdef count_t[:, ::1] inside   # [column, cluster]: all bits set if it is in the subspace
    cdef Ranked* ranked           # [cluster * columns + rank], the largest q first
    cdef Cluster* clusters
    cdef list owned

    def __init__(self, Features features not None, column_of, Py_ssize_t columns, floors=1):
        column_of = np.ascontiguousarray(column_of, dtype=np.int32)
        if len(column_of) != features.items or ((column_of < 0) | (column_of > columns)).any():
            raise ValueError("every item needs a column")
        self.features, self.table = features, &features.table
        self.column_of, self.columns, self.slots = column_of, columns, features.slots
        self.lanes = (self.slots // SUBCAD_LANES + (self.slots % SUBCAD_LANES > 0)) * SUBCAD_LANES
        if self.lanes * columns * (sizeof(Ranked) + 2 * sizeof(count_t)) > features.memory:
            raise MemoryBudgetError(
                f"The subspaces of {self.slots:,} clusters in {columns:,} columns do not fit in "
                "memory. Raise --memory, or use fewer columns or clusters."
            )
        self.floors = np.maximum(1, np.full(self.slots, floors, dtype=np.int64))
        self.avx2 = cpu.path() == "avx2"
        self.missing = np.zeros((columns + 1, self.lanes), dtype=np.int64)
        self.inside = np.zeros((columns + 1, self.lanes), dtype=np.int64)
        self.owned = []
        self.ranked = <Ranked*> zeroed(self.owned, self.slots * columns * sizeof(Ranked))
        self.clusters = <Cluster*> zeroed(self.owned, self.slots * sizeof(Cluster))
        with nogil:
            self.derive()

    cdef void derive(self) noexcept nogil:
        cdef Table* t = self.table
        cdef Py_ssize_t item, c, j, e
        for c in range(self.slots):
            for j in range(self.columns):
                self.missing[j, c] = t.n[c]
        for item in range(t.items):
            if self.column_of[item] == self.columns:
                continue
            if t.row_of[item] >= 0:
                for c in range(self.slots):
                    self.count(item, c, t.counts[t.row_of[item] * t.stride + c])
            else:
                for e in range(t.lists[item].size):
                    self.count(item, t.lists[item].entries[e].cluster,
                               t.lists[item].entries[e].count)
        for c in range(self.slots):
            for j in range(self.columns):
                self.ranked[c * self.columns + j].column = j
                self.ranked[c * self.columns + j].q += (
                    <square_t> self.missing[j, c] * self.missing[j, c])
            self.choose_subspace(c)

    cdef inline void count(self, Py_ssize_t item, Py_ssize_t c, count_t f) noexcept nogil:
        self.missing[self.column_of[item], c] -= f
        self.ranked[c * self.columns + self.column_of[item]].q += <square_t> f * f

    cdef void choose_subspace(self, Py_ssize_t c) noexcept nogil:
        """Find the cluster's subspace, and the terms of the move test that follow from it."""
        cdef Py_ssize_t j, p, d = self.columns, size = d
        cdef Ranked* ranked = self.ranked + c * d
        cdef Ranked entry
        cdef square_t total = 0, prefix = 0, above, best = 0
        cdef int64_t below = 1
        cdef double n = self.table.n[c]
        cdef Cluster* cluster = self.clusters + c
        if n == 0 or d == 0:
            return
        # One move barely disturbs the order, so an insertion sort takes one pass.
        for j in range(d):
            entry, p = ranked[j], j
            total += entry.q
            while p > 0 and ranked[p - 1].q < entry.q:
                ranked[p] = ranked[p - 1]
                p -= 1
            if p != j:
                ranked[p] = entry
        # G for the first p columns is above / (p (d - p)). The longer wins a tie.
        for p in range(1, d):
            prefix += ranked[p - 1].q
            above = prefix * d - total * p
            if ranked[p - 1].q > ranked[p].q and above * below >= best * (p * (d - p)):
                size, best, below = p, above, p * (d - p)
        for j in range(d):
            self.inside[ranked[j].column, c] = -1 if j < size else 0
        cluster.whole = size == d
        cluster.contrast = <double> total / d if size == d else <double> best / below
        cluster.by_inside = 2.0 / size
        cluster.by_outside = 0 if size == d else 2.0 / (d - size)
        cluster.joining = 1 / ((n + 1) * (n + 1))
        cluster.joined = cluster.joining * (
            cluster.whole - cluster.contrast * (2 * n + 1) / (n * n))
        cluster.noise = 4 * ROUNDING / n

    cdef list prepare(self, Rows rows, Work* work):
        """Check the rows and set up `work`, which lasts as long as the list returned."""
        cdef list owned = []
        rows.check(self.column_of.shape[0])
        if self.table.slots != self.slots or self.table.items != self.column_of.shape[0]:
            raise ValueError("the features have changed shape")
        work.cells = <const count_t**> zeroed(owned, (self.columns + 1) * sizeof(count_t*))
        work.item_at = <int32_t*> zeroed(owned, (self.columns + 1) * sizeof(int32_t))
        work.total = <count_t*> zeroed(owned, 2 * self.lanes * sizeof(count_t))
        work.within = work.total + self.lanes
        return owned

    cdef inline void add_up(
        self, const item_t* row, Py_ssize_t length, Work* work
    ) noexcept nogil:
        """Sum f over all columns, and over the subspace, for every cluster."""
        cdef const Table* t = self.table
        cdef const int32_t* column_of = &self.column_of[0]
        cdef const count_t* counts = t.counts
        cdef const count_t** cells = work.cells
        cdef const Postings* listed
        cdef Py_ssize_t j, e, c, d = self.columns, stride = t.stride
        for j in range(d):
            cells[j] = &self.missing[0, 0] + j * self.lanes
        if t.all_dense:
            for j in range(length):
                cells[column_of[row[j]]] = counts + row[j] * stride
        else:
            for j in range(length):
                e = t.row_of[row[j]]
                cells[column_of[row[j]]] = counts + e * stride if e >= 0 else &self.missing[d, 0]
        if self.avx2:
            subcad_sums_avx2(cells, &self.inside[0, 0], d, self.lanes, work.total, work.within)
        else:
            subcad_sums_portable(cells, &self.inside[0, 0], d, self.lanes, work.total, work.within)
        if not t.all_dense:
            for j in range(length):
                listed = t.lists + row[j]  # empty for an item with a dense row
                for e in range(listed.size if column_of[row[j]] < d else 0):
                    c = listed.entries[e].cluster
                    work.total[c] += listed.entries[e].count
                    work.within[c] += listed.entries[e].count & self.inside[column_of[row[j]], c]

    cdef inline void locate(
        self, const item_t* row, Py_ssize_t length, Work* work
    ) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.columns):
            work.item_at[j] = -1
        for j in range(length):
            work.item_at[self.column_of[row[j]]] = row[j]

    cdef void discount(self, Py_ssize_t unknown, Work* work) noexcept nogil:
        """A value that the model never saw looks like a missing cell, but no row shares it.

        Which absent columns hold such values is not known, so each takes an equal share.
        """
        cdef Py_ssize_t j, c, absent = 0
        cdef count_t f
        for j in range(self.columns):
            absent += work.item_at[j] < 0
        for j in range(self.columns):
            if work.item_at[j] < 0:
                for c in range(self.slots):
                    f = self.missing[j, c] * min(unknown, absent) // absent
                    work.total[c] -= f
                    work.within[c] -= f & self.inside[j, c]

    cdef inline double affinity(self, Py_ssize_t c, const Work* work) noexcept nogil:
        """The row's g."""
        return (self.clusters[c].by_inside * work.within[c]
                - self.clusters[c].by_outside * (work.total[c] - work.within[c]))

    cdef inline label_t best_cluster(self, label_t own, const Work* work) noexcept nogil:
        """On a tie a row stays, or else takes the first slot. An empty slot is never filled."""
        cdef Py_ssize_t c
        cdef label_t best = own if own >= 0 else NO_CLUSTER
        cdef const Cluster* cluster
        cdef double n, gain, bar = -INFINITY
        if own >= 0 and self.table.n[own] >= self.floors[own]:
            cluster, n = self.clusters + own, self.table.n[own]
            if n <= 1:
                return own
            gain = (cluster.whole - self.affinity(own, work)
                    + cluster.contrast * (2 * n - 1) / (n * n)) / ((n - 1) * (n - 1))
            bar = cluster.noise - gain
        for c in range(self.slots):
            if c != own and self.table.n[c] >= self.floors[c]:
                cluster = self.clusters + c
                gain = cluster.joining * self.affinity(c, work) + cluster.joined
                if gain - cluster.noise > bar:
                    best, bar = c, gain + cluster.noise
        return best

    cdef int change(
        self, const item_t* row, Py_ssize_t length, label_t c, count_t by, const Work* work
    ) noexcept nogil:
        """Put a located row in a cluster or take it out. Returns -1 if memory ran out."""
        cdef Ranked* ranked = self.ranked + c * self.columns
        cdef Py_ssize_t j, column
        cdef count_t f
        for j in range(self.columns):
            column = ranked[j].column
            if work.item_at[column] >= 0:
                f = occurrences(self.table, work.item_at[column], c)
            else:
                f = self.missing[column, c]
                self.missing[column, c] += by
            ranked[j].q += 1 + 2 * by * f
        if change_row(self.table, row, length, c, by) < 0:
            return -1
        self.choose_subspace(c)
        return 0

    def move(self, Rows rows not None, label_t[::1] labels):
        """Give each row the cluster that lowers the cost most. Returns how many labels changed."""
        cdef Work work
        cdef Py_ssize_t i, length, moved = 0
        cdef const item_t* row
        cdef label_t own, best
        cdef int status = 0
        _owned = self.prepare(rows, &work)
        rows.check_labels(labels, self.slots)
        with nogil:
            for i in range(rows.size):
                row, length = rows.codes + rows.starts[i], rows.starts[i + 1] - rows.starts[i]
                own, best = labels[i], NO_CLUSTER
                if length:
                    self.add_up(row, length, &work)
                    best = self.best_cluster(own, &work)
                if best == own:
                    continue
                self.locate(row, length, &work)
                if own >= 0:
                    status = self.change(row, length, own, -1, &work)
                if best >= 0 and status == 0:
                    status = self.change(row, length, best, 1, &work)
                if status < 0:
                    break
                labels[i] = best
                moved += 1
        if status < 0:
            self.features.out_of_memory()
        return moved

    def predict(self, Rows rows not None):
        """The cluster whose cost each row would lower most by joining it."""
        cdef Work work
        cdef Py_ssize_t i, length
        cdef const item_t* row
        cdef const int32_t[::1] unknown = rows.unknown
        cdef bint any_unknown = rows.unknown is not None
        _owned = self.prepare(rows, &work)
        result = np.full(rows.size, NO_CLUSTER, dtype=np.int32)
        cdef label_t[::1] labels = result
        with nogil:
            for i in range(rows.size):
                row, length = rows.codes + rows.starts[i], rows.starts[i + 1] - rows.starts[i]
                if length == 0:
                    continue
                self.add_up(row, length, &work)
                if any_unknown and unknown[i] > 0:
                    self.locate(row, length, &work)
                    self.discount(unknown[i], &work)
                labels[i] = self.best_cluster(NO_CLUSTER, &work)
        return result

    def subspaces(self):
        """A boolean matrix [cluster, column]."""
        return np.asarray(self.inside).T[:self.slots, :self.columns] != 0

    def cost(self):
        """The sum of F over the occupied clusters."""
        cdef Py_ssize_t c
        cdef double n, total = 0
        for c in range(self.slots):
            n = self.table.n[c]
            if n > 0:
                total += 1 - self.clusters[c].contrast / (n * n)
        return total

    def agreement(self):
        """minCEntropy's objective: the sum of q over n, for all columns and clusters."""
        cdef Py_ssize_t c, j
        cdef square_t squares
        cdef double total = 0
        for c in range(self.slots):
            squares = 0
            for j in range(self.columns):
                squares += self.ranked[c * self.columns + j].q
            if self.table.n[c] > 0:
                total += <double> squares / self.table.n[c]
        return total


cdef void* zeroed(list owner, Py_ssize_t size) except NULL:
    """Memory that lasts as long as `owner`, aligned for a square_t."""
    cdef unsigned char[::1] block = np.zeros(size + sizeof(square_t), dtype=np.uint8)
    owner.append(block)
    return &block[0] + (-<uintptr_t> &block[0]) % sizeof(square_t)
