"""Where the tasks of a shuffle leave batches for each other, in a folder that they all can see."""

import os
import secrets
import shutil
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import pyarrow as pa
import xxhash

from streamclust.errors import StreamclustError
from streamclust.runtime.spill import serialized

#: A file begins with the place, the size and the checksum of each of its pieces.
_ENTRY = struct.Struct("<QQQ")
#: Each task that writes has a piece for each that reads, so past this many they grow instead.
_MOST_GROUPS = 1 << 10


@dataclass(frozen=True)
class Shelf:
    """Nothing on it is synced, since no checkpoint needs it. A task may be run twice."""

    folder: Path

    def put(self, name: str, batch: pa.RecordBatch, starts: Sequence[int] | None = None) -> None:
        """Keep the rows from each of `starts` to the next as a piece; or all of them as one."""
        bounds = list(pairwise([0, len(batch)] if starts is None else starts))
        draft, entries = self.folder / f"{name}.{secrets.token_hex(4)}", []
        with _using(self.folder):
            with draft.open("wb") as file:
                place = file.seek(_ENTRY.size * len(bounds))
                for start, stop in bounds:
                    piece = serialized(batch[start:stop]) if start < stop else b""
                    entries.append(_ENTRY.pack(place, len(piece), xxhash.xxh3_64_intdigest(piece)))
                    place += file.write(piece)
                file.seek(0)
                file.writelines(entries)
            draft.rename(self.folder / name)

    def get(self, name: str, piece: int = 0) -> pa.RecordBatch | None:
        """None for a piece that has no rows."""
        with _using(self.folder), (self.folder / name).open("rb", buffering=0) as file:
            entry = os.pread(file.fileno(), _ENTRY.size, _ENTRY.size * piece)
            place, size, checksum = _ENTRY.unpack(entry.ljust(_ENTRY.size, b"\0"))
            content = pa.allocate_buffer(min(size, os.fstat(file.fileno()).st_size))
            file.seek(place)
            if file.readinto(content) < size or checksum != xxhash.xxh3_64_intdigest(content):
                raise OSError(0, f"{name} is not what was written")
        return pa.ipc.open_stream(content).read_next_batch() if size else None

    def gather(self, name: str, writers: int, piece: int) -> Iterator[pa.RecordBatch]:
        """One piece of each of the files `name`-0, `name`-1 and so on, but for the empty ones."""
        found = (self.get(f"{name}-{writer}", piece) for writer in range(writers))
        return (batch for batch in found if batch is not None)


@contextmanager
def shelf_in(scratch: Path | None) -> Iterator[Shelf]:
    assert scratch is not None
    folder = scratch / f"shuffle-{secrets.token_hex(8)}"
    with _using(scratch):
        folder.mkdir(parents=True)
    try:
        yield Shelf(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def groups_for(size: float, best: float, most: float) -> int:
    """How many groups to shuffle rows into: of the `best` size, or if need be up to the `most`."""
    return 1 + int(max(min(size / best, _MOST_GROUPS), size / most))


@contextmanager
def _using(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StreamclustError(
            f"Sorting the keys in {folder} failed: {error.strerror or error}. The last checkpoint "
            "is safe; put that right and run again."
        ) from error
