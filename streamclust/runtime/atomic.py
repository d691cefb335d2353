"""Replacing a file all at once or not at all, even across a power cut."""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.locks import is_database_in_use

_LONGEST_NAME = 255


def sync_folder(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def refuse_open_database(target: Path) -> None:
    """Its connection would go on committing to a file that is gone."""
    if is_database_in_use(target):
        raise InputError(
            f"{target} is a database that this program has open. It was left as it is; name "
            "another file."
        )


@contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """A hidden file beside `target`, which takes its place once it is whole and synced."""
    refuse_open_database(target)
    stem = os.fsencode(target.name)[: _LONGEST_NAME - len("..partial")]
    partial = target.with_name(f".{os.fsdecode(stem)}.partial")
    descriptor = os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    with os.fdopen(descriptor, "wb") as file:
        if not _claim(descriptor, partial):
            raise StreamclustError(f"Another process is writing {target}. Wait for it to finish.")
        try:
            file.truncate()
            with suppress(OSError):
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(descriptor)
            os.replace(partial, target)  # noqa: PTH105 - the call that crash tests watch
        except BaseException:
            partial.unlink(missing_ok=True)
            raise
    sync_folder(target.parent)


def _claim(descriptor: int, path: Path) -> bool:
    """Lock the open file, and see that its last holder has not renamed it meanwhile."""
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return True  # Some network file systems have no locks.
    return path.exists() and os.path.samestat(os.fstat(descriptor), path.stat())
