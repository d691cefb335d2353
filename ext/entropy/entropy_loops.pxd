# The C behind the minCEntropy kernels. Each loop's first argument chooses the AVX2 version.

from libc.stdint cimport int32_t, int64_t, uint32_t


cdef extern from "entropy.h" nogil:
    enum: SC_TILE

    double sc_log(double x)
    double sc_log1p(double x)
    double sc_exp(double x)

    void sc_add_gains(bint, const int32_t*, Py_ssize_t, const int32_t*, Py_ssize_t, double*)
    void sc_sum_counts(
        bint, const int64_t*, Py_ssize_t, Py_ssize_t, const uint32_t*, Py_ssize_t, int64_t*
    )
    void sc_dot_lines(
        bint, const double*, Py_ssize_t, Py_ssize_t, const double*, Py_ssize_t, double*
    )
    void sc_tile_distances(bint, const double*, Py_ssize_t, Py_ssize_t, const double*, double*)
    void sc_decay(bint, double*, Py_ssize_t, double)
    void sc_tile_solve(bint, const double*, Py_ssize_t, double*)
