"""Immutable, checksummed data files, and the formats that they hold."""

import io
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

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


def write_synced(path: Path, pieces: Iterable["bytes | pa.Buffer"]) -> None:
    with writing_to(path.parent), path.open("wb") as file:
        file.writelines(pieces)
        file.flush()
        os.fsync(file.fileno())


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

    def _write(self, kind: str, suffix: str, pieces: Sequence["bytes | pa.Buffer"]) -> FileRef:
        # A name is never used twice, so no write can touch a file that a manifest names.
        name = f"{kind}-{secrets.token_hex(8)}.{suffix}"
        checksum = xxhash.xxh3_64()
        for piece in pieces:
            checksum.update(memoryview(piece))
        write_synced(self.path / name, pieces)
        return FileRef(name, sum(map(len, pieces)), checksum.hexdigest())

    def read(self, ref: FileRef) -> "pa.Buffer":
        """The file's bytes, only once they have passed their checksum."""
        import pyarrow as pa

        if not DATA_FILE.fullmatch(ref.file):
            raise self._damaged(ref, "is not the name of a data file")
        content = pa.allocate_buffer(ref.size)
        try:
            with (self.path / ref.file).open("rb") as file:
                whole = file.readinto(content) == ref.size and not file.read(1)
        except FileNotFoundError:
            raise self._damaged(ref, "is missing") from None
        except OSError as error:
            raise StreamclustError(f"Cannot read {self.path / ref.file}: {error}.") from error
        if not whole:
            raise self._damaged(ref, "is not the size that it was written with")
        if xxhash.xxh3_64_hexdigest(memoryview(content)) != ref.xxh3:
            raise self._damaged(ref, "does not match its checksum")
        return content

    def write_table(self, kind: str, table: "pa.Table | pa.RecordBatch") -> FileRef:
        import pyarrow as pa

        sink: Any = _Pieces()
        with pa.ipc.new_file(sink, table.schema) as writer:
            writer.write(table)
        return self._write(kind, "arrow", sink.pieces)

    def read_table(self, ref: FileRef) -> "pa.Table":
        import pyarrow as pa

        return pa.ipc.open_file(self.read(ref)).read_all()

    def read_batch(self, ref: FileRef) -> "pa.RecordBatch":
        return self.read_table(ref).combine_chunks().to_batches()[0]

    def write_arrays(self, kind: str, arrays: Mapping[str, "NDArray[Any]"]) -> FileRef:
        import numpy as np

        content = io.BytesIO()
        np.savez(content, allow_pickle=False, **arrays)
        return self._write(kind, "npz", [content.getvalue()])

    def read_arrays(self, ref: FileRef) -> dict[str, "NDArray[Any]"]:
        import numpy as np

        with np.load(io.BytesIO(self.read(ref)), allow_pickle=False) as archive:
            return dict(archive)

    def _damaged(self, ref: FileRef, how: str) -> JobDamagedError:
        return JobDamagedError(
            f"The job is damaged: {self.path / ref.file} {how}. Nothing was computed from it; "
            "restore the folder from a backup, or start over with --restart."
        )
