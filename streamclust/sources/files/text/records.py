"""Splitting UTF-8 text into records and cells, with array operations."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust._ext.dictionary import is_plain
from streamclust.runtime.arrays import buffers_of
from streamclust.sources.tidy import ASCII_BLANKS, BLANKS, all_composed, composed

_QUOTE, _LF = ord('"'), ord("\n")


@dataclass(frozen=True)
class Records:
    """Whole records that end in LF, whose quotes all open or close a cell or are doubled."""

    data: bytes
    #: A space stands for any run of spaces.
    delimiter: str
    first_line: int

    @cached_property
    def lines(self) -> int:
        return int(np.count_nonzero(self._bytes == _LF))

    @cached_property
    def ends(self) -> NDArray[np.intp]:
        """Where each record's LF is."""
        return self._unquoted(self._bytes == _LF)

    def line_of(self, record: int) -> int:
        return self.first_line + (
            self.data.count(b"\n", 0, self.ends[record - 1] + 1) if record else 0
        )

    def cells(self, *, keep_empty: bool) -> Any:
        """Each record as a list of trimmed values."""
        stops = self._unquoted((self._bytes == _LF) | (self._bytes == ord(self.delimiter)))
        # Each cell takes in the byte that ends it, as a space that trimming then removes.
        spaced = self._bytes.copy()
        spaced[stops] = ord(" ")
        starts = np.concatenate([[0], stops + 1]).astype(np.int32)
        buffers: Any = [None, pa.py_buffer(starts.data), pa.py_buffer(spaced.data)]
        values = self.trim(pa.Array.from_buffers(pa.string(), len(stops), buffers))
        kept = None if keep_empty and self.delimiter != " " else _is_filled(values)
        if self._has_quotes:
            inner = pc.replace_substring(pc.utf8_slice_codeunits(values, 1, -1), '""', '"')
            values = pc.if_else(pc.starts_with(values, '"'), self.trim(inner), values)
            kept = kept if keep_empty else _is_filled(values)
        offsets = np.concatenate([[0], np.flatnonzero(self._bytes[stops] == _LF) + 1])
        if kept is not None and not kept.all():
            values, offsets = values.filter(kept), np.concatenate([[0], np.cumsum(kept)])[offsets]
        return pa.ListArray.from_arrays(pa.array(offsets, pa.int32()), values)

    def trim(self, values: Any) -> Any:
        if is_plain(*buffers_of(values)):
            return values
        if self._is_ascii:
            return pc.ascii_trim(values, ASCII_BLANKS)
        return pc.utf8_trim(values, BLANKS)

    def compose(self, values: Any) -> Any:
        return values if self._is_composed else all_composed(values)

    def swallowed_line(self, width: int | None) -> int | None:
        """The line of a quoted value that seems to run over whole records of `width` cells."""
        if not self._has_quotes or len(self.ends) == self.lines:
            return None
        quotes = np.flatnonzero(self._bytes == _QUOTE)
        opening, closing = quotes[::2], quotes[1::2]

        def inside(byte: int) -> NDArray[np.intp]:
            places = np.flatnonzero(self._bytes == byte)
            return np.searchsorted(places, closing) - np.searchsorted(places, opening)

        breaks = inside(_LF)
        suspect = breaks > 0
        if width is not None:
            suspect &= inside(ord(self.delimiter)) == breaks * (width - 1)
        if not suspect.any():
            return None
        return self.first_line + self.data.count(b"\n", 0, opening[suspect.argmax()])

    @cached_property
    def _bytes(self) -> NDArray[np.uint8]:
        return np.frombuffer(self.data, np.uint8)

    @cached_property
    def _has_quotes(self) -> bool:
        return b'"' in self.data

    @cached_property
    def _inside(self) -> NDArray[np.bool_]:
        return _inside_quotes(self.data)

    @cached_property
    def _is_ascii(self) -> bool:
        return self.data.isascii()

    @cached_property
    def _is_composed(self) -> bool:
        return self._is_ascii or composed(text := self.data.decode()) == text

    def _unquoted(self, wanted: NDArray[np.bool_]) -> NDArray[np.intp]:
        return np.flatnonzero(wanted & ~self._inside if self._has_quotes else wanted)


def with_lf(data: bytes) -> bytes:
    """The lines of `data`, each ending in LF whatever it ended in."""
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data if data.endswith(b"\n") or not data else data + b"\n"


def whole_records(data: bytes, delimiter: str) -> tuple[bytes, bool]:
    """The lines of `data` up to a quote that does not close, and whether it still might."""
    if b'"' not in data:
        return data, True
    may_close = True
    inside = _inside_quotes(data)
    if not _is_regular(data, inside, delimiter):
        data, may_close = _regular(data, delimiter)
        inside = _inside_quotes(data)
    if inside[-1]:
        ends = np.flatnonzero((np.frombuffer(data, np.uint8) == _LF) & ~inside)
        data = data[: ends[-1] + 1] if len(ends) else b""
    return data, may_close


def _inside_quotes(data: bytes) -> NDArray[np.bool_]:
    """For each byte, whether the quotes up to and including it are odd in number."""
    # A running XOR over packed bits, first within each word and then from word to word.
    bits = np.packbits(np.frombuffer(data, np.uint8) == _QUOTE, bitorder="little")
    words = np.pad(bits, (0, -len(bits) % 8)).view("<u8")
    for shift in (1, 2, 4, 8, 16, 32):
        words ^= words << shift
    words[1:] ^= -np.bitwise_xor.accumulate(words[:-1] >> 63)
    return np.unpackbits(words.view(np.uint8), count=len(data), bitorder="little").view(bool)


def _is_filled(values: Any) -> NDArray[np.bool_]:
    return np.asarray(pc.binary_length(values)) > 0


def _is_regular(data: bytes, inside: NDArray[np.bool_], delimiter: str) -> bool:
    """Whether no unquoted text touches a quote."""
    text = np.frombuffer(data, np.uint8)
    quote = text == _QUOTE
    bare = ~(inside | quote | (text == _LF) | (text == ord(delimiter)))
    return not ((bare[:-1] & quote[1:]).any() or (quote[:-1] & bare[1:]).any())


def _regular(data: bytes, delimiter: str) -> tuple[bytes, bool]:
    """Drop the spaces around quoted cells, and quote cells such as `5" nail`."""
    edge = re.escape(delimiter).encode() + rb"\n"
    pad = rb"(?:[%s]|\xef\xbb\xbf)*+" % b" \t".replace(delimiter.encode(), b"")
    cell = re.compile(
        rb"""(?<![^%(edge)s]) (?:
            %(pad)s (?P<quoted> "%(inside)s" ) %(pad)s (?=[%(edge)s])
          | %(pad)s (?P<open> "%(inside)s ) \Z
          | %(pad)s (?P<broken> " (?:[^"%(edge)s]++|"")*+ [%(edge)s] )
          | [^"%(edge)s]*+ " [^%(edge)s]*+
        )"""
        % {b"edge": edge, b"pad": pad, b"inside": rb'(?:[^"]++|"")*+'},
        re.VERBOSE,
    )
    pieces, done = [], 0
    for match in cell.finditer(data):
        pieces.append(data[done : match.start()])
        if match["open"] or match["broken"]:
            return b"".join([*pieces, b'"']), not match["broken"]
        pieces.append(match["quoted"] or b'"%s"' % match[0].replace(b'"', b'""'))
        done = match.end()
    return b"".join([*pieces, data[done:]]), True
