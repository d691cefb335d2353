"""Batches that must wait, kept in flat memory."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO

import pyarrow as pa

from streamclust.errors import StreamclustError

_MOST_IN_MEMORY = 4 << 20


class Spill:
    """A queue that overflows into a nameless file in `scratch`, which no kill leaves behind."""

    def __init__(self, scratch: Path | None, most_in_memory: int = _MOST_IN_MEMORY) -> None:
        self._scratch, self._most = scratch, most_in_memory
        self._batches: list[pa.RecordBatch] = []
        self._bytes = 0
        self._file: IO[bytes] | None = None
        #: The place, size and schema of each batch in the file. They come before those in memory.
        self._stored: list[tuple[int, int, pa.Schema]] = []

    def add(self, batch: pa.RecordBatch) -> None:
        if self._scratch is not None and self._bytes > self._most:
            self._spill(self._scratch)
        self._batches.append(batch)
        self._bytes += batch.get_total_buffer_size()

    def __len__(self) -> int:
        return len(self._stored) + len(self._batches)

    def __getitem__(self, at: int) -> pa.RecordBatch:
        if self._file is None or at >= len(self._stored):
            return self._batches[at - len(self._stored)]
        place, size, schema = self._stored[at]
        self._file.seek(place)
        batch = pa.ipc.open_stream(self._file.read(size)).read_next_batch()
        # Otherwise any one column would keep all the others in memory.
        batch = batch.copy_to(pa.default_cpu_memory_manager())
        # An extension type that is not registered comes back as its storage.
        return batch if batch.schema == schema else batch.cast(schema)

    def drain(self) -> Iterator[pa.RecordBatch]:
        """Yield what was added, in order, and forget it."""
        yield from (self[at] for at in range(len(self)))
        self.close()

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # what a full disk refused is still in its buffer
                self._file.close()
        self._batches, self._bytes, self._file, self._stored = [], 0, None, []

    def _spill(self, scratch: Path) -> None:
        try:
            if self._file is None:
                scratch.mkdir(parents=True, exist_ok=True)
                self._file = tempfile.TemporaryFile(dir=scratch)  # noqa: SIM115 - see close
            place = self._file.seek(0, os.SEEK_END)
            for batch in self._batches:
                size = self._file.write(serialized(batch))
                self._stored.append((place, size, batch.schema))
                place += size
            self._file.flush()
        except OSError as error:
            raise StreamclustError(
                f"Cannot write to {scratch}: {error.strerror or error}. Earlier results are safe; "
                "put that right and run the same command again."
            ) from error
        self._batches, self._bytes = [], 0


def serialized(batch: pa.RecordBatch) -> memoryview:
    """The batch as an Arrow stream, dictionaries included."""
    stream = pa.BufferOutputStream()
    with pa.ipc.new_stream(stream, batch.schema) as writer:
        writer.write_batch(batch)
    return memoryview(stream.getvalue())
