"""Encoded rows, checked once so that kernels can index with them freely."""

import numpy as np
import pyarrow as pa

from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy

from streamclust._ext.common cimport UNPLACED, item_t, label_t

ctypedef fused source_t:
    uint8_t
    uint16_t
    item_t

ctypedef fused target_t:
    uint8_t
    uint16_t
    item_t


cdef class Rows:
    """Rows as sets of item codes, with any arrays that run beside them, one entry a row.

    `numbers` holds numeric columns, `given` the classes of the clusterings to be unlike, and
    `unknown` how many more items the row had that the model has never seen. Immutable.
    """

    def __init__(self, offsets, items, *, numbers=None, given=None, unknown=None):
        offsets = np.ascontiguousarray(offsets, dtype=np.int64)
        items = np.asarray(items)
        if offsets.ndim != 1 or items.ndim != 1 or offsets.size == 0:
            raise ValueError("offsets and items must be vectors")
        if items.dtype not in (np.uint8, np.uint16):
            items = items.astype(np.uint32, copy=False)
        self.limit = int(items.max()) + 1 if items.size else 0
        self._point(offsets, resized(items, np.uint32))
        cdef Py_ssize_t i
        cdef const int64_t* starts = self.starts
        cdef int64_t signs = starts[0] | (<int64_t> items.size - starts[self.size])
        for i in range(self.size):
            signs |= starts[i + 1] | (starts[i + 1] - starts[i])
        if signs < 0:
            raise ValueError("offsets must rise and stay within the items")
        self.numbers = _beside(numbers, np.float64, 2, self.size)
        self.given = _beside(given, np.int32, 2, self.size)
        self.unknown = _beside(unknown, np.int32, 1, self.size)

    cdef int _point(self, offsets, items) except -1:
        cdef const int64_t[::1] starts = offsets
        cdef const item_t[::1] codes = items
        self._offsets, self._items = offsets, items
        self.starts, self.codes = &starts[0], &codes[0]
        self.size = starts.shape[0] - 1
        return 0

    cdef int check(self, Py_ssize_t items) except -1:
        if self.limit > items:
            raise ValueError(f"item code {self.limit - 1} is outside a vocabulary of {items}")
        return 0

    cdef int check_labels(self, const label_t[::1] labels, Py_ssize_t slots) except -1:
        cdef Py_ssize_t i
        cdef int32_t signs = 0, last = min(slots, <Py_ssize_t> INT32_MAX) - 1
        if labels.shape[0] != self.size:
            raise ValueError(f"{labels.shape[0]} labels for {self.size} rows")
        for i in range(self.size):
            signs |= (labels[i] < UNPLACED) | (labels[i] > last)
        if signs:
            raise ValueError(f"a label is outside the {slots} clusters")
        return 0

    @staticmethod
    def concatenate(parts):
        """Join rows end to end. There must be at least one part."""
        lengths = np.concatenate([[0], *[part.lengths for part in parts]])
        beside = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in parts[0]._arrays()
        }
        return Rows(np.cumsum(lengths), np.concatenate([part.items for part in parts]), **beside)

    @property
    def offsets(self):
        """Row i holds items[offsets[i]:offsets[i + 1]]."""
        return self._offsets - self._offsets[0]

    @property
    def items(self):
        return self._items[self.starts[0]:self.starts[self.size]]

    @property
    def lengths(self):
        return np.diff(self._offsets)

    def __len__(self):
        return self.size

    def __reduce__(self):
        return _rebuild, (self.offsets, self.items, self._arrays())

    def _arrays(self):
        arrays = {"numbers": self.numbers, "given": self.given, "unknown": self.unknown}
        return {name: array for name, array in arrays.items() if array is not None}

    def slice(self, Py_ssize_t start, Py_ssize_t stop):
        """The rows from `start` up to `stop`, sharing this object's memory."""
        cdef Rows part = Rows.__new__(Rows)
        stop = max(0, min(stop, self.size))
        start = max(0, min(start, stop))
        part._point(self._offsets[start:stop + 1], self._items)
        part.limit = self.limit
        part.numbers = None if self.numbers is None else self.numbers[start:stop]
        part.given = None if self.given is None else self.given[start:stop]
        part.unknown = None if self.unknown is None else self.unknown[start:stop]
        return part

    def take(self, indices):
        """A copy of the rows at `indices`, in that order."""
        indices = np.ascontiguousarray(indices, dtype=np.int64)
        if indices.min(initial=0) < 0 or indices.max(initial=-1) >= self.size:
            raise IndexError("row index out of range")
        offsets = np.zeros(indices.size + 1, dtype=np.int64)
        np.cumsum(self._offsets[indices + 1] - self._offsets[indices], out=offsets[1:])
        items = np.empty(offsets[indices.size], dtype=np.uint32)
        cdef const int64_t[::1] chosen = indices, ends = offsets
        cdef item_t[::1] out = items
        cdef Py_ssize_t i
        with nogil:
            for i in range(chosen.shape[0]):
                memcpy(&out[ends[i]], self.codes + self.starts[chosen[i]],
                       (ends[i + 1] - ends[i]) * sizeof(item_t))
        beside = {name: array[indices] for name, array in self._arrays().items()}
        return Rows(offsets, items, **beside)

    def recode(self, const int32_t[::1] codes, const int32_t[:, ::1] extra=None):
        """These rows in another vocabulary, each followed by its `extra` items.

        A negative code drops an item; -1, or none at all, also counts it in `unknown`.
        """
        cdef Py_ssize_t i, j, width = 0 if extra is None else extra.shape[1], end = 0
        cdef int64_t p
        cdef int32_t code, unseen
        if extra is not None and extra.shape[0] != self.size:
            raise ValueError("the extra items do not run beside the rows")
        offsets = np.zeros(self.size + 1, dtype=np.int64)
        items = np.empty(len(self.items) + self.size * width + 1, dtype=np.uint32)
        unknown = np.zeros(self.size, np.int32) if self.unknown is None else self.unknown.copy()
        cdef int64_t[::1] ends = offsets
        cdef item_t[::1] out = items
        cdef int32_t[::1] strangers = unknown
        with nogil:
            for i in range(self.size):
                unseen = 0
                for p in range(self.starts[i], self.starts[i + 1]):
                    code = codes[self.codes[p]] if self.codes[p] < codes.shape[0] else -1
                    out[end] = code
                    end += code >= 0
                    unseen += code == -1
                for j in range(width):
                    out[end] = extra[i, j]
                    end += extra[i, j] >= 0
                ends[i + 1] = end
                strangers[i] += unseen
        return Rows(offsets, items[:end], numbers=self.numbers, given=self.given, unknown=unknown)

    def sum_over_items(self, const uint64_t[::1] values):
        """For each row, the sum of its items' values, wrapping around."""
        cdef Py_ssize_t i
        cdef int64_t p
        self.check(values.shape[0])
        result = np.zeros(self.size, dtype=np.uint64)
        cdef uint64_t[::1] sums = result
        with nogil:
            for i in range(self.size):
                for p in range(self.starts[i], self.starts[i + 1]):
                    sums[i] += values[self.codes[p]]
        return result

    def count_items(self, int64_t[::1] counts):
        """Add to `counts` how often each code occurs."""
        cdef int64_t p
        self.check(counts.shape[0])
        with nogil:
            for p in range(self.starts[0], self.starts[self.size]):
                counts[self.codes[p]] += 1


