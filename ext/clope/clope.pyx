"""CLOPE (Yang, Guan and You, 2002): one pass that puts each row where the profit gains most.

A row of a items, m of them new to a cluster, gains (S+a)(N+1)/(W+m)^r - SN/W^r there. With
p(w) = w^-r that is

    (S + a(N+1)) p(W+m) - SN (p(W) - p(W+m)),

which does not subtract two numbers of the size of SN when m is 0, as it mostly is.

Few clusters need that sum. For m up to 255, (1 + m/W)^r >= 1 + rho m, with rho = r/W if r >= 1
and r/(W+255) otherwise. So the gain can reach a bar T only if

    u + a v - m (q + T rho) >= T,    u = S p(W),  v = (N+1) p(W),  q = SN p(W) rho,

and clope.h tests that for 32 clusters at a time. With T = 0 it caps m for each cluster. A cluster
with far more rows than items tolerates no new item at all, so in a huge table a row often has one
cluster to go to, and nothing needs weighing.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, fmin, pow
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t

from streamclust._ext.common cimport NO_CLUSTER, UNPLACED, count_t, item_t, label_t
from streamclust._ext.features cimport (
    LANES, Features, Postings, Table, change_item, change_row, occurrences
)
from streamclust._ext.rows cimport Rows

from streamclust._ext import cpu


cdef extern from "clope.h" nogil:
    ctypedef struct sc_bounds:
        float u[32]
        float v[32]
        float q[32]
        float rho[32]
        uint8_t tolerated[32]

    ctypedef ptrdiff_t (*sc_sole_fn)(
        const sc_bounds*, const uint8_t*, ptrdiff_t, uint8_t
    ) noexcept nogil
    ctypedef void (*sc_overlap_fn)(
        const uint8_t*, ptrdiff_t, const uint32_t*, ptrdiff_t, ptrdiff_t, uint8_t*
    ) noexcept nogil
    ctypedef uint32_t (*sc_sieve_fn)(
        const sc_bounds*, const uint8_t*, ptrdiff_t*, ptrdiff_t, float, float
    ) noexcept nogil
    sc_overlap_fn sc_overlap_portable, sc_overlap_avx2, sc_overlap_32_avx2
    sc_sole_fn sc_sole_portable, sc_sole_avx2
    sc_sieve_fn sc_sieve_portable, sc_sieve_avx2
    void sc_increment(count_t*, ptrdiff_t, const uint32_t*, ptrdiff_t)
    int __builtin_ctz(unsigned int)
    void __builtin_prefetch(const void*)


cdef enum:
    SHORT = 255       # the longest row whose overlaps fit in a byte
    NEW_CLUSTER = -3  # a choice, never a label
    MOST_POWERS = 1 << 20

# Gains closer than their rounding errors are a tie, as they would be in exact arithmetic.
cdef double ROUNDING = 2e-15
# Far more than single precision loses in the bound.
cdef double SLACK = 1e-5
cdef double HEADROOM = 1e-2
# Past this repulsion w^-r can underflow, so powers are taken relative to the row's length.
cdef double STEEP = 30


cdef struct Gain:
    double value
    double error


cdef struct Context:
    Table* table
    double r
    const double* powers  # p(w), with p(0) = 0
    Py_ssize_t n_powers
    Py_ssize_t cap
    Py_ssize_t occupied
    int64_t* born         # each slot's place in the order of creation
    sc_bounds* bounds
    sc_overlap_fn overlap
    sc_sole_fn sole
    sc_sieve_fn sieve


cdef struct Scratch:
    uint8_t* hits
    int32_t* long_hits


cdef class Kernel:
    """CLOPE over `features`, which nothing else may change while this object is in use."""

    cdef Context x
    cdef Features features
    cdef bint vector
    cdef object powers, births, bounds
    cdef readonly int64_t next_birth

    def __init__(self, Features features not None, double repulsion, Py_ssize_t cap, born,
                 int64_t next_birth):
        if len(born) != features.table.slots or cap < 1 or not 0 < repulsion < INFINITY:
            raise ValueError("the settings do not fit the features")
        cdef double[::1] powers = np.zeros(
            1 if repulsion > STEEP else min(features.table.items + 1, MOST_POWERS)
        )
        cdef Py_ssize_t w
        for w in range(1, powers.shape[0]):
            powers[w] = pow(<double> w, -repulsion)
        self.vector = cpu.path() == "avx2"
        self.features, self.powers, self.next_birth = features, powers, next_birth
        self.x.table, self.x.r, self.x.cap = &features.table, repulsion, cap
        self.x.powers, self.x.n_powers = &powers[0], powers.shape[0]
        self.x.occupied = np.count_nonzero(features.n)
        self.x.sole = sc_sole_avx2 if self.vector else sc_sole_portable
        self.x.sieve = sc_sieve_avx2 if self.vector else sc_sieve_portable
        self.fit_to_table(born)

    @property
    def born(self):
        return self.births[:self.x.table.slots].copy()

    cdef int fit_to_table(self, born) except -1:
        cdef Py_ssize_t c, stride = self.x.table.stride
        self.births = np.zeros(stride, dtype=np.int64)
        self.births[:len(born)] = born
        self.bounds = np.zeros(stride // LANES * sizeof(sc_bounds), dtype=np.uint8)
        cdef int64_t[::1] births = self.births
        cdef uint8_t[::1] bounds = self.bounds
        self.x.born, self.x.bounds = &births[0], <sc_bounds*> &bounds[0]
        self.x.overlap = sc_overlap_portable
        if self.vector:
            self.x.overlap = sc_overlap_32_avx2 if stride == LANES else sc_overlap_avx2
        for c in range(stride):
            set_bound(&self.x, c, SLACK)
        return 0

    cdef int check(self, Rows rows) except -1:
        if len(self.births) != self.x.table.stride:
            raise ValueError("the features were resized behind the kernel's back")
        return rows.check(self.x.table.items)

    def assign(self, Rows rows not None, label_t[::1] labels):
        """Place or move each row, and return how many labels changed."""
        cdef Py_ssize_t done = 0, moved = 0
        cdef Table* t = self.x.table
        self.check(rows)
        rows.check_labels(labels, t.slots)
        while True:
            memory = np.zeros(2 * t.stride, dtype=np.int32)
            done = self.run(rows, labels, done, scratch_in(memory), &moved)
            if done == rows.size:
                return moved
            born = self.born
            self.features.resize(t.slots + 1)
            self.fit_to_table(born)

    cdef Py_ssize_t run(
        self, Rows rows, label_t[::1] labels, Py_ssize_t first, Scratch scratch, Py_ssize_t* moved
    ) except -1:
        """Returns the first row not done: the end, or one whose new cluster needs more room."""
        cdef Context* x = &self.x
        cdef Table* t = x.table
        cdef Py_ssize_t i, a
        cdef const item_t* row
        cdef label_t own, best
        with nogil:
            for i in range(first, rows.size):
                row, a = rows.codes + rows.starts[i], rows.starts[i + 1] - rows.starts[i]
                own = labels[i]
                best = choose(x, &scratch, row, a, 0, own, x.occupied < x.cap) if a else NO_CLUSTER
                if best == own:
                    continue
                if best == NEW_CLUSTER:
                    best = vacant_slot(x)
                    if best == t.stride:
                        return i
                    t.slots = max(t.slots, best + 1)
                    x.born[best] = self.next_birth
                    self.next_birth += 1
                if own < 0 <= best and is_routine(t, best, a, scratch.hits):
                    add_routinely(x, row, a, best)
                elif (own >= 0 and move(x, row, a, own, -1) < 0) or (
                    best >= 0 and move(x, row, a, best, 1) < 0
                ):
                    with gil:
                        self.features.out_of_memory()
                labels[i] = best
                moved[0] += 1
        return rows.size

    def predict(self, Rows rows not None, bint may_open=False):
        """The best cluster for each row, changing nothing.

        With `may_open`, items unknown to the model count, and a row that would open a cluster
        comes back as UNPLACED.
        """
        cdef Py_ssize_t i, a
        cdef bint room = may_open and self.x.occupied < self.x.cap
        self.check(rows)
        result = np.empty(rows.size, dtype=np.int32)
        cdef label_t[::1] labels = result
        cdef const int32_t[::1] unknown = (
            rows.unknown if may_open and rows.unknown is not None else np.zeros_like(result)
        )
        memory = np.zeros(2 * self.x.table.stride, dtype=np.int32)
        cdef Scratch scratch = scratch_in(memory)
        with nogil:
            for i in range(rows.size):
                a = rows.starts[i + 1] - rows.starts[i]
                labels[i] = NO_CLUSTER if a == 0 else choose(
                    &self.x, &scratch, rows.codes + rows.starts[i], a, unknown[i], UNPLACED, room
                )
                if may_open and labels[i] < 0:
                    labels[i] = UNPLACED
        return result

    def overlaps(self, const item_t[::1] items):
        """How many of the items each slot holds."""
        cdef Table* t = self.x.table
        self.check(Rows([0, items.shape[0]], items))
        memory = np.zeros(2 * t.stride, dtype=np.int32)
        cdef Scratch scratch = scratch_in(memory)
        count_long_hits(&self.x, &items[0], items.shape[0], blocks_of(t), &scratch)
        return memory[t.stride:t.stride + t.slots]

    def add_cluster(
        self, label_t slot, count_t n, const item_t[::1] items, const count_t[::1] counts, bint new
    ):
        """Count a whole cluster's rows in a slot. If `new`, a cluster is born there."""
        cdef Table* t = self.x.table
        cdef Py_ssize_t j
        self.check(Rows([0, items.shape[0]], items))
        if counts.shape[0] != items.shape[0] or not 0 <= slot < t.slots + new:
            raise ValueError("the cluster does not fit the features")
        if new:
            born = self.born
            self.features.resize(max(t.slots, slot + 1))
            if len(self.births) != t.stride:
                self.fit_to_table(born)
            self.x.born[slot] = self.next_birth
            self.next_birth += 1
        self.x.occupied += t.n[slot] == 0
        t.n[slot] += n
        for j in range(items.shape[0]):
            if change_item(t, items[j], slot, counts[j]) < 0:
                self.features.out_of_memory()
            t.s[slot] += counts[j]
        set_bound(&self.x, slot, SLACK)

    def gain(self, count_t n, count_t s, count_t w, Py_ssize_t length, Py_ssize_t missing):
        """What a row with `missing` new items gains in a cluster with these features."""
        if min(n, s, w, missing) < 0 or length < 1 or self.x.r > STEEP:
            raise ValueError("no such gain")
        return gain(&self.x, n, s, w, length, missing).value


