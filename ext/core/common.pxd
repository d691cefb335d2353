# Each numeric type of the kernels, defined once.

from libc.stdint cimport int32_t, int64_t, uint32_t

# An item's code. A vocabulary of four billion names would not fit in memory anyway.
ctypedef uint32_t item_t
# A cluster's slot, or one of the negative marks below.
ctypedef int32_t label_t
# Rows and occurrences pass 2**32 in real tables. A product of two needs a double or 128 bits.
ctypedef int64_t count_t

cdef enum:
    NO_CLUSTER = -1  # the row has no usable item, or is an outlier
    UNPLACED = -2    # no scan has placed the row yet
