"""Reading the user's files without cancelling the locks that this process holds on them.

Closing any descriptor of a file drops every POSIX lock of the process on it, and SQLite and
DuckDB rely on such locks. So a descriptor that cannot safely be closed yet is kept and used again.
"""

import fcntl
import os
import struct
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from io import BufferedReader
from pathlib import Path
from typing import NamedTuple, Protocol

_MOST_KEPT_UNLOCKED = 32
_MOST_PROBED = 1 << 14


class OpaquePath(Protocol):
    """Stands for bytes that are no file of their own. Messages call it by its `str`."""

    @property
    def name(self) -> str: ...

    def open(self) -> AbstractContextManager[BufferedReader]:
        """A seekable stream, which may have no descriptor."""


class _Handle(NamedTuple):
    descriptor: int
    status: os.stat_result
    is_database: bool


_ours: set[int] = set()
# Whoever removes a handle owns it. A mutex could be wanted again by a generator's finaliser.
_idle: list[_Handle] = []


@contextmanager
def open_file(path: Path | OpaquePath) -> Iterator[BufferedReader]:
    """Open a file for reading. Every file that the user names is opened by this."""
    if not isinstance(path, Path):
        with path.open() as stream:
            yield stream
        return
    handle = _reuse(path) or _open(path)
    try:
        with open(handle.descriptor, "rb", closefd=False) as file:
            yield file
    finally:
        _idle.append(handle)
        for each in _idle.copy():
            if _may_close(each) and _claim(each):
                _close(each)


def database_in(head: bytes) -> str | None:
    """The dialect of a database file that begins with these 16 bytes."""
    if head == b"SQLite format 3\0":
        return "sqlite"
    # A version number follows DuckDB's mark, which tells it from a text that says DUCK.
    return "duckdb" if head[8:12] == b"DUCK" and head[14:16] == b"\0\0" else None


def is_database_in_use(path: Path) -> bool:
    """Whether this process has the file open, and it is a database."""
    with suppress(OSError):
        if path.is_file() and holders(path):
            with open_file(path) as file:
                return database_in(file.read(16)) is not None
    return False


def may_be_locked(descriptor: int) -> bool:
    """False only if this process holds no lock on the file."""
    if sys.platform == "linux":
        # Asked in this form, Linux tells of the process's own locks too.
        with suppress(OSError, AttributeError):
            answer = fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, _whole_file(fcntl.F_WRLCK))
            return bool(struct.unpack_from("h", answer)[0] != fcntl.F_UNLCK)
    return bool(holders(descriptor))


def holders(file: Path | int) -> list[int]:
    """The descriptors by which the rest of this process has a file open, under any name."""
    try:
        wanted = os.stat(file)  # noqa: PTH116 - it may be a descriptor
    except OSError:
        return []
    found = []
    for descriptor in _descriptors():
        with suppress(OSError):
            if descriptor not in _ours and os.path.samestat(os.fstat(descriptor), wanted):
                found.append(descriptor)
    return found


def name_in_use(path: Path) -> Path:
    """The hard link by which this process has a file open. A database's log lies beside that."""
    for descriptor in holders(path):
        with suppress(OSError):
            if sys.platform == "darwin":
                name = fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(1024)).partition(b"\0")[0]
                used = Path(os.fsdecode(name))
            else:
                used = Path(f"/proc/self/fd/{descriptor}").readlink()
            if used.samefile(path):
                return used
    return path


@contextmanager
def keeping_read_lock(path: Path) -> Iterator[None]:
    """Let a library open and close a file that this process has locked for reading."""
    with open_file(path) as file:

        def bridge(kind: int) -> None:
            # This kind of lock belongs to the descriptor, so it outlasts the closing of others.
            with suppress(OSError, AttributeError):
                if sys.platform == "linux":
                    fcntl.fcntl(file, fcntl.F_OFD_SETLK, _whole_file(kind))
                else:
                    shared = kind == fcntl.F_RDLCK
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB if shared else fcntl.LOCK_UN)

        bridge(fcntl.F_RDLCK)
        try:
            yield
        finally:
            # The lock ends, as it would have, when its holder closes the file.
            for descriptor in holders(path)[:1]:
                with suppress(OSError):
                    fcntl.lockf(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
            bridge(fcntl.F_UNLCK)


def _whole_file(kind: int) -> bytes:
    """Linux's `struct flock`."""
    return struct.pack("h", kind).ljust(64, b"\0")


def _descriptors() -> list[int]:
    folder = "/dev/fd" if sys.platform == "darwin" else "/proc/self/fd"
    with suppress(OSError):
        return list(map(int, os.listdir(folder)))  # noqa: PTH208 - many times faster
    return list(range(_MOST_PROBED))


def _open(path: Path) -> _Handle:
    descriptor = os.open(path, os.O_RDONLY)
    _ours.add(descriptor)
    is_database = path.name.endswith(("-shm", ".wal"))
    with suppress(OSError):
        is_database |= database_in(os.pread(descriptor, 16, 0)) is not None
    return _Handle(descriptor, os.fstat(descriptor), is_database)


def _reuse(path: Path) -> _Handle | None:
    for handle in _idle.copy():
        if os.path.samestat(handle.status, path.stat()) and _claim(handle):
            os.lseek(handle.descriptor, 0, os.SEEK_SET)
            return handle
    return None


def _may_close(handle: _Handle) -> bool:
    try:
        # Another thread could lock a database between the question and the closing.
        is_racing = handle.is_database and threading.active_count() > 1
        if is_racing and os.fstat(handle.descriptor).st_nlink and len(_idle) <= _MOST_KEPT_UNLOCKED:
            return False
        return not may_be_locked(handle.descriptor)
    except OSError:
        return True


def _claim(handle: _Handle) -> bool:
    try:
        _idle.remove(handle)
    except ValueError:
        return False
    return True


def _close(handle: _Handle) -> None:
    _ours.discard(handle.descriptor)
    with suppress(OSError):
        os.close(handle.descriptor)


def _after_fork() -> None:
    """A child holds no locks, and would share its parent's place in each file."""
    while _idle:
        _close(_idle.pop())


os.register_at_fork(after_in_child=_after_fork)
