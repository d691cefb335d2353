"""Reading a compressed file as the bytes that it holds."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime.locks import open_file
from streamclust.sources.files.fileset import reading

#: Data is refused once it has unpacked to more than both of these.
MOST_BYTES, MOST_RATIO = 512 << 20, 200

_CHUNK, _PIECE = 1 << 20, 1 << 15
# What a decompressor may have taken in and not yet used.
_READ_AHEAD = 1 << 17


def _by_arrow(codec: Any, stream: Any) -> Any:
    return pa.CompressedInputStream(pa.PythonFile(stream, "r"), codec)


class _Joined:
    """Streams one after another. Python's own readers stop in silence at one that is damaged."""

    def __init__(self, new: Callable[[], Any], packed: Any) -> None:
        self._new, self._packed, self._stream = new, packed, new()

    def read(self, size: int) -> bytes:
        data = b""
        while not data:
            if self._stream.eof:
                more = self._stream.unused_data
                while not (more := more.lstrip(b"\0")):  # padding
                    if not (more := self._packed.read(_PIECE)):
                        return b""
                self._stream = self._new()
            elif not self._stream.needs_input:
                more = b""
            elif not (more := self._packed.read(_PIECE)):
                raise EOFError
            data = self._stream.decompress(more, size)
        return data


_CODECS: dict[str, tuple[bytes, Callable[[Any], Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d(1AY&SY|\x17rE8P\x90)", partial(_Joined, bz2.BZ2Decompressor)),
    "xz": (rb"\xfd7zXZ\0", partial(_Joined, lzma.LZMADecompressor)),
    # The second mark is that of a frame to skip, with which pzstd begins.
    "Zstandard": (rb"\x28\xb5\x2f\xfd|[P-_]\*M\x18", partial(_by_arrow, "zstd")),
    "LZ4": (rb"\x04\x22\x4d\x18", partial(_by_arrow, "lz4")),
}


def codec_of(head: bytes) -> str | None:
    return next((name for name, (mark, _) in _CODECS.items() if re.match(mark, head)), None)


@contextmanager
def unpacked(path: Path) -> Iterator["io.BufferedReader[Any]"]:
    """Open a file that may be compressed, and name it in any error. It seeks only forwards."""
    with reading(path), open_file(path) as stream:
        codec = codec_of(stream.peek(16))
        if codec is None:
            yield stream
        else:
            with io.BufferedReader(Unpacking(path, codec, stream)) as content:
                yield content


def consumed(stream: io.BufferedReader) -> int:
    """How many of the file's own bytes an `unpacked` stream has taken."""
    raw = getattr(stream, "raw", None)
    return raw.packed.tell() if isinstance(raw, Unpacking) else stream.tell()


def head_of(path: Path, size: int) -> tuple[bytes, bool]:
    """The first bytes of a file's content, and whether it is compressed.

    While it unpacks too well this goes on, so that the limit is met before any row is parsed.
    """
    with unpacked(path) as stream:
        head = stream.read(size)
        if not isinstance(raw := getattr(stream, "raw", None), Unpacking):
            return head, False
        while raw.is_limited and raw.tell() > MOST_RATIO * (consumed(stream) - _READ_AHEAD):
            if not stream.read1(_CHUNK):
                break
        return head, True


def check_limit(path: object, packed: int, size: int) -> None:
    if size > max(MOST_BYTES, MOST_RATIO * packed):
        raise InputError(
            f"{path} unpacks past the limit: to more than {MOST_BYTES >> 20} MiB, and to more than "
            f"{MOST_RATIO} times its size. If you trust it, unpack it yourself and name the result."
        )


@contextmanager
def unpacking(path: object, kind: str) -> Iterator[None]:
    """Put what a decompressor raises in plain words."""
    try:
        yield
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        if getattr(error, "errno", None):
            raise
        if isinstance(error, EOFError) or str(error).startswith("Truncated"):
            fault = f"truncated: its {kind} data ends too early"
        else:
            fault = f"corrupt ({error})"
        raise InputError(f"{path} is {fault}. Copy or export it again.") from error


class Forwards(io.RawIOBase):
    """The content of a stream that cannot seek. Going forwards reads what lies between."""

    def __init__(self, path: object, kind: str, content: Any) -> None:
        self._path, self._kind, self._content = path, kind, content
        self._at = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with unpacking(self._path, self._kind):
            data = self._content.read(min(len(buffer), _CHUNK))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        target = offset + self._at * (whence == io.SEEK_CUR)
        if whence == io.SEEK_END or target < self._at:
            raise io.UnsupportedOperation("packed data can be read only forwards")
        while self._at < target and self.read(min(target - self._at, _CHUNK)):
            pass
        return self._at


class Unpacking(Forwards):
    def __init__(self, path: Path, codec: str, packed: io.BufferedReader) -> None:
        super().__init__(path, codec, _CODECS[codec][1](Borrowed(packed)))
        self.packed = packed
        #: Gzip needs no limit: by its format it cannot pass about 1,000 to one.
        self.is_limited = codec != "gzip"

    def readinto(self, buffer: Any) -> int:
        size = super().readinto(buffer)
        if self.is_limited:
            check_limit(self._path, self.packed.tell(), self._at)
        return size


class Borrowed(io.RawIOBase):
    """A stream that its reader cannot close, as Arrow would, nor take much of at a time."""

    def __init__(self, stream: io.BufferedReader, most: int = _CHUNK) -> None:
        self._stream, self._most = stream, most

    def readable(self) -> bool:
        return True

    def read(self, size: int = _CHUNK) -> bytes:
        return self._stream.read(min(size, self._most))
