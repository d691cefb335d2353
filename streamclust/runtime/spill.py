"""Batches that must wait, kept in flat memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import pyarrow as pa

_MOST_IN_MEMORY = 4 << 20


class Spill:
    """A queue that overflows into a nameless file in `scratch`, which no kill leaves behind."""

    def __init__(self, scratch: Path | None) -> None:
        self._scratch = scratch
        self._batches: list[pa.RecordBatch] = []
        self._bytes = 0
        self._file: IO[bytes] | None = None
        self._sizes: list[int] = []

    def add(self, batch: pa.RecordBatch) -> None:
        if self._scratch is not None and self._bytes > _MOST_IN_MEMORY:
            self._spill(self._scratch)
        self._batches.append(batch)
        self._bytes += batch.nbytes

    def drain(self) -> Iterator[pa.RecordBatch]:
        """Yield what was added, in order, and forget it."""
        if self._file is not None:
            self._file.seek(0)
            for size in self._sizes:
                yield from pa.ipc.open_stream(self._file.read(size))
        batches = self._batches
        self.close()
        yield from batches

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._batches, self._bytes, self._file, self._sizes = [], 0, None, []

    def _spill(self, scratch: Path) -> None:
        if self._file is None:
            scratch.mkdir(parents=True, exist_ok=True)
            self._file = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115 - see close
        self._sizes += [self._file.write(serialized(batch)) for batch in self._batches]
        self._batches, self._bytes = [], 0


def serialized(batch: pa.RecordBatch) -> memoryview:
    """The batch as an Arrow stream, dictionaries included."""
    stream = pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, batch.schema) as writer:
        writer.write_batch(batch)
    return memoryview(stream.getvalue())
