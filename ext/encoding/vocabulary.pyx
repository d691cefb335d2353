# distutils: extra_compile_args = -funroll-loops
"""Gives each (column, text) an item code, and turns dictionary indices into rows of codes.

Codes are handed out in order of first appearance: by row, then by column, and within a basket
by text. So they do not depend on batch sizes, on dictionaries, or on a basket's inner order.
"""

import numpy as np

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport INT32_MAX, int32_t, int64_t, uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, qsort, realloc
from libc.string cimport memcmp, memcpy

from streamclust._ext.common cimport item_t
from streamclust._ext.dictionary cimport (
    BAD_INDEX, MISSING, UNSEEN, Dictionary, Text, Values, text_of
)
from streamclust._ext.sorting cimport sort_distinct

from streamclust._ext import cpu


cdef extern from "tiles.h" nogil:
    enum:
        SC_OVERRUN

    ctypedef struct sc_column:
        const int32_t* indices
        const int32_t* memo
        uint32_t size

    ctypedef int32_t (*sc_fill_fn)(
        const sc_column*, ptrdiff_t, ptrdiff_t, ptrdiff_t, int32_t*
    ) noexcept nogil
    ctypedef void (*sc_pack_fn)(
        const int32_t*, ptrdiff_t, ptrdiff_t, int32_t*, int32_t*
    ) noexcept nogil
    sc_fill_fn sc_fill_portable, sc_fill_avx2
    sc_pack_fn sc_pack_portable, sc_pack_avx2
    void __builtin_prefetch(const void*)


cdef extern from "sorting.h" nogil:
    enum:
        SC_NETWORK

    int sc_sort_distinct(const int32_t* codes, int count, int32_t* out)


cdef enum:
    NO_MEMORY = -3
    RECENT_BITS = 9
    RECENT = 1 << RECENT_BITS
    CACHED_ITEMS = 50_000  # a larger vocabulary does not stay in the processor's cache
    AHEAD = 64
    TILE = 4096  # codes that stay in the first-level cache while they are put in rows


cdef const char* ONES_THEN_ZEROS = b"\xff\xff\xff\xff\xff\xff\xff\xff\0\0\0\0\0\0\0\0"


cdef struct Recent:
    uint64_t head, tail
    int32_t length, code


