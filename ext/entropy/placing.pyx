"""The mixture's scans: rows are scored against a table that does not change, and then counted.

An item's entry for a cluster is the log of its lift there, as soft.pyx defines that. It is the
cluster's floor, log(a / (S + a)), plus a gain that is 0 unless the cluster holds the item. So an
item that few clusters hold needs only a list of gains. One that none holds counts for nothing.
"""

import numpy as np

from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint32_t

from streamclust._ext.common cimport NO_CLUSTER, count_t, item_t, label_t
from streamclust._ext.entropy_loops cimport sc_log1p
from streamclust._ext.features cimport Features, Table, change_item, change_row
from streamclust._ext.lanes cimport aligned_zeros, padded, point_at, sc_normals
from streamclust._ext.rows cimport Rows

from streamclust._ext import cpu


cdef extern from "placing.h" nogil:
    ctypedef struct sc_table:
        Py_ssize_t stride, ahead
        const float* priors
        const float* floors
        const float* lines
        const int32_t* line_of
        const uint32_t* starts
        const int32_t* clusters
        const float* gains
        sc_normals normals

    void sc_place(
        bint, const sc_table*, Py_ssize_t, const int64_t*, const uint32_t*, const float*, float,
        int32_t*, float*, Py_ssize_t
    )


cdef enum:
    AHEAD = 32     # about as many items as are scored while one line comes from memory
    CACHED = 4096  # so many scores stay in the first-level cache


cdef Py_ssize_t holders(
    const Table* t, item_t item, label_t* clusters, count_t* counts
) noexcept nogil:
    """List the clusters that hold an item, in order, with their counts. Returns how many do."""
    cdef Py_ssize_t c, e, size = 0, start = t.row_of[item] * t.stride
    if start >= 0:
        for c in range(t.slots):
            clusters[size], counts[size] = c, t.counts[start + c]
            size += t.present[start + c]
        return size
    for size in range(t.lists[item].size):
        c, e = t.lists[item].entries[size].cluster, size
        while e and clusters[e - 1] > c:
            clusters[e], counts[e] = clusters[e - 1], counts[e - 1]
            e -= 1
        clusters[e], counts[e] = c, t.lists[item].entries[size].count
    return t.lists[item].size


def holder_counts(Features features not None):
    """How many clusters hold each item."""
    cdef const Table* t = &features.table
    cdef Py_ssize_t item, c
    result = np.zeros(t.items, np.int32)
    cdef int32_t[::1] held = result
    with nogil:
        for item in range(t.items):
            if t.row_of[item] < 0:
                held[item] = t.lists[item].size
            else:
                for c in range(t.slots):
                    held[item] += t.present[t.row_of[item] * t.stride + c]
    return result


def tabulate(Features features not None, double smoothing, Py_ssize_t least_for_line):
    """The items' part of a table. Those with too few holders for a line of their own get lists."""
    cdef const Table* t = &features.table
    cdef Py_ssize_t stride = padded(t.slots)
    cdef Py_ssize_t item, c, e, size, lined = 0, end = 0
    cdef bint listing = least_for_line > 0
    held = holder_counts(features)
    cdef Py_ssize_t entries = held.sum(where=held < least_for_line, dtype=np.int64)
    if entries > INT32_MAX:
        features.out_of_memory()
    table = {
        "floors": np.zeros(stride, np.float32),
        "lines": aligned_zeros(np.count_nonzero(held >= least_for_line), stride),
        "line_of": held if listing else np.zeros(0, np.int32),
        "starts": np.zeros(listing * t.items + 1, np.uint32),
        "clusters": np.empty(entries, np.int32),
        "gains": np.empty(entries, np.float32),
    }
    cdef float[::1] floors = table["floors"], gains = table["gains"]
    cdef float[:, ::1] lines = table["lines"]
    cdef int32_t[::1] line_of = held, listed = table["clusters"]
    cdef uint32_t[::1] starts = table["starts"]
    cdef label_t[::1] clusters = np.empty(t.slots + 1, np.int32)
    cdef count_t[::1] counts = np.empty(t.slots + 1, np.int64)
    cdef double total, everything = features.s.sum()
    cdef float gain
    with nogil:
        for c in range(t.slots):
            floors[c] = -sc_log1p(t.s[c] / smoothing)
        for item in range(t.items):
            size, total = holders(t, item, &clusters[0], &counts[0]), 0
            line_of[item] = lined if size >= least_for_line else -1
            for e in range(size):
                total += counts[e]
            if size and size >= least_for_line:
                for c in range(stride):
                    lines[lined, c] = floors[c]
            for e in range(size):
                gain = sc_log1p(counts[e] * everything / (total * smoothing))
                if size >= least_for_line:
                    lines[lined, clusters[e]] += gain
                else:
                    listed[end], gains[end] = clusters[e], gain
                    end += 1
            lined += size >= least_for_line
            if listing:
                starts[item + 1] = end
    return table


