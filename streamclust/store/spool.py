"""Writes encoded rows as segments, and reads their parts back."""

from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust.encoding.encoder import Encoded, narrow
from streamclust.encoding.outofcore import joined
from streamclust.errors import InputError
from streamclust.methods.base import UNPLACED
from streamclust.store.files import DataFiles, FileRef
from streamclust.store.manifest import Segment
from streamclust.threads import in_thread

#: Large enough that a file's sync costs little, small enough to hold several in memory.
SEGMENT_BYTES = 12 << 20
SEGMENT_ROWS = 1 << 20


class SpoolWriter:
    """Gathers encoded batches, and writes each full segment while the next one fills."""

    def __init__(self, files: DataFiles) -> None:
        self._files = files
        self._held: list[Encoded] = []
        self._rows = self._bytes = 0
        self._writing: deque[Future[Segment]] = deque()

    def add(self, part: Encoded) -> None:
        self._held.append(part)
        self._rows += len(part.rows)
        self._bytes += sum(b.nbytes for b in (part.rows, part.keys, part.given) if b is not None)
        if self._rows >= SEGMENT_ROWS or self._bytes >= SEGMENT_BYTES:
            self._cut()

    def drain(self) -> list[Segment]:
        """Write what is held, and return the segments since the last call, all synced."""
        self._cut()
        return [self._writing.popleft().result() for _ in range(len(self._writing))]

    def wait(self) -> None:
        """Let the write in hand end, whatever comes of it."""
        if self._writing:
            self._writing[-1].exception()

    def _cut(self) -> None:
        held, rows = self._held, self._rows
        self._held, self._rows, self._bytes = [], 0, 0
        if self._writing:
            self._writing[-1].result()
            # Left alone, Arrow's allocator comes to hold three times what the read has in use.
            pa.default_memory_pool().release_unused()
        if rows:
            self._writing.append(in_thread(lambda: self._write(held, rows)))

    def _write(self, parts: list[Encoded], rows: int) -> Segment:
        def stored(kind: str, batches: Sequence[pa.RecordBatch | None]) -> FileRef | None:
            present = [batch for batch in batches if batch is not None]
            if not present:
                return None
            # Codes widen as the vocabulary grows, so the last batch has the type that fits all.
            schema = present[-1].schema
            # As one batch, every scan can use it where it lies.
            return self._files.write_table(kind, joined(alike(present, schema)))

        items = stored("items", [part.rows for part in parts])
        assert items is not None
        keys = stored("keys", [part.keys for part in parts])
        return Segment(rows, items, keys, stored("given", [part.given for part in parts]))


def alike(batches: Sequence[pa.RecordBatch], schema: pa.Schema) -> list[pa.RecordBatch]:
    try:
        return [batch if batch.schema == schema else batch.cast(schema) for batch in batches]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"The key changes its type from one part of the source to another ({error}). "
            "Write it with one type."
        ) from error


def read_batch(files: DataFiles, ref: FileRef) -> pa.RecordBatch:
    return files.read_table(ref).combine_chunks().to_batches()[0]


def read_encoded(files: DataFiles, segments: Sequence[Segment]) -> Iterator[Encoded]:
    for segment in segments:
        rest = [read_batch(files, ref) if ref else None for ref in (segment.keys, segment.given)]
        yield Encoded(read_batch(files, segment.items), *rest)


def read_keys(
    files: DataFiles, segments: Sequence[Segment], start: int = 0
) -> Iterator[pa.RecordBatch]:
    """One batch a segment from `start` on, all of one type: the key, or else the row number."""
    first, schema = sum(segment.rows for segment in segments[:start]), key_schema(files, segments)
    for segment in segments[start:]:
        if segment.keys is None:
            yield pa.record_batch({"row": np.arange(first, first + segment.rows, dtype=np.int64)})
        else:
            yield alike([read_batch(files, segment.keys)], schema)[0]
        first += segment.rows


def key_schema(files: DataFiles, segments: Sequence[Segment]) -> pa.Schema:
    last = segments[-1].keys
    return pa.schema({"row": pa.int64()}) if last is None else files.read_table(last).schema


def read_labels(files: DataFiles, segment: Segment) -> NDArray[np.int32]:
    """A copy that may be changed."""
    if segment.labels is None:
        return np.full(segment.rows, UNPLACED, np.int32)
    return np.array(files.read_table(segment.labels)["slot"].to_numpy(), dtype=np.int32)


def write_labels(files: DataFiles, labels: NDArray[np.int32]) -> FileRef:
    slots = narrow(labels, int(labels.max(initial=-UNPLACED)))
    return files.write_table("labels", pa.table({"slot": slots}))