cdef Scratch scratch_in(int32_t[::1] memory):
    return Scratch(<uint8_t*> &memory[0], &memory[memory.shape[0] // 2])


cdef inline Py_ssize_t blocks_of(const Table* t) noexcept nogil:
    return <size_t> (t.slots + LANES - 1) // LANES


cdef inline double power(const Context* x, count_t w, Py_ssize_t a) noexcept nogil:
    if w < x.n_powers:
        return x.powers[w]
    return min(pow(<double> a / w, x.r), 1e200) if x.r > STEEP else pow(<double> w, -x.r)


cdef inline Gain gain(
    const Context* x, count_t n, count_t s, count_t w, Py_ssize_t a, Py_ssize_t m
) noexcept nogil:
    cdef double after = power(x, w + m, a)
    cdef double added = (s + <double> a * (n + 1)) * after
    if m == 0:
        return Gain(added, ROUNDING * added)
    cdef double before = power(x, w, a), sn = <double> s * n
    return Gain(added - sn * (before - after), ROUNDING * (added + sn * before))


cdef inline bint beats(Gain one, Gain other) noexcept nogil:
    return one.value - one.error > other.value + other.error


cdef inline void set_bound(Context* x, Py_ssize_t c, double spare) noexcept nogil:
    cdef const Table* t = x.table
    cdef sc_bounds* bounds = x.bounds + <size_t> c // LANES
    cdef size_t lane = <size_t> c % LANES
    cdef double p = 0 if x.r > STEEP else power(x, t.w[c], 1), rho
    if t.n[c] <= 0 or p < 1e-30:
        # Never a candidate, or too small for single precision and so always one.
        bounds.u[lane] = -INFINITY if t.n[c] <= 0 else INFINITY
        bounds.v[lane] = bounds.q[lane] = bounds.rho[lane] = 0
        bounds.tolerated[lane] = 0 if t.n[c] <= 0 else SHORT
        return
    rho = x.r / (t.w[c] + (0 if x.r >= 1 else SHORT))
    bounds.u[lane] = <float> (t.s[c] * p * (1 + spare))
    bounds.v[lane] = <float> ((t.n[c] + 1) * p * (1 + spare))
    bounds.q[lane] = <float> (<double> t.s[c] * t.n[c] * p * (1 - SLACK) * rho)
    bounds.rho[lane] = <float> rho
    # fmin, because q can underflow to 0.
    bounds.tolerated[lane] = <uint8_t> fmin(
        SHORT, (bounds.u[lane] + <double> SHORT * bounds.v[lane]) / bounds.q[lane]
    )


cdef inline int move(
    Context* x, const item_t* row, Py_ssize_t a, label_t c, count_t by
) noexcept nogil:
    x.occupied -= x.table.n[c] > 0
    if change_row(x.table, row, a, c, by) < 0:
        return -1
    x.occupied += x.table.n[c] > 0
    set_bound(x, c, SLACK)
    return 0


cdef inline bint is_routine(const Table* t, label_t c, Py_ssize_t a, uint8_t* hits) noexcept nogil:
    """Whether the cluster holds each of the row's items twice already, so only counts change."""
    return t.all_dense and t.singles[c] == 0 and hits[c] == a


cdef inline void add_routinely(
    Context* x, const item_t* row, Py_ssize_t a, label_t c
) noexcept nogil:
    cdef Table* t = x.table
    sc_increment(t.counts + c, t.stride, row, a)
    t.n[c] += 1
    t.s[c] += a
    # With W the same, an old q errs on the safe side. So do u and v while their headroom lasts,
    # and not storing them spares the next row's sieve a stall.
    cdef const sc_bounds* bounds = x.bounds + <size_t> c // LANES
    cdef size_t lane = <size_t> c % LANES
    cdef double p = power(x, t.w[c], 1) * (1 + SLACK)
    if t.s[c] * p > bounds.u[lane] or (t.n[c] + 1) * p > bounds.v[lane]:
        set_bound(x, c, HEADROOM)


cdef label_t vacant_slot(const Context* x) noexcept nogil:
    cdef Py_ssize_t c
    if x.occupied < x.table.slots:
        for c in range(x.table.slots):
            if x.table.n[c] == 0:
                return c
    return x.table.slots


cdef inline void count_hits(
    const Context* x, const item_t* row, Py_ssize_t a, Py_ssize_t blocks, uint8_t* hits
) noexcept nogil:
    """How many of at most SHORT items each cluster holds."""
    if x.table.all_dense:
        x.overlap(x.table.present, x.table.stride, row, a, blocks, hits)
    else:
        count_mixed_hits(x, row, a, blocks, hits)


cdef void count_mixed_hits(
    const Context* x, const item_t* row, Py_ssize_t a, Py_ssize_t blocks, uint8_t* hits
) noexcept nogil:
    cdef const Table* t = x.table
    cdef uint32_t dense[SHORT]
    cdef Py_ssize_t j, e, count = 0
    cdef Postings listed
    dense[0] = 0
    for j in range(a):
        dense[count] = t.row_of[row[j]]
        count += t.row_of[row[j]] >= 0
        __builtin_prefetch(t.lists[row[j]].entries)
    x.overlap(t.present, t.stride, dense, count, blocks, hits)
    for j in range(a if count < a else 0):
        listed = t.lists[row[j]]
        for e in range(listed.size):
            hits[listed.entries[e].cluster] += 1


cdef void count_long_hits(
    const Context* x, const item_t* row, Py_ssize_t a, Py_ssize_t blocks, Scratch* scratch
) noexcept nogil:
    cdef Py_ssize_t c, start = 0
    for c in range(x.table.slots):
        scratch.long_hits[c] = 0
    while start < a:
        count_hits(x, row + start, min(<Py_ssize_t> SHORT, a - start), blocks, scratch.hits)
        for c in range(x.table.slots):
            scratch.long_hits[c] += scratch.hits[c]
        start += SHORT


cdef inline Gain gain_of_staying(
    const Context* x, const item_t* row, Py_ssize_t a, label_t own
) noexcept nogil:
    """The row's gain in its own cluster as if it had been taken out, without doing so."""
    cdef const Table* t = x.table
    cdef Py_ssize_t j, only_here = 0
    if t.singles[own]:
        for j in range(a):
            only_here += occurrences(t, row[j], own) == 1
    return gain(x, t.n[own] - 1, t.s[own] - a, max(0, t.w[own] - only_here), a, only_here)


cdef inline void weigh(
    const Context* x, label_t c, Py_ssize_t a, Py_ssize_t m, label_t own, label_t* best, Gain* most
) noexcept nogil:
    """On a tie a row stays; otherwise the oldest cluster wins."""
    cdef const Table* t = x.table
    if c == own or t.n[c] <= 0:
        return
    cdef Gain g = gain(x, t.n[c], t.s[c], t.w[c], a, m)
    if best[0] < 0 or beats(g, most[0]) or (
        not beats(most[0], g) and best[0] != own and x.born[c] < x.born[best[0]]
    ):
        best[0], most[0] = c, g


cdef inline label_t choose(
    const Context* x, Scratch* scratch, const item_t* row, Py_ssize_t known, Py_ssize_t unknown,
    label_t own, bint may_open
) noexcept nogil:
    cdef const Table* t = x.table
    cdef Py_ssize_t c, a = known + unknown, blocks = blocks_of(t)
    if a > SHORT:
        count_long_hits(x, row, known, blocks, scratch)
    else:
        count_hits(x, row, known, blocks, scratch.hits)
        c = x.sole(x.bounds, scratch.hits, blocks, a)
        # There it gains over a N p(W), whether it joins or stays, and a p(a) on its own.
        if (c >= 0 and scratch.hits[c] == a and t.singles[c] == 0 and t.w[c] < x.n_powers
                and t.n[c] * x.powers[t.w[c]] > x.powers[a]):
            return c
    return best_by_weighing(x, scratch, row, a, blocks, own, may_open)


cdef label_t best_by_weighing(
    const Context* x, const Scratch* scratch, const item_t* row, Py_ssize_t a, Py_ssize_t blocks,
    label_t own, bint may_open
) noexcept nogil:
    cdef Py_ssize_t c
    cdef ptrdiff_t block = 0
    cdef uint32_t mask
    cdef double bar
    cdef label_t best = own if own >= 0 else NO_CLUSTER
    cdef Gain most = gain_of_staying(x, row, a, own) if own >= 0 else Gain(-INFINITY, 0)
    cdef Gain alone = Gain(-INFINITY, 0)
    if may_open:
        alone.value = a * power(x, a, a)
        alone.error = ROUNDING * alone.value
    if a > SHORT:
        for c in range(x.table.slots):
            weigh(x, c, a, a - scratch.long_hits[c], own, &best, &most)
    else:
        while block < blocks:
            bar = max(most.value - most.error, alone.value, -1e30)
            bar -= SLACK * fabs(bar)
            mask = x.sieve(x.bounds, scratch.hits, &block, blocks, a, <float> bar)
            if mask == 0:
                break
            if own // LANES == block and own >= 0:
                mask &= ~(1U << (own % LANES))
            while mask:
                c = block * LANES + __builtin_ctz(mask)
                weigh(x, c, a, a - scratch.hits[c], own, &best, &most)
                mask &= mask - 1
            block += 1
    return NEW_CLUSTER if may_open and (best < 0 or beats(alone, most)) else best
