"""Standard input, kept in a temporary copy so that it can be read as any file is."""

import logging
import os
import select
import sys
import threading
from contextlib import suppress
from functools import lru_cache
from typing import Any

import xxhash

from streamclust.errors import InputError
from streamclust.sources.files.copies import Copy, Derived, Shelf
from streamclust.sources.files.fileset import File, reading

log = logging.getLogger("streamclust")

_CHUNK = 1 << 20
_PATIENCE = 5
_first_look = threading.Lock()


def is_stdin(data: object) -> bool:
    """A file that is really called `-` wins."""
    return isinstance(data, str) and data == "-" and not os.path.lexists(data)


class StandardInput(Copy):
    """Stands in for a path, and for the set of files that holds only it."""

    is_one_file = True

    def __init__(self, stream: Any) -> None:
        super().__init__("standard input", Shelf(), 0, 0)
        self._stream, self._has_ended = stream, False
        self._digest = xxhash.xxh3_128()
        self._lock = threading.Lock()

    @staticmethod
    def get() -> "StandardInput":
        with _first_look:
            return _copy_of(sys.stdin)

    def files(self, *, whole: bool = True) -> list[File]:
        """Unless the `whole` is wanted, no more is taken in than is read."""
        if not self.reach(1):
            raise InputError(
                "Standard input is empty. The source - stands for rows that are piped in, as in "
                "`cat orders.csv | streamclust ...`, and a job made so needs them piped in again."
            )
        stamp = self.fingerprint() if whole else ""
        return [Derived.of(self, "-", self.size, stamp, None)]

    def fingerprint(self) -> str:
        """The same bytes, piped in again, let a job resume."""
        self.reach(float("inf"))
        return self._digest.hexdigest()

    def reach(self, end: float) -> int:
        with self._lock, reading(self):
            while self.size < end and not self._has_ended:
                self._wait()
                data = self._stream.read1(_CHUNK)
                # Bytes that could not be kept are gone, and the rest must not pass for the whole.
                stream, self._stream = self._stream, _Broken()
                self.shelf.append(data)
                self._digest.update(data)
                self.size, self._has_ended, self._stream = self.shelf.size, not data, stream
        return self.size

    def _wait(self) -> None:
        """A thread that waits inside a read holds a lock, which aborts Python's exit."""
        with suppress(ValueError, TypeError):  # it is no file of the system's
            if not self.size and not select.select([self._stream], [], [], _PATIENCE)[0]:
                log.warning("Waiting for rows on standard input.")
            select.select([self._stream], [], [])


class _Broken:
    def read1(self, size: int) -> bytes:
        raise InputError("A part of standard input was lost to an earlier error. Pipe it in again.")


@lru_cache(maxsize=1)
def _copy_of(stdin: Any) -> StandardInput:
    if not hasattr(stdin, "buffer") or stdin.closed or stdin.isatty():
        raise InputError(
            "The source - stands for standard input, and nothing is piped into it. Pipe the rows "
            "in, as in `cat orders.csv | streamclust ...`, or name a file."
        )
    return StandardInput(stdin.buffer)
