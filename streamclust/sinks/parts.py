"""Labels to a folder of Parquet files, which several processes can write at once."""

import ctypes
import fcntl
import os
import re
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import pyarrow as pa

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.atomic import sync_folder
from streamclust.runtime.names import listing
from streamclust.runtime.storage.address import is_remote
from streamclust.sinks.base import Sink
from streamclust.sinks.file import FileSink

PART_ROWS = 1 << 22
#: An empty file that says whose folder it is. Readers of Parquet pass over its name.
_MARK = ".streamclust-labels"
_OWN = re.compile(rf"part-\d+-[0-9a-f]{{8}}\.parquet|{re.escape(_MARK)}|\.DS_Store")
_AT_FDCWD, _EXCHANGE = -100, 2


@dataclass(frozen=True)
class Draft:
    """The hidden folder that the parts go to. It is small enough to send to a worker."""

    folder: Path

    def part(self, index: int) -> Path:
        # No later output has this name, so a slow reader cannot mix the parts of two.
        return self.folder / f"part-{index:06}-{self.folder.name[-8:]}.parquet"

    def write(self, index: int, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
        if not self.folder.is_dir():
            raise StreamclustError(
                f"{self.folder} is not there. A folder of labels must be on storage that every "
                "worker has at the same path."
            )
        FileSink(self.part(index)).publish(pa.RecordBatchReader.from_batches(schema, batches), ())


class PartsSink(Sink):
    """Fills a hidden folder beside the target, and then swaps the two."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self.name = os.fspath(path)
        if is_remote(self.name):
            raise InputError(
                "A folder of labels cannot be replaced in one step in object storage. Name a "
                "single file there, or a folder on a file system."
            )
        self.path = Path(path).expanduser().absolute()

    def check(self) -> None:
        target = self.path.resolve()
        try:
            names = {each.name for each in target.iterdir()} if target.is_dir() else set()
            others = sorted(n for n in names if not (_MARK in names and _OWN.fullmatch(n)))
            if not target.parent.is_dir():
                problem = f"there is no folder {target.parent}. Create it first."
            elif target.exists() and not target.is_dir():
                problem = "it is not a folder."
            elif others:
                problem = (
                    f"the whole folder would be replaced, and it holds {listing(others)}. Name a "
                    "new or empty one."
                )
            elif target.is_mount() or target == Path.cwd():
                problem = "a mount point or the working folder cannot be replaced. Name one in it."
            elif not os.access(target.parent, os.W_OK | os.X_OK):
                problem = f"the folder {target.parent} is not writable. Choose another."
            else:
                return
        except OSError as error:
            problem = f"{error.strerror}."
        raise InputError(f"Labels cannot be written to {self.name}: {problem}")

    def publish(self, labels: pa.RecordBatchReader, key: tuple[str, ...]) -> None:
        batches, parts = iter(labels), 0

        def filling(first: list[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            rows = 0
            for batch in chain(first, batches):
                yield batch
                if (rows := rows + len(batch)) >= PART_ROWS:
                    return

        with self.drafting() as draft:
            while (batch := next(batches, None)) is not None or not parts:
                draft.write(parts, labels.schema, filling([] if batch is None else [batch]))
                parts += 1
            self.adopt(draft, parts)

    @contextmanager
    def drafting(self) -> Iterator[Draft]:
        """Whatever is in its place at the end is removed: a failed draft, or the old labels."""
        self.check()
        target = self.path.resolve()
        stem = f".{target.name[:50]}.partial-"
        draft = Draft(target.with_name(stem + secrets.token_hex(4)))
        try:
            with self._refusals():
                for other in target.parent.iterdir():
                    if re.fullmatch(rf"{re.escape(stem)}[0-9a-f]{{8}}(-old)?", other.name):
                        _remove_if_abandoned(other)
                draft.folder.mkdir()
                mark = (draft.folder / _MARK).open("wb")
            with mark:
                with suppress(OSError):  # some network file systems have no locks
                    fcntl.flock(mark, fcntl.LOCK_EX)
                yield draft
        finally:
            shutil.rmtree(draft.folder, ignore_errors=True)

    def adopt(self, draft: Draft, parts: int) -> None:
        """Make the draft, which must have so many parts, the output."""
        self.check()
        target = self.path.resolve()
        with self._refusals():
            for index in range(parts):
                draft.part(index).stat()
            with suppress(OSError):
                shutil.copymode(target, draft.folder)
            sync_folder(draft.folder)
            if not target.exists():
                draft.folder.rename(target)
            elif not _exchanged(draft.folder, target):
                old = target.rename(f"{draft.folder}-old")
                try:
                    draft.folder.rename(target)
                finally:
                    old.rename(draft.folder if target.exists() else target)
            sync_folder(target.parent)

    @contextmanager
    def _refusals(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StreamclustError(
                f"Could not write {self.name}: {error.strerror or error}. "
                "No partial folder was left; run again once that is put right."
            ) from error


def _remove_if_abandoned(folder: Path) -> None:
    try:
        with (folder / _MARK).open("r+b") as mark:
            fcntl.flock(mark, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return
    except OSError:
        pass
    shutil.rmtree(folder, ignore_errors=True)


def _exchanged(one: Path, other: Path) -> bool:
    """Swap two folders in one step, if the system and the file system can. NFS cannot."""
    system, first, second = ctypes.CDLL(None), os.fsencode(one), os.fsencode(other)
    if hasattr(system, "renameat2"):
        return not system.renameat2(_AT_FDCWD, first, _AT_FDCWD, second, _EXCHANGE)
    return hasattr(system, "renamex_np") and not system.renamex_np(first, second, _EXCHANGE)
