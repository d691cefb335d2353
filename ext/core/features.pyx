"""Owns the memory of the cluster features. The layout is described in features.pxd."""

import numpy as np

from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memset

from streamclust._ext.common cimport count_t, item_t, label_t
from streamclust._ext.rows cimport Rows

from streamclust.errors import MemoryBudgetError

cdef enum:
    CELL = 9                    # bytes of a dense cell: its count and its presence
    ALL_DENSE_BYTES = 32 << 20  # past this, lists are both smaller and kinder to the cache
    ALLOCATOR_OVERHEAD = 16


cdef class Features:
    """N (rows), S (item occurrences), W (distinct items) and Occ of each cluster.

    Clusters live in slots 0 to `slots` - 1; an emptied one keeps its slot. `memory` is the
    most bytes to use. The layout in memory never affects a result.
    """

    def __init__(self, Py_ssize_t items, Py_ssize_t slots=0, Py_ssize_t memory=1 << 30):
        if not (0 <= items <= INT32_MAX and 0 <= slots <= INT32_MAX - LANES):
            raise ValueError("too many items or clusters")
        release(&self.table)
        if allocate(&self.table, items, slots, stride_for(slots), memory) < 0:
            self.out_of_memory()

    def __dealloc__(self):
        release(&self.table)

    def __reduce__(self):
        return _rebuild, (self.items, self.n, *self.entries(), self.memory)

    @staticmethod
    def from_entries(Py_ssize_t size, n, clusters, items, counts, Py_ssize_t memory=1 << 30):
        """Rebuild features over `size` items from N and `entries()`. Repeated pairs add up."""
        cdef Features features = Features(size, len(n), memory)
        features._load(n, clusters, items, counts)
        return features

    cdef int _load(self, n, clusters, items, counts) except -1:
        cdef const count_t[::1] sizes = np.ascontiguousarray(n, dtype=np.int64)
        cdef const label_t[::1] cluster = np.ascontiguousarray(clusters, dtype=np.int32)
        cdef const item_t[::1] item = np.ascontiguousarray(items, dtype=np.uint32)
        cdef const count_t[::1] count = np.ascontiguousarray(counts, dtype=np.int64)
        cdef Table* t = &self.table
        cdef Py_ssize_t i
        if not cluster.shape[0] == item.shape[0] == count.shape[0]:
            raise ValueError("entries differ in length")
        for i in range(sizes.shape[0]):
            t.n[i] = sizes[i]
        for i in range(count.shape[0]):
            if not (0 <= cluster[i] < t.slots and item[i] < t.items and count[i] >= 0):
                raise ValueError("an entry is out of range")
            if change_item(t, item[i], cluster[i], count[i]) < 0:
                self.out_of_memory()
            t.s[cluster[i]] += count[i]
        return 0

    cdef int out_of_memory(self) except -1:
        raise MemoryBudgetError(
            f"The counts of {self.table.items:,} items in {self.table.slots:,} clusters do not "
            "fit in memory. Raise --memory, drop rare items with --min-support, or allow fewer "
            "clusters."
        )

    cpdef resize(self, Py_ssize_t slots):
        """Add empty clusters up to `slots`. Pointers into the table may change."""
        cdef Table* t = &self.table
        cdef Table grown
        if not t.slots <= slots <= INT32_MAX - LANES:
            raise ValueError("clusters can only be added")
        if slots <= t.stride:
            t.slots = slots
            return
        n, entries = self.n, self.entries()
        memset(&grown, 0, sizeof(Table))
        if allocate(&grown, t.items, slots, stride_for(max(slots, 2 * t.stride)), t.budget) < 0:
            release(&grown)
            self.out_of_memory()
        release(t)
        self.table = grown
        self._load(n, entries[0], entries[1], entries[2])

    @property
    def items(self):
        return self.table.items

    @property
    def slots(self):
        return self.table.slots

    @property
    def memory(self):
        return self.table.budget

    @property
    def nbytes(self):
        return self.table.used

    @property
    def all_dense(self):
        return self.table.all_dense

    @property
    def n(self):
        return copy_of(self.table.n, self.table.slots)

    @property
    def s(self):
        return copy_of(self.table.s, self.table.slots)

    @property
    def w(self):
        return copy_of(self.table.w, self.table.slots)

    def add(self, Rows rows not None, const label_t[::1] labels):
        """Count each row in the cluster that its label names; negative labels are passed over."""
        cdef Py_ssize_t i
        cdef int status = 0
        rows.check(self.table.items)
        rows.check_labels(labels, self.table.slots)
        with nogil:
            for i in range(rows.size):
                if labels[i] >= 0 and status == 0:
                    status = change_row(&self.table, rows.codes + rows.starts[i],
                                        rows.starts[i + 1] - rows.starts[i], labels[i], 1)
        if status < 0:
            self.out_of_memory()

    def change(self, Features other not None, const label_t[::1] slots, count_t by):
        """Add (by = 1) or take away (by = -1) each cluster of `other` in the slot given for it.

        A negative slot leaves a cluster out. What is taken away must have been counted here.
        """
        cdef Table* t = &self.table
        cdef Py_ssize_t c, i
        if other is self or other.table.items != t.items or slots.shape[0] != other.table.slots or (
            np.max(slots, initial=-1) >= t.slots
        ):
            raise ValueError("the features do not fit each other")
        clusters, items, counts = other.entries()
        cdef const label_t[::1] cluster = clusters
        cdef const item_t[::1] item = items
        cdef const count_t[::1] count = counts
        for c in range(slots.shape[0]):
            if slots[c] >= 0:
                t.n[slots[c]] += by * other.table.n[c]
                t.s[slots[c]] += by * other.table.s[c]
        for i in range(count.shape[0]):
            c = slots[cluster[i]]
            if c >= 0 and change_item(t, item[i], c, by * count[i]) < 0:
                self.out_of_memory()

    def shared(self, Rows rows not None, const label_t[::1] labels):
        """For each row, the sum of its cluster's Occ over its items; 0 for a negative label."""
        cdef Py_ssize_t i
        cdef int64_t p
        rows.check(self.table.items)
        rows.check_labels(labels, self.table.slots)
        result = np.zeros(rows.size, dtype=np.int64)
        cdef count_t[::1] sums = result
        with nogil:
            for i in range(rows.size):
                if labels[i] >= 0:
                    for p in range(rows.starts[i], rows.starts[i + 1]):
                        sums[i] += occurrences(&self.table, rows.codes[p], labels[i])
        return result

    def entries(self):
        """Occ as three arrays (cluster, item, count), sorted by cluster and then by item."""
        cdef Table* t = &self.table
        cdef Py_ssize_t i, c, e, row
        w = self.w
        items = np.empty(w.sum(), dtype=np.uint32)
        counts = np.empty(w.sum(), dtype=np.int64)
        cdef int64_t[::1] end = np.cumsum(w) - w
        cdef item_t[::1] item = items
        cdef count_t[::1] count = counts
        with nogil:
            for i in range(t.items):
                row = t.row_of[i]
                if row >= 0:
                    for c in range(t.slots):
                        if t.present[row * t.stride + c]:
                            item[end[c]], count[end[c]] = i, t.counts[row * t.stride + c]
                            end[c] += 1
                else:
                    for e in range(t.lists[i].size):
                        c = t.lists[i].entries[e].cluster
                        item[end[c]], count[end[c]] = i, t.lists[i].entries[e].count
                        end[c] += 1
        return np.repeat(np.arange(t.slots, dtype=np.int32), w), items, counts


