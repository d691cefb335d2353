"""One forward search, on the products K of the sample's rows.

The distance of row i from the mean of a subset S of m rows is

    K[i, i] - 2 sum(K[i, r], r in S) / m + sum(K[r, s], r and s in S) / m^2,

so a row that enters or leaves costs one pass over its line of K. K is held in integers. That
makes every sum exact, and a search's future depends on its subset alone, not on how it got there.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport INT64_MAX, INT64_MIN, int32_t, int64_t, uint8_t

from streamclust._ext.rows cimport Rows


cdef extern from *:
    ctypedef long long square_t "__int128"


#: With products below 2^31, the sums of squares of this many rows fit 128 bits.
MOST_ROWS = 30_000

# Added to the key of a row in the subset, so that looking for near rows outside needs no test.
cdef int64_t INSIDE = (<int64_t> 1) << 60


def products(Rows rows not None, const double[::1] weights, const double[::1] scales):
    """K[i, r]: scales[i] scales[r] times the weight of the items that both rows hold, rounded."""
    rows.check(weights.shape[0])
    if scales.shape[0] != rows.size:
        raise ValueError("each row needs a scale")
    by_item = np.argsort(rows.items, kind="stable")
    cdef const int32_t[::1] holders = np.repeat(
        np.arange(rows.size, dtype=np.int32), rows.lengths)[by_item]
    cdef const int64_t[::1] first = np.searchsorted(rows.items[by_item], np.arange(rows.limit))
    cdef int64_t[::1] last = np.array(first)
    cdef double[::1] shared = np.zeros(rows.size)
    result = np.empty((rows.size, rows.size), dtype=np.int32)
    cdef int32_t[:, ::1] k = result
    cdef Py_ssize_t i, r, p, e, item
    cdef double weight
    with nogil:
        for i in range(rows.size):
            for p in range(rows.starts[i], rows.starts[i + 1]):
                item = rows.codes[p]
                weight = weights[item]
                last[item] += 1
                for e in range(first[item], last[item]):
                    shared[holders[e]] += weight
            for r in range(i + 1):
                k[i, r] = k[r, i] = <int32_t> (shared[r] * scales[i] * scales[r] + 0.5)
                shared[r] = 0
    return result


cdef struct Contender:
    int64_t key  # m times its distance, less a term that all rows share
    int64_t row


cdef inline bint nearer(Contender a, Contender b) noexcept nogil:
    return a.key < b.key or (a.key == b.key and a.row < b.row)


cdef void nearest_first(Contender* c, Py_ssize_t size, Py_ssize_t count) noexcept nogil:
    """Quickselect: bring the `count` nearest to the front."""
    cdef Py_ssize_t i, j, low = 0, high = size - 1
    cdef Contender pivot
    while low < high:
        pivot, i, j = c[count - 1], low, high
        while i <= j:
            while nearer(c[i], pivot):
                i += 1
            while nearer(pivot, c[j]):
                j -= 1
            if i <= j:
                c[i], c[j] = c[j], c[i]
                i += 1
                j -= 1
        if j < count - 1:
            low = i
        if count - 1 < i:
            high = j


@cython.final
cdef class Search:
    """Grows a subset. Distances are in the units of K, and of two equally near rows the first wins.

    `grain` is the least spread of distances worth telling from none.
    """

    cdef const int32_t[:, ::1] k
    cdef const int64_t[::1] diagonal
    cdef int64_t[::1] pull      # -2 sum(K[i, r], r in S), plus INSIDE for a row of S
    cdef int32_t[::1] members   # the first m, in no order
    cdef Py_ssize_t n, m
    cdef double grain

    def __init__(self, k, double grain):
        if not k.shape[0] == k.shape[1] <= MOST_ROWS or not grain > 0:
            raise ValueError("the products must be a square of moderate size, and grain positive")
        self.k, self.n, self.grain = k, len(k), grain
        self.diagonal = k.diagonal().astype(np.int64)
        self.pull = np.zeros(self.n, dtype=np.int64)
        self.members = np.zeros(self.n, dtype=np.int32)

    cdef inline bint holds(self, Py_ssize_t row) noexcept nogil:
        return self.pull[row] > INSIDE // 2

    cdef void toggle(self, Py_ssize_t row) noexcept nogil:
        cdef const int32_t* line = &self.k[row, 0]
        cdef int64_t* pull = &self.pull[0]
        cdef Py_ssize_t i, n = self.n
        if self.holds(row):
            for i in range(n):
                pull[i] += 2 * <int64_t> line[i]
            pull[row] -= INSIDE
            i = self.m - 1
            while self.members[i] != row:
                i -= 1
            self.m -= 1
            self.members[i] = self.members[self.m]
        else:
            for i in range(n):
                pull[i] -= 2 * <int64_t> line[i]
            pull[row] += INSIDE
            self.members[self.m] = row
            self.m += 1

    cdef Py_ssize_t look(self, Contender* c, Py_ssize_t* size, double* seen) noexcept nogil:
        """List the rows whose place is in doubt, and return how many of them are inside.

        Sets seen[0] to the least distance outside, and seen[1] to how far it stands above the
        mean distance inside, in standard deviations of those.
        """
        cdef const int64_t* pull = &self.pull[0]
        cdef const int64_t* diagonal = &self.diagonal[0]
        cdef Py_ssize_t i, row, listed = 0, outside, n = self.n, m = self.m
        cdef int64_t key, bar, low = INT64_MAX, high = INT64_MIN, total = 0, pulls = 0
        cdef square_t squares = 0
        cdef double variance
        for i in range(m):
            row = self.members[i]
            key = m * diagonal[row] + pull[row] - INSIDE
            high = max(high, key)
            total += key
            pulls += pull[row] - INSIDE
            squares += <square_t> key * key
        bar = INSIDE // 2
        for i in range(n):
            key = m * diagonal[i] + pull[i]
            if key <= bar:
                c[listed] = Contender(key=key, row=i)
                listed += 1
                low = min(low, key)
                bar = max(low - 1, high)
        outside = listed
        if high >= low:
            for i in range(m):
                row = self.members[i]
                key = m * diagonal[row] + pull[row] - INSIDE
                if key >= low:
                    c[listed] = Contender(key=key, row=row)
                    listed += 1
        size[0] = listed
        seen[0] = <double> (m * low - pulls // 2) / (m * m)
        variance = <double> (m * squares - <square_t> total * total) / (m * m) / (m * m)
        seen[1] = <double> (m * low - total) / (m * m) / sqrt(variance + self.grain * self.grain)
        return listed - outside

    def advance(self, uint8_t[::1] subset, Py_ssize_t steps):
        """Grow `subset`, a flag for each row, by `steps` rows, in place.

        Returns, for the subset before each step, the least distance outside it and the same
        standardised; and the first subset at which the second was highest.
        """
        cdef Py_ssize_t i, step, size, keep, m = np.count_nonzero(subset)
        if subset.shape[0] != self.n or not (m > 0 and 0 <= steps <= self.n - m):
            raise ValueError("the subset cannot grow so far")
        curves, peak = np.empty((2, steps), dtype=np.float32), np.array(subset)
        cdef float[:, ::1] curve = curves
        cdef uint8_t[::1] at_peak = peak
        cdef int64_t[:, ::1] room = np.empty((self.n, 2), dtype=np.int64)
        cdef Contender* c = <Contender*> &room[0, 0]
        cdef double seen[2]
        cdef float highest = -INFINITY
        with nogil:
            for i in range(self.n):
                if self.holds(i) != (subset[i] != 0):
                    self.toggle(i)
            for step in range(steps):
                keep = self.look(c, &size, seen) + 1
                curve[0, step], curve[1, step] = seen[0], seen[1]
                if curve[1, step] > highest:
                    highest = curve[1, step]
                    at_peak[:] = subset
                nearest_first(c, size, keep)
                for i in range(size):
                    if self.holds(c[i].row) != (i < keep):
                        self.toggle(c[i].row)
                        subset[c[i].row] = i < keep
        return curves[0], curves[1], peak

    def distances(self):
        """Each row's distance from the subset that the last `advance` ended with."""
        pull, inside = np.array(self.pull), np.asarray(self.members[:self.m])
        pull[inside] -= INSIDE
        return self.diagonal + pull / self.m - pull[inside].sum() / (2 * self.m * self.m)
