from libc.stdint cimport int64_t

from streamclust._ext.common cimport item_t, label_t


cdef class Rows:
    # Row i holds codes[starts[i]:starts[i + 1]]; starts[0] need not be 0.
    cdef const int64_t* starts
    cdef const item_t* codes
    cdef Py_ssize_t size
    cdef readonly Py_ssize_t limit  # above every code
    cdef object _offsets, _items
    cdef readonly object numbers, given, unknown

    cdef int _point(self, offsets, items) except -1
    cdef int check(self, Py_ssize_t items) except -1
    cdef int check_labels(self, const label_t[::1] labels, Py_ssize_t slots) except -1
