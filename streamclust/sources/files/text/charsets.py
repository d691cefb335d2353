"""Turning the bytes of a text file into UTF-8."""

import codecs
import os
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path

from streamclust.errors import InputError, StreamclustError
from streamclust.sources.files.packing import consumed, unpacked
from streamclust.sources.files.text.notices import Notices

# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_SKIP_BYTES = 4 << 20
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]+")
# Undecodable bytes become invalid UTF-8, to be reported later, when their line is known.
_KEEP_FAULTS = "streamclust.keep"
codecs.register_error(_KEEP_FAULTS, lambda error: ("\udcff", getattr(error, "end", 0)))


@dataclass(frozen=True)
class Charset:
    #: None if neither the user nor the file names one.
    encoding: str | None
    #: The length of the byte-order mark.
    mark: int


class Stream:
    """A file's bytes, transcoded to UTF-8 if they are known to be in another encoding."""

    def __init__(self, file: BufferedReader, charset: Charset) -> None:
        self._file = file
        self._decoder = None
        #: What was decoded beyond the end of a skip.
        self._ahead = b""
        file.seek(charset.mark)
        if charset.encoding not in (None, "utf-8"):
            self._decoder = codecs.getincrementaldecoder(charset.encoding)(_KEEP_FAULTS)

    def read(self, size: int) -> bytes:
        """About `size` bytes, and none only at the end."""
        if self._decoder is None:
            return self._file.read(size)
        data, self._ahead = self._ahead, b""
        while not data:
            raw = self._file.read(size)
            data = self._decoder.decode(raw, final=not raw).encode(errors="surrogateescape")
            if not raw:
                break
        return data

    def skip(self, size: int, stop: threading.Event) -> None:
        """Compressed or transcoded bytes must all be read again, which can take minutes."""
        while size > 0:
            if stop.is_set():
                raise StreamclustError("The read was interrupted.")
            step = min(size, _SKIP_BYTES)
            if self._decoder is None:
                self._file.seek(step, os.SEEK_CUR)
            else:
                data = self.read(step)
                step, self._ahead = len(data) or size, data[size:]
            size -= step

    @property
    def consumed(self) -> int:
        """Bytes read from the disk."""
        return consumed(self._file)


@contextmanager
def open_text(path: Path, charset: Charset) -> Iterator[Stream]:
    with unpacked(path) as file:
        yield Stream(file, charset)


def charset_of(path: Path, named: str | None, notices: Notices) -> Charset:
    with unpacked(path) as file:
        head = file.read(1 << 14)
    named = named and codecs.lookup(named).name.removesuffix("-sig")
    for mark, marked in _MARKS.items():
        if head.startswith(mark):
            if named and not marked.startswith(named):
                notices.warn("%s is marked as %s, so it is not read as %s.", path, marked, named)
            return Charset(marked, len(mark))
    if named in (None, "utf-16"):
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
            return Charset("utf-16-be" if even > odd else "utf-16-le", 0)
    if named in ("utf-16", "utf-32"):
        if b"\0" not in head and head:
            raise InputError(f"{path} is not {named} text. Leave out --encoding, or correct it.")
        return Charset(f"{named}-le", 0)
    if named and named != "utf-8" and _is_utf8(head) and not head.isascii():
        notices.warn("%s looks like UTF-8, but is read as %s, as you asked.", path, named)
    return Charset(named, 0)


class Checker:
    """Passes on valid UTF-8. Where no encoding was named, it settles on one.

    Up to the first byte beyond ASCII, UTF-8 and cp1252 agree, so that byte may come at any depth.
    """

    def __init__(self, path: Path, charset: Charset, found: str | None, notices: Notices) -> None:
        self._path = path
        self._named = charset.encoding
        self._notices = notices
        #: What the bytes beyond ASCII have been so far.
        self.found = found

    def utf8(self, data: bytes, line: int) -> bytes:
        """`data` holds whole lines that end in LF, the first of which is number `line`."""
        if data.isascii():
            return data
        try:
            data.decode()
        except UnicodeDecodeError as error:
            line += data.count(b"\n", 0, error.start)
            return self._as_cp1252(data, line, error.start)
        if self.found == "cp1252":
            raise self._mixed(line + _BEYOND_ASCII.split(data, maxsplit=1)[0].count(b"\n"))
        self.found = "utf-8"
        return data

    def _as_cp1252(self, data: bytes, line: int, at: int) -> bytes:
        if self._named:
            raise InputError(
                f"Line {line} of {self._path} is not valid {self._named}. "
                "Correct it, or name the file's encoding with --encoding."
            )
        runs = _BEYOND_ASCII.findall(data)
        if self.found == "utf-8" or any(
            run.decode(errors="ignore").encode() == run for run in set(runs)
        ):
            raise self._mixed(line)
        text = data.decode("cp1252", errors="replace")
        if "\ufffd" in text or not (self.found or _is_western(runs)):
            raise InputError(
                f"{self._path} is not UTF-8 (byte 0x{data[at]:02X} on line {line}), and does not "
                "say what it is. Name its encoding with --encoding, such as cp1251, gbk or cp932."
            )
        self.found = "cp1252"
        around = text[max(text.rfind("\n", 0, at) + 1, at - 10) : at + 10].partition("\n")[0]
        self._notices.warn(
            "%s is not UTF-8, so it is read as the Windows code page cp1252, in which line %d "
            "holds %r. If that is wrong, name the encoding with --encoding.",
            self._path,
            line,
            around,
        )
        return text.encode()

    def _mixed(self, line: int) -> InputError:
        return InputError(
            f"{self._path} mixes UTF-8 with another encoding (see line {line}). "
            "Save all of it as UTF-8, or name its encoding with --encoding."
        )


def _is_utf8(head: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return True


def _is_western(runs: list[bytes]) -> bool:
    """Accents stand alone or in pairs, whereas other scripts fill whole words."""
    every = b"".join(runs)
    # 0x83 is a rare sign in cp1252, but starts every katakana in cp932.
    return b"\x83" not in every and sum(len(run) for run in runs if len(run) > 2) < len(every) / 5
