"""Immutable, checksummed data files, and the formats that they hold."""

import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import xxhash

from streamclust.errors import JobDamagedError, StreamclustError

if TYPE_CHECKING:
    import pyarrow as pa
    from numpy.typing import NDArray

DATA_FILE = re.compile(r"[a-z]+-[0-9a-f]{16}\.(arrow|npz)")


@dataclass(frozen=True)
class FileRef:
    """How a manifest names a data file."""

    file: str
    size: int
    xxh3: str


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turn the system's refusal into a message."""
    try:
        yield
    except OSError as error:
        raise StreamclustError(
            f"Cannot write to {path}: {error.strerror or error}. The last checkpoint is safe; "
            "put that right and run the same command again."
        ) from error


@contextmanager
def synced(path: Path) -> Iterator[IO[bytes]]:
    """A new file, whose content is on the disk when the block ends."""
    with writing_to(path.parent), path.open("w+b") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def write_synced(path: Path, pieces: Iterable["bytes | pa.Buffer"]) -> None:
    with synced(path) as file:
        file.writelines(pieces)


def _size_and_checksum(file: IO[bytes]) -> tuple[int, str]:
    checksum = xxhash.xxh3_64()
    file.seek(0)
    while piece := file.read(1 << 20):
        checksum.update(piece)
    return file.tell(), checksum.hexdigest()


def _new_name(kind: str, suffix: str) -> str:
    """A name is never used twice, so no write can touch a file that a manifest names."""
    return f"{kind}-{secrets.token_hex(8)}.{suffix}"


class _Pieces:
    """A file that keeps what Arrow writes to it, so that large buffers are not copied."""

    closed = False

    def __init__(self) -> None:
        self.pieces: list[bytes | pa.Buffer] = []
        self.write = self.pieces.append


@dataclass(frozen=True)
class DataFiles:
    """The data folder of a job. Safe to use from any thread or process."""

    path: Path

    def read(self, ref: FileRef) -> "pa.Buffer":
        """The file's bytes, only once they have passed their checksum."""
        import pyarrow as pa

        with self._open(ref) as file:
            content = pa.allocate_buffer(ref.size)
            size = file.readinto(content) + len(file.read(1))
        self._verify(ref, size, xxhash.xxh3_64_hexdigest(memoryview(content)))
        return content

    def write_table(self, kind: str, table: "pa.Table | pa.RecordBatch") -> FileRef:
        import pyarrow as pa

        sink: Any = _Pieces()
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write(table)
        name, checksum = _new_name(kind, "arrow"), xxhash.xxh3_64()
        for piece in sink.pieces:
            checksum.update(memoryview(piece))
        write_synced(self.path / name, sink.pieces)
        return FileRef(name, sum(map(len, sink.pieces)), checksum.hexdigest())

    def read_table(self, ref: FileRef) -> "pa.Table":
        import pyarrow as pa

        return pa.ipc.open_file(self.read(ref)).read_all()

    def read_batch(self, ref: FileRef) -> "pa.RecordBatch":
        return self.read_table(ref).combine_chunks().to_batches()[0]

    def write_arrays(self, kind: str, arrays: Mapping[str, "NDArray[Any]"]) -> FileRef:
        import numpy as np

        # A model can be as large as the memory allows, so its file is never held whole.
        name = _new_name(kind, "npz")
        with synced(self.path / name) as file:
            # Before NumPy 2.2, `allow_pickle` would be saved as one more array.
            np.savez(file, **arrays)  # type: ignore[arg-type]
            return FileRef(name, *_size_and_checksum(file))

    def read_arrays(self, ref: FileRef) -> dict[str, "NDArray[Any]"]:
        import numpy as np

        with self._open(ref) as file:
            self._verify(ref, *_size_and_checksum(file))
            file.seek(0)
            with np.load(file, allow_pickle=False) as archive:
                return dict(archive)

    @contextmanager
    def _open(self, ref: FileRef) -> Iterator[BufferedReader]:
        if not DATA_FILE.fullmatch(ref.file):
            raise self._damaged(ref, "is not the name of a data file")
        try:
            with (self.path / ref.file).open("rb") as file:
                yield file
        except FileNotFoundError:
            raise self._damaged(ref, "is missing") from None
        except OSError as error:
            raise StreamclustError(f"Cannot read {self.path / ref.file}: {error}.") from error

    def _verify(self, ref: FileRef, size: int, checksum: str) -> None:
        if size != ref.size:
            raise self._damaged(ref, "is not the size that it was written with")
        if checksum != ref.xxh3:
            raise self._damaged(ref, "does not match its checksum")

    def _damaged(self, ref: FileRef, how: str) -> JobDamagedError:
        return JobDamagedError(
            f"The job is damaged: {self.path / ref.file} {how}. Nothing was computed from it; "
            "restore the folder from a backup, or start over with --restart."
        )
