"""Reads cells of text: those that spell lists, and those of a matrix."""

import numpy as np

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.string cimport memchr, memcmp, memcpy


cdef struct Form:
    const uint8_t* separator
    Py_ssize_t width
    bint spaces, commas


def split(const int64_t[::1] offsets not None, const uint8_t[::1] text not None,
          bytes separator not None, bint brackets):
    """Where each cell's values start, the values' offsets and bytes, and a nested cell or -1.

    Values are trimmed and unquoted, and empty ones left out. A space stands for any blanks.
    """
    cdef Py_ssize_t i, rows = check(offsets, text), count = 0, nested = -1
    cdef int64_t size = offsets[rows] - offsets[0]
    cdef Form form = Form(separator, len(separator), separator == b" ", separator == b",")
    arrays = (
        np.zeros(rows + 1, np.int64), np.empty(size // 2 + rows + 2, np.int64),
        np.empty(size + 1, np.uint8),
    )
    cdef int64_t[::1] starts = arrays[0], ends = arrays[1]
    cdef uint8_t[::1] out = arrays[2]
    cdef const uint8_t* base = &text[0]
    cdef const uint8_t* at
    cdef const uint8_t* end
    cdef const uint8_t* after
    cdef uint8_t* to = &out[0]
    cdef bint listed
    ends[0] = 0
    with nogil:
        for i in range(rows):
            at = skip_blanks(base + offsets[i], base + offsets[i + 1])
            end = trim_end(at, base + offsets[i + 1])
            listed = brackets and unwrap(&at, &end)
            while True:
                at = skip_blanks(at, end)
                if at == end:
                    break
                after = NULL
                if at[0] == c'"' or at[0] == c"'":
                    after = quoted(&form, at, end, listed, &to)
                if after == NULL:
                    after = value_end(&form, at, end)
                    size = trim_end(at, after) - at
                    if listed and size and is_nested(at, size):
                        nested = i
                    if not (listed and is_null(at, size)):
                        memcpy(to, at, size)
                        to += size
                if to - &out[0] > ends[count]:
                    count += 1
                    ends[count] = to - &out[0]
                at = end if after == end else after + form.width
            starts[i + 1] = count
    return arrays[0], arrays[1][:count + 1], arrays[2][:ends[count]], nested


def flags(const int64_t[::1] offsets not None, const uint8_t[::1] text not None):
    """For each cell: 0 if it is empty, plainly zero or false; 1 if plainly not; and else 2."""
    cdef Py_ssize_t i, rows = check(offsets, text)
    cdef int64_t p, size
    cdef uint8_t c, found
    result = np.empty(rows, np.uint8)
    cdef uint8_t[::1] out = result
    with nogil:
        for i in range(rows):
            found, size = 0, offsets[i + 1] - offsets[i]
            for p in range(offsets[i], offsets[i + 1]):
                c = text[p]
                if c'1' <= c <= c'9':
                    found = 1
                    break
                if c != c'0' and c != c'.':
                    found = 2
                    if is_word(&text[offsets[i]], size, b"false", 5):
                        found = 0
                    elif is_word(&text[offsets[i]], size, b"true", 4):
                        found = 1
                    break
            out[i] = found
    return result


def by_rows(const uint8_t[:, ::1] held not None):
    """From flags as [column, row]: where each row's columns start, and those columns."""
    cdef Py_ssize_t i, j, count = 0
    arrays = np.zeros(held.shape[1] + 1, np.int64), np.empty(np.count_nonzero(held) + 1, np.int32)
    cdef int64_t[::1] starts = arrays[0]
    cdef int32_t[::1] out = arrays[1]
    with nogil:
        for i in range(held.shape[1]):
            for j in range(held.shape[0]):
                out[count] = j
                count += held[j, i] != 0
            starts[i + 1] = count
    return arrays[0], arrays[1][:count]


cdef Py_ssize_t check(const int64_t[::1] offsets, const uint8_t[::1] text) except -1:
    cdef Py_ssize_t i, rows = offsets.shape[0] - 1
    cdef bint falling = False
    for i in range(rows):
        falling |= offsets[i + 1] < offsets[i]
    if falling or rows < 0 or offsets[0] < 0 or offsets[rows] > text.shape[0]:
        raise ValueError("the offsets do not fit the text")
    return rows


cdef inline bint is_blank(uint8_t c) noexcept nogil:
    return c == 32 or 9 <= c <= 13


cdef inline const uint8_t* skip_blanks(const uint8_t* at, const uint8_t* end) noexcept nogil:
    while at < end and is_blank(at[0]):
        at += 1
    return at


cdef inline const uint8_t* trim_end(const uint8_t* at, const uint8_t* end) noexcept nogil:
    while at < end and is_blank((end - 1)[0]):
        end -= 1
    return end


cdef inline bint is_word(
    const uint8_t* at, int64_t size, const char* word, int64_t length
) noexcept nogil:
    cdef int64_t j
    if size != length:
        return False
    for j in range(size):
        if at[j] | 32 != word[j]:
            return False
    return True


cdef inline bint is_null(const uint8_t* at, int64_t size) noexcept nogil:
    if size == 4:
        return not (memcmp(at, b"null", 4) and memcmp(at, b"NULL", 4) and memcmp(at, b"None", 4))
    return size == 3 and not (memcmp(at, b"nan", 3) and memcmp(at, b"NaN", 3))


cdef inline bint is_nested(const uint8_t* at, int64_t size) noexcept nogil:
    """Whether a value that is not one quoted text opens a list, or is a record's field."""
    if at[0] == c'"' or at[0] == c"'":
        return memchr(at, c':', size) != NULL
    return at[0] == c'[' or at[0] == c'{' or (at[0] == c'(' and size > 1 and at[1] == c"'")


cdef bint unwrap(const uint8_t** at, const uint8_t** end) noexcept nogil:
    """Step inside [...], {...} or (...), and a call around it such as R's c(...)."""
    cdef const uint8_t* p = at[0]
    cdef int64_t size = end[0] - p
    if size < 2:
        return False
    if (end[0] - 1)[0] == c')':
        while p < end[0] and c'a' <= p[0] <= c'z':
            p += 1
        if p[0] != c'(':
            return False
        size, at[0], end[0] = p - at[0], p + 1, end[0] - 1
        if size > 1 and at[0] < end[0] and (end[0] - 1)[0] != c')':
            unwrap(at, end)
        return True
    if (p[0] == c'[' or p[0] == c'{') and (end[0] - 1)[0] == p[0] + 2:
        at[0], end[0] = p + 1, end[0] - 1
        return True
    return False


cdef inline bint separates(const Form* form, const uint8_t* at, const uint8_t* end) noexcept nogil:
    if form.spaces:
        return is_blank(at[0])
    return form.width > 0 and at[0] == form.separator[0] and (
        form.width == 1 or (end - at >= form.width and memcmp(at, form.separator, form.width) == 0)
    )


cdef inline const uint8_t* value_end(
    const Form* form, const uint8_t* at, const uint8_t* end
) noexcept nogil:
    """A comma in parentheses is part of the value, as in "Fruit (apples, pears)"."""
    cdef const uint8_t* p
    if form.width == 1 and not form.spaces:
        p = <const uint8_t*> memchr(at, form.separator[0], end - at)
        if p == NULL:
            return end
        if not form.commas or memchr(at, c'(', p - at) == NULL:
            return p
    while at < end and not separates(form, at, end):
        if at[0] == c'(' and form.commas:
            p = at + 1
            while p < end and p[0] != c')' and p[0] != c'(':
                p += 1
            if p < end and p[0] == c')':
                at = p
        at += 1
    return at


cdef const uint8_t* quoted(
    const Form* form, const uint8_t* at, const uint8_t* end, bint escapes, uint8_t** out
) noexcept nogil:
    """Copy a value in quotes and return its separator's place; or NULL if it is no such value."""
    cdef uint8_t quote = at[0]
    cdef uint8_t* to = out[0]
    at += 1
    while at < end:
        if escapes and at[0] == c'\\' and at + 1 < end:
            at = unescape(at + 1, end, &to)
            continue
        if at[0] == quote:
            at += 1
            if at == end or at[0] != quote:
                while at < end and is_blank(at[0]) and not separates(form, at, end):
                    at += 1
                if at < end and not separates(form, at, end):
                    return NULL
                out[0] = to
                return at
        to[0] = at[0]
        to += 1
        at += 1
    return NULL


cdef const uint8_t* unescape(const uint8_t* at, const uint8_t* end, uint8_t** to) noexcept nogil:
    """Copy what follows a backslash in JSON or Python. It is never longer than its escape."""
    cdef uint8_t c = at[0]
    cdef int j, more, digits = 4 if c == c'u' else 2 if c == c'x' else 8 if c == c'U' else 0
    cdef int64_t low, point = hexadecimal(at + 1, end, digits) if digits else -1
    if not 0 <= point <= 0x10FFFF:
        to[0][0] = 10 if c == c'n' else 9 if c == c't' else 13 if c == c'r' else c
        to[0] += 1
        return at + 1
    at += 1 + digits
    if 0xD800 <= point < 0xE000:
        low = -1
        if point < 0xDC00 and end - at >= 6 and at[0] == c'\\' and at[1] == c'u':
            low = hexadecimal(at + 2, end, 4)
        if 0xDC00 <= low < 0xE000:
            point, at = 0x10000 + ((point - 0xD800) << 10) + low - 0xDC00, at + 6
        else:
            point = 0xFFFD
    more = (point >= 0x80) + (point >= 0x800) + (point >= 0x10000)
    to[0][0] = <uint8_t> ((0xFF80 >> more if more else 0) | point >> 6 * more)
    for j in range(1, more + 1):
        to[0][j] = 0x80 | (point >> 6 * (more - j)) & 63
    to[0] += more + 1
    return at


cdef int64_t hexadecimal(const uint8_t* at, const uint8_t* end, int digits) noexcept nogil:
    cdef uint32_t value = 0
    cdef int j
    if end - at < digits:
        return -1
    for j in range(digits):
        if c'0' <= at[j] <= c'9':
            value = 16 * value + at[j] - c'0'
        elif c'a' <= at[j] | 32 <= c'f':
            value = 16 * value + (at[j] | 32) - c'a' + 10
        else:
            return -1
    return value