def resized(codes, dtype):
    """Unsigned codes in another width that holds them. NumPy's own cast is not vectorised."""
    codes = np.ascontiguousarray(codes)
    if codes.dtype == dtype:
        return codes
    # Arrow's pool keeps freed memory, where malloc would hand it back and fault it in again.
    result = np.frombuffer(pa.allocate_buffer(len(codes) * np.dtype(dtype).itemsize), dtype)
    _copy(codes, result)
    return result


def _copy(const source_t[::1] codes, target_t[::1] out):
    cdef Py_ssize_t i, size = min(codes.shape[0], out.shape[0])
    cdef const source_t* source = &codes[0]
    cdef target_t* target = &out[0]
    with nogil:
        for i in range(size):
            target[i] = <target_t> source[i]


def side_by_side(columns):
    """Columns of float64 as a matrix. NumPy would write it once over for each."""
    cdef Py_ssize_t width = len(columns), size = len(columns[0]), first = 0, i, j
    if any(len(each) != size for each in columns):
        raise ValueError("the columns differ in length")
    result = np.frombuffer(pa.allocate_buffer(8 * size * width), np.float64).reshape(size, width)
    cdef double[:, ::1] out = result
    cdef const double[::1] column
    cdef size_t[::1] addresses = np.empty(width, np.uintp)
    cdef const double* source
    for j in range(width):
        column = columns[j]
        addresses[j] = <size_t> &column[0]
    with nogil:
        while first < size:
            for j in range(width):
                source = <const double*> addresses[j]
                for i in range(first, min(size, first + 128)):
                    out[i, j] = source[i]
            first += 128
    return result


def _rebuild(offsets, items, beside):
    return Rows(offsets, items, **beside)


cdef _beside(array, dtype, int ndim, Py_ssize_t size):
    if array is None:
        return None
    array = np.ascontiguousarray(array, dtype=dtype)
    if array.ndim != ndim or len(array) != size:
        raise ValueError(f"an array of shape {array.shape} does not run beside {size} rows")
    return array