def _rebuild(*arguments):
    return Features.from_entries(*arguments)


cdef copy_of(const count_t* values, Py_ssize_t size):
    return np.array(<const count_t[:size]> values) if size else np.zeros(0, dtype=np.int64)


cdef Py_ssize_t stride_for(Py_ssize_t slots) noexcept nogil:
    return max(1, (slots + LANES - 1) // LANES) * LANES


cdef int allocate(
    Table* t, Py_ssize_t items, Py_ssize_t slots, Py_ssize_t stride, Py_ssize_t budget
) noexcept nogil:
    cdef Py_ssize_t i
    t.items, t.slots, t.stride, t.budget = items, slots, stride, budget
    t.change_listed = change_listed
    t.all_dense = items <= min(<Py_ssize_t> ALL_DENSE_BYTES, budget // 4) // (stride * CELL)
    t.used = 4 * stride * sizeof(count_t) + items * sizeof(int32_t)
    if not t.all_dense:
        t.used += items * sizeof(Postings)
    if t.used > budget:
        return -1
    t.n = <count_t*> calloc(4 * stride, sizeof(count_t))
    t.row_of = <int32_t*> calloc(items + 1, sizeof(int32_t))
    if not t.all_dense:
        t.lists = <Postings*> calloc(items + 1, sizeof(Postings))
    if t.n == NULL or t.row_of == NULL or (t.lists == NULL and not t.all_dense):
        return -1
    t.s, t.w, t.singles = t.n + stride, t.n + 2 * stride, t.n + 3 * stride
    for i in range(items):
        t.row_of[i] = i if t.all_dense else -1
    return add_dense_rows(t, items if t.all_dense else 0)


cdef void release(Table* t) noexcept nogil:
    cdef Py_ssize_t i
    if t.lists != NULL:
        for i in range(t.items):
            free(t.lists[i].entries)
    free(t.lists)
    free(t.n)
    free(t.row_of)
    free(t.counts)
    free(t.present)
    memset(t, 0, sizeof(Table))


cdef int add_dense_rows(Table* t, Py_ssize_t rows) noexcept nogil:
    cdef Py_ssize_t capacity, start = t.dense_rows * t.stride
    cdef void* block
    if rows > (t.budget - t.used) // (t.stride * CELL):
        return -1
    if t.dense_rows + rows >= t.dense_capacity:
        # Spare rows are not touched until they are used, so they take no real memory.
        capacity = max(t.dense_rows + rows + 1, 2 * t.dense_rows)
        block = realloc(t.counts, capacity * t.stride * sizeof(count_t))
        if block == NULL:
            return -1
        t.counts = <count_t*> block
        block = realloc(t.present, capacity * t.stride)
        if block == NULL:
            return -1
        t.present = <uint8_t*> block
        t.dense_capacity = capacity
    memset(t.counts + start, 0, rows * t.stride * sizeof(count_t))
    memset(t.present + start, 0, rows * t.stride)
    t.dense_rows += rows
    t.used += rows * t.stride * CELL
    return 0


cdef Py_ssize_t list_bytes(Py_ssize_t capacity) noexcept nogil:
    return capacity * sizeof(Entry) + ALLOCATOR_OVERHEAD if capacity else 0


cdef bint deserves_dense_row(const Table* t, Py_ssize_t size) noexcept nogil:
    # A dense row is faster than a list of a few dozen, and smaller than one of half the stride.
    if t.dense_rows * t.stride * CELL < min(4 * <Py_ssize_t> ALL_DENSE_BYTES, t.budget // 4):
        return size >= max(8, t.stride // LANES)
    return size >= t.stride // 2


cdef int make_dense(Table* t, item_t item) noexcept nogil:
    cdef Postings* listed = t.lists + item
    cdef Py_ssize_t e, start = t.dense_rows * t.stride
    if add_dense_rows(t, 1) < 0:
        return -1
    t.row_of[item] = t.dense_rows - 1
    for e in range(listed.size):
        t.counts[start + listed.entries[e].cluster] = listed.entries[e].count
        t.present[start + listed.entries[e].cluster] = 1
    free(listed.entries)
    t.used -= list_bytes(listed.capacity)
    memset(listed, 0, sizeof(Postings))
    return 0


cdef count_t change_listed(Table* t, item_t item, label_t c, count_t by) noexcept nogil:
    cdef Postings* listed = t.lists + item
    cdef Py_ssize_t e, capacity
    cdef count_t old
    cdef void* block
    for e in range(listed.size):
        if listed.entries[e].cluster == c:
            old = listed.entries[e].count
            listed.entries[e].count = old + by
            if old + by <= 0:
                listed.size -= 1
                listed.entries[e] = listed.entries[listed.size]
            return old
    if by <= 0:
        return 0
    if listed.size == listed.capacity:
        capacity = listed.capacity + 1 + listed.capacity // 2
        t.used += list_bytes(capacity) - list_bytes(listed.capacity)
        block = realloc(listed.entries, capacity * sizeof(Entry)) if t.used <= t.budget else NULL
        if block == NULL:
            return -1
        listed.entries, listed.capacity = <Entry*> block, capacity
    listed.entries[listed.size] = Entry(count=by, cluster=c)
    listed.size += 1
    return make_dense(t, item) if deserves_dense_row(t, listed.size) else 0
