# The cluster features N, S, W and Occ, and the operations that kernels inline.
#
# Occ is stored by item, because every method asks what all clusters hold of one row's items.
# An item that many clusters hold has a dense row, one cell a cluster; any other has a short
# list. So a small vocabulary is one flat array, and a huge one costs only what is occupied.

from libc.stdint cimport int32_t, uint8_t

from streamclust._ext.common cimport count_t, item_t, label_t


cdef enum:
    LANES = 32  # dense rows are padded with zeros to a multiple of this many clusters


cdef struct Entry:
    count_t count
    label_t cluster


cdef struct Postings:
    Entry* entries  # in no particular order
    int32_t size
    int32_t capacity


cdef struct Table:
    Py_ssize_t items
    Py_ssize_t slots   # clusters, the emptied ones included
    Py_ssize_t stride  # slots that there is room for
    count_t* n
    count_t* s
    count_t* w
    count_t* singles   # how many items occur exactly once in the cluster
    bint all_dense     # then row_of[item] == item, and there are no lists
    int32_t* row_of    # an item's dense row, or -1
    count_t* counts    # [row * stride + cluster]
    uint8_t* present   # the same cells, as 0 or 1
    Postings* lists
    Py_ssize_t dense_rows
    Py_ssize_t dense_capacity
    Py_ssize_t used    # bytes
    Py_ssize_t budget
    # Changes an item's list and returns its old count, or -1 if memory ran out. A pointer,
    # so that kernels need not link to this module.
    count_t (*change_listed)(Table*, item_t, label_t, count_t) noexcept nogil


cdef class Features:
    cdef Table table

    cpdef resize(self, Py_ssize_t slots)
    cdef int out_of_memory(self) except -1
    cdef int _load(self, n, clusters, items, counts) except -1


cdef inline count_t occurrences(const Table* t, item_t item, label_t c) noexcept nogil:
    cdef Py_ssize_t e, row = t.row_of[item]
    if row >= 0:
        return t.counts[row * t.stride + c]
    for e in range(t.lists[item].size):
        if t.lists[item].entries[e].cluster == c:
            return t.lists[item].entries[e].count
    return 0


cdef inline int change_item(Table* t, item_t item, label_t c, count_t by) noexcept nogil:
    """Change Occ of one item, and W with it. Returns -1 if memory ran out."""
    cdef Py_ssize_t row = t.row_of[item]
    cdef count_t old
    if row >= 0:
        old = t.counts[row * t.stride + c]
        t.counts[row * t.stride + c] = old + by
    else:
        old = t.change_listed(t, item, c, by)
        if old < 0:
            return -1
    if old <= 1 or old + by <= 1:
        t.w[c] += (old + by > 0) - (old > 0)
        t.singles[c] += (old + by == 1) - (old == 1)
        if row >= 0:
            t.present[row * t.stride + c] = old + by > 0
    return 0


cdef inline int change_row(
    Table* t, const item_t* row, Py_ssize_t length, label_t c, count_t by
) noexcept nogil:
    """Put a row in a cluster (by = 1) or take it out (by = -1). Returns -1 if memory ran out."""
    cdef Py_ssize_t j = 0, stride = t.stride
    cdef count_t* column = t.counts + c
    if t.all_dense:
        # The usual case in a large cluster: neither W nor the singles can change.
        while j < length and column[row[j] * stride] > max(2, 1 - by):
            column[row[j] * stride] += by
            j += 1
    while j < length:
        if change_item(t, row[j], c, by) < 0:
            return -1
        j += 1
    t.n[c] += by
    t.s[c] += by * length
    return 0


cdef inline void sum_occurrences(
    const Table* t, const item_t* row, Py_ssize_t length, count_t* sums
) noexcept nogil:
    """Set sums[c] to the sum of cluster c's Occ over the row's items, for every slot."""
    cdef Py_ssize_t j, c, e, slots = t.slots
    cdef const count_t* cells
    cdef const Postings* listed
    for c in range(slots):
        sums[c] = 0
    for j in range(length):
        if t.row_of[row[j]] >= 0:
            cells = t.counts + t.row_of[row[j]] * t.stride
            for c in range(slots):
                sums[c] += cells[c]
        else:
            listed = t.lists + row[j]
            for e in range(listed.size):
                sums[listed.entries[e].cluster] += listed.entries[e].count
