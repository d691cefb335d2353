"""Temporary copies of data that cannot be read where it lies.

They have no name on the disk, so not even a kill leaves one behind.
"""

import io
import os
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from streamclust.errors import StreamclustError
from streamclust.runtime.locks import OpaquePath
from streamclust.sources.files.fileset import File


@dataclass(frozen=True)
class Derived(File):
    """A file that lies inside another, or was made from it."""

    origin: File | None

    @classmethod
    def of(cls, path: OpaquePath, name: str, size: int, stamp: str, origin: File | None) -> File:
        return cls(cast(Path, path), name, size, stamp, origin)

    def check_unchanged(self) -> None:
        if self.origin:
            self.origin.check_unchanged()


class Shelf:
    """One temporary file for any number of copies, since open files are rationed."""

    def __init__(self) -> None:
        with _writing():
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 - lives as this does
        weakref.finalize(self, self._file.close)
        self.size = 0

    def append(self, data: bytes) -> None:
        with _writing():
            while data:
                written = os.pwrite(self._file.fileno(), data, self.size)
                data, self.size = data[written:], self.size + written

    def read(self, start: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, start)

    def keep(self, origin: File, label: str, chunks: Iterable[bytes]) -> File:
        """A file of these bytes, which messages call `label`."""
        start = self.size
        for chunk in chunks:
            self.append(chunk)
        copy = Copy(label, self, start, self.size - start)
        return Derived.of(copy, origin.name, self.size - start, origin.stamp, origin)


class Copy:
    """Stands in for a path."""

    def __init__(self, name: str, shelf: Shelf, start: int, size: int) -> None:
        self.name, self.shelf, self.start, self.size = name, shelf, start, size

    def __str__(self) -> str:
        return self.name

    def open(self) -> io.BufferedReader:
        return io.BufferedReader(_Reader(self))

    def reach(self, end: float) -> int:
        """Its size, which for a copy that is still growing may be anything from `end` up."""
        return self.size


class _Reader(io.RawIOBase):
    def __init__(self, copy: Copy) -> None:
        self._copy, self._at = copy, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = min(len(buffer), self._copy.reach(self._at + len(buffer)) - self._at)
        data = self._copy.shelf.read(self._copy.start + self._at, max(0, size))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END:
            offset += self._copy.reach(float("inf"))
        offset += self._at * (whence == io.SEEK_CUR)
        if offset < 0:
            raise OSError("a place before the start of the file")
        self._at = offset
        return offset


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StreamclustError(
            f"Cannot write a temporary copy of the source: {error.strerror or error}. Make room "
            f"in {tempfile.tempdir or 'the temporary folder'}, or name another folder in TMPDIR."
        ) from error
