"""The part of CARE's search that every column set goes through: listing, and a quick test."""

from libc.stdint cimport int32_t, int64_t, uint8_t

import numpy as np

from streamclust._ext import cpu


cdef extern from "care_screen.h" nogil:
    enum:
        CARE_MAX_SIZE
        CARE_MOST_LANES

    ctypedef struct care_screening:
        const float *values
        int rows, keep, size, rank
        float gate
        const int32_t *sets
        int64_t count
        float *objectives

    void care_screen_portable(const care_screening *job, float *work)
    void care_screen_avx2(const care_screening *job, float *work)

MAX_SIZE = CARE_MAX_SIZE


def check_sets(sets, columns, rank):
    if not 0 < rank < sets.shape[1] <= MAX_SIZE:
        raise ValueError("the sets' size is out of range")
    if len(sets) and not 0 <= np.min(sets) <= np.max(sets) < columns:
        raise ValueError("a set names a column that does not exist")


def list_sets(first, int columns, Py_ssize_t count, const int32_t[:, ::1] pruning):
    """Of `count` sets in dictionary order from `first`, those that hold no row of `pruning`.

    Returns the sets and how far each is from `first`. Rows of `pruning` are padded with -1.
    """
    cdef int size = len(first), a, b, absent, last = 0
    cdef int32_t current[CARE_MAX_SIZE]
    cdef Py_ssize_t step, p, found = 0
    cdef bint new_prefix = True, dead_prefix = False
    check_sets(np.array([first]), columns, 1)
    check_sets(np.maximum(pruning, 0), columns, 1)
    for a in range(size):
        current[a] = first[a]
    sets, places = np.empty((count, size), np.int32), np.empty(count, np.int64)
    cdef int32_t[:, ::1] out = sets
    cdef int64_t[::1] place = places
    cdef uint8_t[::1] in_prefix = np.zeros(columns, np.uint8), dead = np.zeros(columns, np.uint8)
    with nogil:
        for step in range(count):
            if new_prefix:
                # Sets that differ only in their last column share one look at `pruning`.
                in_prefix[:] = 0
                dead[:] = 0
                dead_prefix = False
                for a in range(size - 1):
                    in_prefix[current[a]] = 1
                for p in range(pruning.shape[0]):
                    absent = 0
                    for a in range(pruning.shape[1]):
                        if pruning[p, a] >= 0 and not in_prefix[pruning[p, a]]:
                            absent += 1
                            last = pruning[p, a]
                    dead_prefix |= absent == 0
                    dead[last] |= absent == 1
            if not (dead_prefix or dead[current[size - 1]]):
                for a in range(size):
                    out[found, a] = current[a]
                place[found] = step
                found += 1
            a = size - 1
            while a >= 0 and current[a] >= columns - size + a:
                a -= 1
            if a < 0:
                break
            new_prefix = a < size - 1
            current[a] += 1
            for b in range(a + 1, size):
                current[b] = current[b - 1] + 1
    return sets[:found], places[:found]


def screen(const float[:, ::1] values, const int32_t[:, ::1] sets, int rank, int keep, float gate):
    """The least objective that keep-and-refit reaches for each set, stopping once within `gate`.

    `values[column]` is a standardised column, in which NaN is a gap.
    """
    check_sets(sets, values.shape[0], rank)
    objectives = np.empty(len(sets), np.float32)
    if not len(sets):
        return objectives
    cdef float[::1] out = objectives
    cdef float[::1] work = np.zeros(
        (values.shape[1] * (sets.shape[1] + 1) + 1) * CARE_MOST_LANES, np.float32
    )
    cdef float *aligned = &work[(-<size_t> &work[0] // sizeof(float)) % CARE_MOST_LANES]
    cdef bint wide = cpu.path() == "avx2"
    cdef care_screening job = care_screening(
        &values[0, 0], values.shape[1], keep, sets.shape[1], rank, gate,
        &sets[0, 0], sets.shape[0], &out[0],
    )
    with nogil:
        if wide:
            care_screen_avx2(&job, aligned)
        else:
            care_screen_portable(&job, aligned)
    return objectives


def has_eigenvalue_below(const double[:, ::1] matrix, const int32_t[:, ::1] sets, double bound):
    """For each set's part of `matrix`: whether Cholesky fails once `bound` is off its diagonal."""
    check_sets(sets, min(matrix.shape[0], matrix.shape[1]), 1)
    answers = np.zeros(len(sets), bool)
    cdef uint8_t[::1] out = answers.view(np.uint8)
    cdef double c[CARE_MAX_SIZE][CARE_MAX_SIZE]
    cdef double factor
    cdef Py_ssize_t s, a, b, k, size = sets.shape[1]
    with nogil:
        for s in range(sets.shape[0]):
            for a in range(size):
                for b in range(a + 1):
                    c[a][b] = matrix[sets[s, a], sets[s, b]]
                c[a][a] -= bound
            for k in range(size):
                if c[k][k] <= 0:
                    out[s] = True
                    break
                for a in range(k + 1, size):
                    factor = c[a][k] / c[k][k]
                    for b in range(k + 1, a + 1):
                        c[a][b] -= factor * c[b][k]
    return answers
