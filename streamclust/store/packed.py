"""A job that has no folder: its files in memory or in one nameless file, which nothing outlives."""

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from zipfile import ZipFile

_MOST_IN_MEMORY = 16 << 20


class PackedJob:
    def __init__(self, folder: Path) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY)  # noqa: SIM115 - see below
        weakref.finalize(self, self._file.close)
        with ZipFile(self._file, "w", strict_timestamps=False) as archive:
            for path in folder.rglob("*"):
                archive.write(path, path.relative_to(folder))

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        """A copy of the folder, which goes when the block ends."""
        with tempfile.TemporaryDirectory(prefix="streamclust-") as scratch:
            with ZipFile(self._file) as archive:
                archive.extractall(folder := Path(scratch, "job"))
            yield folder
