from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t


cdef enum:
    # What a memo holds in place of a code.
    MISSING = -1  # the value is no item
    UNSEEN = -2   # not looked up yet
    BAD_INDEX = -4


cdef struct Text:
    const uint8_t* start
    int64_t length


cdef struct Values:
    int32_t column
    uint32_t size  # the values, and NULL after them
    const int64_t* ends
    const uint8_t* text
    int32_t* memo
    bint fresh  # until a batch has been encoded with it


cdef class Dictionary:
    cdef Values values
    cdef object arrays


cdef inline Text text_of(const Values* values, Py_ssize_t index) noexcept nogil:
    return Text(values.text + values.ends[index], values.ends[index + 1] - values.ends[index])