cdef class Scorer:
    """Takes what `tabulate` gives, with `priors`, and the normals. Safe from several threads."""

    cdef sc_table table
    cdef const float[::1] priors, floors, gains
    cdef const float[:, ::1] lines
    cdef tuple normals
    cdef const int32_t[::1] line_of, clusters
    cdef const uint32_t[::1] starts
    cdef readonly Py_ssize_t items
    cdef bint avx2

    def __cinit__(self, arrays, normals):
        cdef sc_table* t = &self.table
        self.priors, self.floors, self.lines = arrays["priors"], arrays["floors"], arrays["lines"]
        self.line_of, self.starts = arrays["line_of"], arrays["starts"]
        self.clusters, self.gains = arrays["clusters"], arrays["gains"]
        self.normals, t.stride = tuple(normals), self.priors.shape[0]
        point_at(&t.normals, self.normals, t.stride)
        if not (
            self.floors.shape[0] == self.lines.shape[1] == t.stride
            and self.starts.shape[0] == self.line_of.shape[0] + 1
            and arrays["starts"].max() <= self.gains.shape[0] == self.clusters.shape[0]
            and arrays["line_of"].max(initial=-1) < self.lines.shape[0]
            and 0 <= arrays["clusters"].min(initial=0)
            and arrays["clusters"].max(initial=0) < t.stride
        ):
            raise ValueError("the parts of the table do not fit each other")
        t.priors, t.floors, t.lines = &self.priors[0], &self.floors[0], &self.lines[0, 0]
        t.line_of = &self.line_of[0] if self.line_of.shape[0] else NULL
        t.starts, t.clusters, t.gains = &self.starts[0], &self.clusters[0], &self.gains[0]
        t.ahead = AHEAD if self.lines.shape[0] * t.stride > CACHED else 0
        self.items = self.line_of.shape[0] or self.lines.shape[0]
        self.avx2 = cpu.path() == "avx2"

    cdef run(
        self, Rows rows, const float[:, ::1] numbers, label_t[::1] labels, float margin,
        float[:, ::1] scores, Py_ssize_t step,
    ):
        rows.check(self.items)
        rows.check_labels(labels, self.table.stride)
        if numbers.shape[0] != rows.size or numbers.shape[1] != self.table.normals.columns:
            raise ValueError("the numbers do not match the rows and the table")
        with nogil:
            sc_place(self.avx2, &self.table, rows.size, rows.starts, rows.codes, &numbers[0, 0],
                     margin, &labels[0], &scores[0, 0], step)

    def place(self, Rows rows not None, numbers not None, labels not None, float margin):
        """Give each row its best cluster, unless that beats its own by no more than `margin`."""
        self.run(rows, numbers, labels, margin, aligned_zeros(1, self.table.stride), 0)

    def scores(self, Rows rows not None, numbers not None):
        """[row, cluster]: the log of prior times likelihood, padded to a multiple of eight."""
        result = np.empty((rows.size, self.table.stride), np.float32)
        labels = np.full(rows.size, NO_CLUSTER, np.int32)
        self.run(rows, numbers, labels, 0, result, self.table.stride)
        return result


cdef inline void count_numbers(
    count_t[:, :, ::1] sums, const float* numbers, int grid, label_t c, count_t by
) noexcept nogil:
    cdef Py_ssize_t j
    cdef count_t x
    cdef count_t* line = &sums[c, 0, 0]
    for j in range(sums.shape[1]):
        if numbers[j] == numbers[j]:
            x = <count_t> (numbers[j] * grid)
            line[3 * j] += by
            line[3 * j + 1] += by * x
            line[3 * j + 2] += by * x * x


cdef int add_together(Table* t, Rows rows, const label_t* labels, int32_t* added) noexcept nogil:
    """Count many rows at once. `added` is zeros by cluster and item, which fit in a cache."""
    cdef Py_ssize_t i, p, item, c
    cdef const item_t* codes = rows.codes
    cdef int32_t* line
    for i in range(rows.size):
        c = labels[i]
        if c >= 0:
            line = added + c * t.items
            for p in range(rows.starts[i], rows.starts[i + 1]):
                line[codes[p]] += 1
            t.n[c] += 1
            t.s[c] += rows.starts[i + 1] - rows.starts[i]
    for item in range(t.items):
        for c in range(t.slots):
            if added[c * t.items + item] and change_item(t, item, c, added[c * t.items + item]) < 0:
                return -1
    return 0


def recount(
    Features features not None, count_t[:, :, ::1] sums not None, Rows rows not None,
    const float[:, ::1] numbers not None, int grid, label_t[::1] labels not None,
    const label_t[::1] wanted not None,
):
    """Move the rows whose label is not the `wanted` one. Returns how many there were.

    `sums` is [cluster, column, (count, sum, sum of squares)], in steps of 1 / `grid`.
    """
    cdef Table* t = &features.table
    cdef Py_ssize_t i, length, moved = 0
    cdef const item_t* row
    cdef int status = 0
    rows.check(t.items)
    rows.check_labels(labels, t.slots)
    rows.check_labels(wanted, t.slots)
    if numbers.shape[0] != rows.size or not (
        sums.shape[0] == t.slots and sums.shape[1] == numbers.shape[1] and sums.shape[2] == 3
    ):
        raise ValueError("the numbers do not match the rows and sums")
    cdef bint together = (
        4 * t.items * t.slots < rows.starts[rows.size] - rows.starts[0] < INT32_MAX
        and np.max(labels) < 0
    )
    cdef int32_t[::1] added = np.zeros(together * t.items * t.slots + 1, np.int32)
    with nogil:
        if together:
            status = add_together(t, rows, &wanted[0], &added[0])
        for i in range(rows.size):
            if labels[i] == wanted[i]:
                continue
            row, length = rows.codes + rows.starts[i], rows.starts[i + 1] - rows.starts[i]
            if labels[i] >= 0:
                status |= change_row(t, row, length, labels[i], -1)
                count_numbers(sums, &numbers[i, 0], grid, labels[i], -1)
            if wanted[i] >= 0:
                status |= 0 if together else change_row(t, row, length, wanted[i], 1)
                count_numbers(sums, &numbers[i, 0], grid, wanted[i], 1)
            if status:
                break
            labels[i] = wanted[i]
            moved += 1
    if status:
        features.out_of_memory()
    return moved