cdef class Vocabulary:
    """An open-addressing hash table whose texts lie end to end. Not for two threads at once."""

    cdef Py_ssize_t size, capacity, text_capacity
    cdef int32_t* columns
    cdef int64_t* ends
    cdef uint8_t* text
    cdef uint32_t* cells  # code + 1, or 0; there are 2 * capacity
    cdef object output

    def __cinit__(self):
        if self.grow() < 0:
            raise MemoryError
        self.ends[0] = 0

    def __dealloc__(self):
        free(self.columns)
        free(self.ends)
        free(self.text)
        free(self.cells)

    def __len__(self):
        return self.size

    @property
    def nbytes(self):
        return self.ends[self.size] + 12 * self.size + 8 * self.capacity

    def item_columns(self, Py_ssize_t first=0):
        """The column of each item, from code `first` on."""
        if not 0 <= first < self.size:
            return np.zeros(0, dtype=np.int32)
        return np.array(<int32_t[:self.size - first]> (self.columns + first))

    def item_texts(self):
        """The offsets and bytes of all the texts, in order of code."""
        offsets = np.array(<int64_t[:self.size + 1]> self.ends)
        return offsets, (<char*> self.text)[:self.ends[self.size]] if self.size else b""

    def extend(self, const int32_t[::1] columns, Dictionary texts not None):
        """Take in the items of another vocabulary, in order, and return their codes."""
        cdef Py_ssize_t i
        if columns.shape[0] != texts.values.size - 1:
            raise ValueError("there must be a column for each text")
        result = np.empty(columns.shape[0], dtype=np.uint32)
        cdef int32_t[::1] codes = result.view(np.int32)
        for i in range(columns.shape[0]):
            codes[i] = self.intern(columns[i], text_of(&texts.values, i))
            fail_if(codes[i])
        return result

    def encode_table(self, dictionaries, indices, Py_ssize_t rows):
        """Offsets and codes of wide rows, from each column's Dictionary and int32 indices.

        The codes are overwritten by the next call.
        """
        cdef Py_ssize_t j, count, width = len(dictionaries), first = 0
        cdef Py_ssize_t step = max(16, TILE // (width + 1) // 8 * 8)
        cdef int32_t lowest = 0
        cdef const int32_t[::1] view
        if rows * width >= INT32_MAX or len(indices) != width:
            raise ValueError("the batch is too large, or ragged")
        cdef bint vector = cpu.path() == "avx2" and width >= 8
        cdef sc_fill_fn fill = sc_fill_avx2 if vector else sc_fill_portable
        cdef sc_pack_fn pack = sc_pack_avx2 if vector else sc_pack_portable
        offsets = np.zeros(rows + 1, dtype=np.int32)
        items = self.room_for(rows * width)
        cdef int32_t[::1] ends = offsets, out = items.view(np.int32)
        cdef int32_t[::1] tile = np.empty(step * width + SC_OVERRUN, dtype=np.int32)
        cdef uint8_t[::1] memory = np.zeros(width * (sizeof(Values) + sizeof(sc_column)) + 1, "u1")
        cdef Values* values = <Values*> &memory[0]
        cdef sc_column* columns = <sc_column*> (values + width)
        for j in range(width):
            view = indices[j]
            if view.shape[0] != rows or dictionaries[j] is None:
                raise ValueError("the columns differ in length")
            values[j] = (<Dictionary?> dictionaries[j]).values
            (<Dictionary> dictionaries[j]).values.fresh = False
            columns[j] = sc_column(&view[0], values[j].memo, values[j].size)
        with nogil:
            for j in range(width):
                if values[j].fresh and values[j].size <= rows + 1:
                    self.recall(values[j])
            while first < rows and lowest >= MISSING:
                count = min(step, rows - first)
                lowest = fill(columns, width, first, count, &tile[0])
                if lowest == UNSEEN:
                    lowest = self.look_up_unseen(values, columns, width, first, count, &tile[0])
                pack(&tile[0], width, count, &out[0], &ends[first])
                first += count
        fail_if(lowest)
        return offsets, items[:ends[rows]]

    cdef room_for(self, Py_ssize_t codes):
        # Fresh memory for each batch would cost more in page faults than the encoding does.
        if self.output is None or len(self.output) < codes + SC_OVERRUN + SC_NETWORK:
            self.output = np.empty(codes + SC_OVERRUN + SC_NETWORK, dtype=np.uint32)
        return self.output

    cdef void recall(self, Values values) noexcept nogil:
        """Put in a memo the codes that exist already.

        A text of up to 16 bytes is two words, which find a repeat sooner than the table does.
        """
        cdef Recent recent[RECENT]
        cdef Recent* seen
        cdef Py_ssize_t i
        cdef uint64_t head, tail
        cdef Text text
        cdef const uint8_t* end = values.text + values.ends[values.size - 1]
        for i in range(RECENT):
            recent[i].length = 0
        for i in range(values.size - 1):
            if values.memo[i] != UNSEEN:
                continue
            text = text_of(&values, i)
            if not 0 < text.length <= 16 or end - text.start < 8:
                values.memo[i] = self.code_of(values.column, text)
                continue
            head, tail = word_at(text.start, min(8, text.length)), 0
            if text.length > 8:
                tail = word_at(text.start + text.length - 8, 8)
            seen = recent + ((head + 3 * tail) * 0x9E3779B97F4A7C15ULL >> (64 - RECENT_BITS))
            if seen.length != text.length or seen.head != head or seen.tail != tail:
                seen[0] = Recent(head, tail, text.length, self.code_of(values.column, text))
            values.memo[i] = seen.code

    cdef int32_t code_of(self, int32_t column, Text text) noexcept nogil:
        cdef uint32_t cell = self.find(column, text)[0]
        return <int32_t> cell - 1 if cell else UNSEEN

    cdef int32_t look_up_unseen(
        self, Values* values, const sc_column* columns, Py_ssize_t width, Py_ssize_t first,
        Py_ssize_t rows, int32_t* tile
    ) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef int32_t index
        for i in range(rows * width):
            if tile[i] == UNSEEN:
                j = i % width
                index = columns[j].indices[first + i // width]
                tile[i] = self.intern(values[j].column, text_of(values + j, index))
                if tile[i] < 0:
                    return tile[i]
                values[j].memo[index] = tile[i]
        return 0

    def encode_lists(self, const int64_t[::1] starts, Dictionary dictionary not None,
                     const int32_t[::1] indices):
        """Offsets and sorted, distinct codes of the baskets indices[starts[i]:starts[i + 1]].

        The codes are overwritten by the next call.
        """
        cdef Py_ssize_t i, rows = starts.shape[0] - 1, p = 0, length = 0
        cdef int64_t warmed, tiled = 0, end = -1
        cdef int32_t tile[TILE + SC_NETWORK]
        cdef bint quick, vector = cpu.path() == "avx2"
        lengths = np.diff(starts)
        if rows < 0 or starts[0] < 0 or starts[rows] > min(indices.shape[0], INT32_MAX) or (
            lengths.min(initial=0) < 0
        ):
            raise ValueError("the offsets do not fit the values")
        offsets = np.zeros(rows + 1, dtype=np.int32)
        items = self.room_for(starts[rows] - starts[0])
        cdef int32_t[::1] ends = offsets
        cdef item_t[::1] out = items
        cdef uint8_t[::1] new = np.empty((lengths.max(initial=0) + 1) * sizeof(Text), "u1")
        warmed = starts[0]
        with nogil:
            if dictionary.values.fresh and self.size <= CACHED_ITEMS:
                self.recall(dictionary.values)
            dictionary.values.fresh = False
            for i in range(rows):
                if self.size > CACHED_ITEMS:
                    while warmed < starts[i + 1]:
                        self.warm(&dictionary.values, &indices[warmed],
                                  min(<int64_t> AHEAD, starts[rows] - warmed))
                        warmed += AHEAD
                else:
                    warmed = starts[i + 1]
                length = starts[i + 1] - starts[i]
                quick = vector and length <= SC_NETWORK
                if quick and starts[i + 1] > end:
                    tiled = starts[i]
                    end = tiled + recalled(&dictionary.values, &indices[tiled],
                                           min(<int64_t> TILE, starts[rows] - tiled), tile)
                if quick and starts[i + 1] <= end:
                    length = sc_sort_distinct(&tile[starts[i] - tiled], length, <int32_t*> &out[p])
                else:
                    length = self.encode_basket(&dictionary.values, &indices[starts[i]], length,
                                                &out[p], <Text*> &new[0])
                if length < 0:
                    break
                p += length
                ends[i + 1] = p
        fail_if(length)
        return offsets, items[:p]

    cdef void warm(self, const Values* values, const int32_t* indices, int count) noexcept nogil:
        """Fetch what looking these values up will touch, so that the cache misses overlap."""
        cdef uint64_t at[AHEAD]
        cdef int j, wanted = 0
        for j in range(count):
            if <uint32_t> indices[j] < values.size and values.memo[indices[j]] == UNSEEN:
                at[wanted] = hash_of(values.column, text_of(values, indices[j]))
                at[wanted] &= 2 * self.capacity - 1
                __builtin_prefetch(self.cells + at[wanted])
                wanted += 1
        for j in range(wanted):
            at[j] = max(1, self.cells[at[j]]) - 1
            __builtin_prefetch(self.columns + at[j])
            __builtin_prefetch(self.ends + at[j])
        for j in range(wanted):
            __builtin_prefetch(self.text + self.ends[at[j]])

    cdef inline Py_ssize_t encode_basket(
        self, Values* values, const int32_t* indices, Py_ssize_t count, item_t* out, Text* new
    ) noexcept nogil:
        cdef Py_ssize_t j, length = 0, n_new = 0
        cdef uint32_t index, cell
        cdef int32_t code
        for j in range(count):
            index = indices[j]
            if index >= values.size:
                return BAD_INDEX
            code = values.memo[index]
            if code == UNSEEN:
                new[n_new] = text_of(values, index)
                cell = self.find(values.column, new[n_new])[0]
                if cell == 0:
                    n_new += 1
                    continue
                code = values.memo[index] = cell - 1
            out[length] = code
            length += code >= 0
        if n_new:
            qsort(new, n_new, sizeof(Text), compare_texts)
            for j in range(n_new):
                code = self.intern(values.column, new[j])
                if code < 0:
                    return code
                out[length + j] = code
        return sort_distinct(out, length + n_new)

    cdef inline uint32_t* find(self, int32_t column, Text text) noexcept nogil:
        """The cell that holds the item, or the empty one that would."""
        cdef uint64_t mask = 2 * self.capacity - 1, at = hash_of(column, text) & mask
        cdef Py_ssize_t code
        while self.cells[at]:
            code = self.cells[at] - 1
            if (self.columns[code] == column
                    and self.ends[code + 1] - self.ends[code] == text.length
                    and memcmp(self.text + self.ends[code], text.start, text.length) == 0):
                break
            at = (at + 1) & mask
        return self.cells + at

    cdef int32_t intern(self, int32_t column, Text text) noexcept nogil:
        if self.size == self.capacity and self.grow() < 0:
            return NO_MEMORY
        cdef uint32_t* cell = self.find(column, text)
        cdef int64_t end = self.ends[self.size] + text.length
        if cell[0]:
            return cell[0] - 1
        if end >= self.text_capacity:
            if resize(<void**> &self.text, 2 * end + 1) < 0:
                return NO_MEMORY
            self.text_capacity = 2 * end + 1
        memcpy(self.text + self.ends[self.size], text.start, text.length)
        self.columns[self.size] = column
        self.size += 1
        self.ends[self.size], cell[0] = end, self.size
        return self.size - 1

    cdef int grow(self) noexcept nogil:
        cdef Py_ssize_t code, capacity = max(256, 2 * self.capacity)
        if (capacity > INT32_MAX
                or resize(<void**> &self.columns, capacity * sizeof(int32_t)) < 0
                or resize(<void**> &self.ends, (capacity + 1) * sizeof(int64_t)) < 0):
            return -1
        cdef uint32_t* cells = <uint32_t*> calloc(2 * capacity, sizeof(uint32_t))
        if cells == NULL:
            return -1
        free(self.cells)
        self.cells, self.capacity = cells, capacity
        for code in range(self.size):
            self.find(self.columns[code], Text(
                self.text + self.ends[code], self.ends[code + 1] - self.ends[code]
            ))[0] = code + 1
        return 0


cdef inline Py_ssize_t recalled(
    const Values* values, const int32_t* indices, Py_ssize_t count, int32_t* codes
) noexcept nogil:
    """Look up values, as far as the first that is new, missing or wrong. Returns how far."""
    cdef const int32_t* memo = values.memo
    cdef uint32_t size = values.size
    cdef Py_ssize_t j
    for j in range(count):
        codes[j] = memo[min(<uint32_t> indices[j], size)]
        if codes[j] < 0:
            return j
    return count


cdef int fail_if(Py_ssize_t status) except -1:
    if status == NO_MEMORY:
        raise MemoryError
    if status == BAD_INDEX:
        raise IndexError("an index is outside its dictionary")
    return 0


cdef int resize(void** block, size_t size) noexcept nogil:
    cdef void* moved = realloc(block[0], size)
    if moved == NULL:
        return -1
    block[0] = moved
    return 0


cdef inline uint64_t word_at(const uint8_t* start, int64_t length) noexcept nogil:
    """The first 1 to 8 of eight readable bytes, in either byte order."""
    cdef uint64_t word, mask
    memcpy(&word, start, 8)
    memcpy(&mask, ONES_THEN_ZEROS + 8 - length, 8)
    return word & mask


cdef inline uint64_t hash_of(int32_t column, Text text) noexcept nogil:
    cdef uint64_t word, h = (<uint64_t> column << 32) + text.length
    cdef int64_t at = 0
    while at < text.length:
        word = 0
        memcpy(&word, text.start + at, min(8, text.length - at))
        h = (h * 0x9E3779B97F4A7C15ULL) ^ word
        h ^= h >> 29
        at += 8
    h *= 0xBF58476D1CE4E5B9ULL
    return h ^ (h >> 32)


cdef int compare_texts(const void* left, const void* right) noexcept nogil:
    cdef const Text* a = <const Text*> left
    cdef const Text* b = <const Text*> right
    cdef int order = memcmp(a.start, b.start, min(a.length, b.length))
    return order if order else (a.length > b.length) - (a.length < b.length)
