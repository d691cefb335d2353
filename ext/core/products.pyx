"""Dot products of the clusters' Occ vectors.

Every sum runs over items in order, so neither the layout of the features nor the processor
can change a result.
"""

import numpy as np

from streamclust._ext.common cimport count_t, item_t, label_t
from streamclust._ext.features cimport Features, Postings, Table


cdef Py_ssize_t holders(
    const Table* t, item_t item, label_t* clusters, double* counts
) noexcept nogil:
    """List the clusters that hold an item, with their counts. Returns how many do."""
    cdef Py_ssize_t c, size = 0, start = t.row_of[item] * t.stride
    if start < 0:
        for c in range(t.lists[item].size):
            clusters[c] = t.lists[item].entries[c].cluster
            counts[c] = t.lists[item].entries[c].count
        return t.lists[item].size
    for c in range(t.slots):
        clusters[size], counts[size] = c, t.counts[start + c]
        size += t.present[start + c]
    return size


def all_products(Features features not None):
    """The matrix of products between every two slots."""
    cdef const Table* t = &features.table
    cdef Py_ssize_t item, a, b, size, slots = t.slots
    result = np.zeros((slots, slots))
    cdef double[:, ::1] sums = result
    cdef label_t[::1] clusters = np.empty(slots + 1, dtype=np.int32)
    cdef double[::1] counts = np.empty(slots + 1), cells = np.empty(slots + 1)
    cdef double* line
    cdef double count
    with nogil:
        for item in range(t.items):
            size = holders(t, item, &clusters[0], &counts[0])
            if t.row_of[item] >= 0 and 3 * size > slots:
                for b in range(slots):
                    cells[b] = t.counts[t.row_of[item] * t.stride + b]
                for a in range(size):
                    line, count = &sums[clusters[a], 0], counts[a]
                    for b in range(clusters[a], slots):
                        line[b] += count * cells[b]
            else:
                for a in range(size):
                    for b in range(a, size):
                        sums[min(clusters[a], clusters[b]), max(clusters[a], clusters[b])] += (
                            counts[a] * counts[b]
                        )
        for a in range(slots):
            for b in range(a):
                sums[a, b] = sums[b, a]
    return result


def products_with(Features features not None, const item_t[::1] items, const count_t[::1] counts):
    """The product of one sparse vector with each slot."""
    cdef const Table* t = &features.table
    cdef Py_ssize_t j, e
    if items.shape[0] != counts.shape[0] or np.any(np.asarray(items) >= t.items):
        raise ValueError("the vector does not match the features")
    result = np.zeros(t.slots)
    cdef double[::1] sums = result
    cdef const Postings* listed
    cdef const count_t* cells
    cdef double count
    with nogil:
        for j in range(items.shape[0]):
            count = counts[j]
            if t.row_of[items[j]] >= 0:
                cells = t.counts + t.row_of[items[j]] * t.stride
                for e in range(t.slots):
                    sums[e] += count * cells[e]
            else:
                listed = t.lists + items[j]
                for e in range(listed.size):
                    sums[listed.entries[e].cluster] += count * listed.entries[e].count
    return result
