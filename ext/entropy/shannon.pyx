"""minCEntropy's moves under Shannon's entropy.

With f(x) = x log x, the objective is the sum over clusters of sum(f(Occ)) - f(S). A row of L
items that joins a cluster therefore gains f(Occ + 1) - f(Occ) for each item, and pays
f(S + L) - f(S). Gains are cached as fixed-point integers, whose sum is the same in any order.
The price is at least L (log S + 1), which rules out most clusters without a logarithm.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t, uint8_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from streamclust._ext.common cimport NO_CLUSTER, count_t, item_t, label_t
from streamclust._ext.entropy_loops cimport sc_add_gains, sc_log, sc_log1p
from streamclust._ext.features cimport (
    Entry,
    Features,
    Table,
    change_item,
    change_row,
    occurrences,
)
from streamclust._ext.rows cimport Rows

from streamclust._ext import cpu

cdef enum:
    UNIT = 1 << 20    # a gain of one nat
    BATCH = 64        # gains stay under 32 nats, so this many fit in 31 bits
    TABLED = 1 << 15  # counts below this need no logarithm
    SLACK = 8         # units an item: a smaller difference is rounding, and counts as a tie

cdef int32_t GAINS[TABLED]
cdef double X_LOG_X[TABLED]
cdef double[3] CHANCE = [0, 1.27, 0.5]


cdef inline double growth(double x, double by) noexcept nogil:
    """f(x + by) - f(x), without cancellation."""
    return by * sc_log(x + by) + (x * sc_log1p(by / x) if x > 0 else 0)


cdef inline int32_t gain_of(count_t count) noexcept nogil:
    return GAINS[count] if count < TABLED else <int32_t> (UNIT * growth(count, 1) + 0.5)


cdef inline double x_log_x(count_t x) noexcept nogil:
    return X_LOG_X[x] if x < TABLED else x * sc_log(x)


cdef inline double chance(count_t x) noexcept nogil:
    """How far f of a count that was sampled overstates f of its mean, roughly."""
    return CHANCE[min(x, <count_t> 2)]


cdef void fill_tables() noexcept:
    cdef Py_ssize_t x
    for x in range(1, TABLED):
        GAINS[x] = <int32_t> (UNIT * growth(x, 1) + 0.5)
        X_LOG_X[x] = x * sc_log(x)


fill_tables()


cdef class Shannon:
    """Moves rows between the occupied clusters of `features`, which nothing else may change.

    A row leaves its cluster only for a gain of more than `inertia` nats. With `sizes`, the
    objective also has f(N) for each cluster, so a row must make up for joining a small one.
    """

    cdef Features features
    cdef Table* table
    cdef int32_t* gains        # [dense row * stride + cluster]
    cdef Py_ssize_t cached, capacity, stride, slots
    cdef double[::1] slopes    # log S + 1, in units; infinite for an empty cluster
    cdef double[::1] priors    # what a row gains by f(N) on joining, in units
    cdef uint8_t[::1] held     # whether any cluster holds the item
    cdef double inertia
    cdef bint sizes, avx2

    def __init__(self, Features features not None, double inertia=0, bint sizes=False):
        cdef Table* t = &features.table
        cdef Py_ssize_t c, item
        self.features, self.table, self.slots = features, t, t.slots
        self.stride = (t.slots + 7) // 8 * 8
        self.inertia, self.sizes = inertia * UNIT, sizes
        self.avx2 = cpu.path() == "avx2"
        self.slopes, self.priors = np.empty(t.slots + 1), np.zeros(self.stride + 1)
        self.held = np.zeros(t.items + 1, dtype=np.uint8)
        if self.cache_new_rows() < 0:
            features.out_of_memory()
        with nogil:
            for c in range(t.slots):
                self.summarise(c)
            for item in range(t.items):
                if t.row_of[item] < 0:
                    self.held[item] = t.lists[item].size > 0
                else:
                    for c in range(t.slots):
                        self.held[item] |= t.present[t.row_of[item] * t.stride + c]

    def __dealloc__(self):
        free(self.gains)

    cdef int check(self, Rows rows) except -1:
        if self.features is None or self.table.slots != self.slots or (
            self.table.dense_rows != self.cached
        ):
            raise ValueError("the features have changed behind the kernel")
        return rows.check(self.table.items)

    cdef int cache_new_rows(self) noexcept nogil:
        cdef const Table* t = self.table
        cdef Py_ssize_t row, c
        cdef void* block
        if t.dense_rows > self.capacity:
            block = realloc(self.gains, t.dense_capacity * self.stride * sizeof(int32_t) + 1)
            if block == NULL:
                return -1
            self.gains, self.capacity = <int32_t*> block, t.dense_capacity
        for row in range(self.cached, t.dense_rows):
            for c in range(self.stride):
                self.gains[row * self.stride + c] = gain_of(t.counts[row * t.stride + c])
        self.cached = t.dense_rows
        return 0

    cdef inline void summarise(self, Py_ssize_t c) noexcept nogil:
        self.slopes[c] = UNIT * (sc_log(self.table.s[c]) + 1) if self.table.s[c] > 0 else INFINITY
        if self.sizes:
            self.priors[c] = gain_of(max(0, self.table.n[c]))

    cdef inline void sum_gains(
        self, const item_t* row, Py_ssize_t length, double* sums
    ) noexcept nogil:
        cdef const Table* t = self.table
        cdef int32_t lines[BATCH]
        cdef Py_ssize_t j, e, size = 0
        cdef const Entry* entries
        memcpy(sums, &self.priors[0], self.stride * sizeof(double))
        if t.all_dense and length <= BATCH:
            sc_add_gains(self.avx2, self.gains, self.stride, <const int32_t*> row, length, sums)
            return
        for j in range(length):
            if t.row_of[row[j]] >= 0:
                lines[size] = t.row_of[row[j]]
                size += 1
            else:
                entries = t.lists[row[j]].entries
                for e in range(t.lists[row[j]].size):
                    sums[entries[e].cluster] += gain_of(entries[e].count)
            if size == BATCH or j == length - 1:
                sc_add_gains(self.avx2, self.gains, self.stride, lines, size, sums)
                size = 0

    cdef inline label_t best_to_join(self, const double* sums, double length) noexcept nogil:
        cdef const double* slopes = &self.slopes[0]
        cdef double bound, top = -INFINITY, second = -INFINITY
        cdef label_t c, best = NO_CLUSTER
        for c in range(self.slots):
            bound = sums[c] - length * slopes[c]
            second = max(second, min(bound, top))
            best = c if bound > top else best
            top = max(top, bound)
        # The price exceeds its bound by less than L * L / S.
        if best < 0 or second < top - length * (UNIT * length / self.table.s[best] + 2 * SLACK):
            return best
        return self.best_above(sums, length, -INFINITY, NO_CLUSTER)

    cdef inline label_t best_above(
        self, const double* sums, double length, double score, label_t own
    ) noexcept nogil:
        """The oldest of the best clusters to join, or `own` if none beats `score`."""
        cdef const double* slopes = &self.slopes[0]
        cdef double joined
        cdef label_t c, best = own
        for c in range(self.slots):
            if sums[c] - length * slopes[c] > score and c != own:
                joined = sums[c] - UNIT * growth(self.table.s[c], length)
                if joined > score:
                    best, score = c, joined + SLACK * length
        return best

    cdef inline label_t best_move(
        self, const item_t* row, Py_ssize_t length, const double* sums, label_t own
    ) noexcept nogil:
        cdef const Table* t = self.table
        cdef Py_ssize_t j
        cdef count_t count, kept = 0
        if t.n[own] <= 1 or t.s[own] <= length:
            return own
        # What the row's items would gain on rejoining. It is 1 / Occ below the cached gain.
        for j in range(length):
            count = occurrences(t, row[j], own)
            if count >= TABLED:
                kept -= <count_t> (<double> UNIT / count + 0.5)
            elif count > 0:
                kept -= GAINS[count] - GAINS[count - 1]
        if self.sizes:
            kept -= <count_t> self.priors[own] - gain_of(t.n[own] - 1)
        cdef double score = sums[own] + kept + SLACK * length + self.inertia
        # Its price is at most L (log S + 1), and nearly always that settles it.
        if self.best_above(sums, length, score - length * self.slopes[own], own) == own:
            return own
        return self.best_above(sums, length, score - UNIT * growth(t.s[own] - length, length), own)

    cdef int change(
        self, const item_t* row, Py_ssize_t length, label_t c, count_t by
    ) noexcept nogil:
        cdef Table* t = self.table
        cdef Py_ssize_t j, line
        if change_row(t, row, length, c, by) < 0 or self.cache_new_rows() < 0:
            return -1
        for j in range(length):
            self.held[row[j]] = True
            line = t.row_of[row[j]]
            if line >= 0:
                self.gains[line * self.stride + c] = gain_of(max(0, t.counts[line * t.stride + c]))
        self.summarise(c)
        return 0

    def assign(self, Rows rows not None, label_t[::1] labels):
        """Put each row in turn where the objective gains most. Returns how many labels changed."""
        self.check(rows)
        rows.check_labels(labels, self.slots)
        cdef double[::1] sums = np.empty(self.stride + 1)
        cdef Py_ssize_t i, length, moved = 0
        cdef const item_t* row
        cdef label_t own, best
        cdef bint failed = False
        with nogil:
            for i in range(rows.size):
                row, length = rows.codes + rows.starts[i], rows.starts[i + 1] - rows.starts[i]
                own, best = labels[i], NO_CLUSTER
                if length:
                    self.sum_gains(row, length, &sums[0])
                    if own >= 0:
                        best = self.best_move(row, length, &sums[0], own)
                    else:
                        best = self.best_to_join(&sums[0], length)
                if best == own:
                    continue
                failed = (
                    best >= 0 and self.change(row, length, best, 1) < 0
                    or own >= 0 and self.change(row, length, own, -1) < 0
                )
                if failed:
                    break
                labels[i] = best
                moved += 1
        if failed:
            self.features.out_of_memory()
        return moved

    def predict(self, Rows rows not None):
        """The best cluster for each row to join, judged on the items that some cluster holds."""
        self.check(rows)
        result = np.full(rows.size, NO_CLUSTER, dtype=np.int32)
        cdef label_t[::1] labels = result
        cdef double[::1] sums = np.empty(self.stride + 1)
        cdef Py_ssize_t i, j, length, known
        cdef const item_t* row
        with nogil:
            for i in range(rows.size):
                row, length = rows.codes + rows.starts[i], rows.starts[i + 1] - rows.starts[i]
                known = 0
                for j in range(length):
                    known += self.held[row[j]]
                if known:
                    self.sum_gains(row, length, &sums[0])
                    labels[i] = self.best_to_join(&sums[0], known)
        return result


def information(Features features not None):
    """The mutual information of cluster and item over all occurrences, in nats."""
    cdef const Table* t = &features.table
    cdef Py_ssize_t item, c
    cdef count_t count, total, everything = 0
    cdef double result = 0
    # Summed by cluster, since the order within an item's list depends on its history.
    cdef double[::1] sums = np.zeros(t.slots + 1)
    with nogil:
        for item in range(t.items):
            total = 0
            if t.row_of[item] >= 0:
                for c in range(t.slots):
                    count = t.counts[t.row_of[item] * t.stride + c]
                    sums[c] += x_log_x(count)
                    total += count
            else:
                for c in range(t.lists[item].size):
                    count = t.lists[item].entries[c].count
                    sums[t.lists[item].entries[c].cluster] += x_log_x(count)
                    total += count
            result -= x_log_x(total)
        for c in range(t.slots):
            result += sums[c] - x_log_x(t.s[c])
            everything += t.s[c]
    return max(0.0, (result + x_log_x(everything)) / max(1, everything))


cdef inline double pooling(count_t a, count_t b) noexcept nogil:
    return x_log_x(a + b) - (x_log_x(a) + x_log_x(b))


cdef inline double item_pooling(count_t a, count_t b) noexcept nogil:
    return pooling(a, b) + (chance(a) + chance(b) - chance(a + b))


cdef int check_slot(const Table* t, label_t slot, const item_t[::1] items) except -1:
    if not (0 <= slot < t.slots and items.shape[0] == t.w[slot]) or (
        np.any(np.asarray(items) >= t.items)
    ):
        raise ValueError("these are not the items of a slot")
    return 0


def merge_costs(Features features not None, label_t slot, const item_t[::1] items, bint sizes):
    """What the objective would lose if `slot`, which holds `items`, merged with each other.

    The counts are taken as a sample's: two halves of a group differ in their rare items by
    chance alone, and that must not outweigh a small group.
    With `sizes`, a merge is credited with no longer having to say which of the two a row is in.
    """
    cdef const Table* t = &features.table
    check_slot(t, slot, items)
    result = np.zeros(t.slots)
    cdef double[::1] costs = result
    cdef Py_ssize_t j, item, c
    cdef count_t count
    cdef const count_t* cells
    cdef const Entry* entries
    with nogil:
        for j in range(items.shape[0]):
            item = items[j]
            count = occurrences(t, item, slot)
            if t.row_of[item] >= 0:
                cells = t.counts + t.row_of[item] * t.stride
                for c in range(t.slots):
                    costs[c] -= item_pooling(count, cells[c])
            else:
                entries = t.lists[item].entries
                for c in range(t.lists[item].size):
                    costs[entries[c].cluster] -= item_pooling(count, entries[c].count)
        for c in range(t.slots):
            costs[c] += pooling(t.s[slot], t.s[c]) - sizes * pooling(t.n[slot], t.n[c])
            if c == slot or t.n[c] == 0 or t.n[slot] == 0:
                costs[c] = INFINITY
    return result


def merge(Features features not None, label_t into, label_t other, const item_t[::1] items):
    """Move all the counts of `other`, which holds `items`, to another cluster."""
    cdef Table* t = &features.table
    cdef Py_ssize_t j, item
    cdef count_t count
    check_slot(t, other, items)
    if not 0 <= into < t.slots or into == other:
        raise ValueError("a merge needs two slots")
    for j in range(items.shape[0]):
        item = items[j]
        count = occurrences(t, item, other)
        if change_item(t, item, other, -count) < 0 or change_item(t, item, into, count) < 0:
            features.out_of_memory()
    t.n[into] += t.n[other]
    t.s[into] += t.s[other]
    t.n[other] = t.s[other] = 0
