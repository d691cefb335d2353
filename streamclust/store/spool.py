"""Writes encoded rows as segments, and reads their parts back."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.encoder import Encoded, Encoder, narrow
from streamclust.encoding.items import Items
from streamclust.encoding.numbers import Numbers
from streamclust.encoding.projection import Codebook, Projection
from streamclust.encoding.reservoir import Reservoir
from streamclust.encoding.roles import Roles
from streamclust.errors import InputError
from streamclust.methods.base import UNPLACED, Labels
from streamclust.runtime.arrays import joined
from streamclust.runtime.resources import peak
from streamclust.store.files import DataFiles, FileRef
from streamclust.store.manifest import ScanPoint, Segment, SourceRows, Spool
from streamclust.store.records import load

#: Large enough that a file's sync costs little, small enough to hold several in memory.
SEGMENT_BYTES = 12 << 20
SEGMENT_ROWS = 1 << 20
#: Widened to 32 bits, so many codes still lie in the processor's cache when the kernel comes.
_ITEMS_A_BLOCK = 1 << 20


class SpoolWriter:
    """Gathers encoded batches, and writes each full segment while the next one fills.

    Left alone, Arrow's allocator comes to hold three times what a read has in use. Having that
    back costs a tenth of the read's time, so it waits until the process has outgrown `room` bytes.
    """

    def __init__(self, files: DataFiles, room: int = 0) -> None:
        self._files, self._room = files, room
        self._thread = ThreadPoolExecutor(1, "streamclust")
        self._waiting: list[Encoded] = []
        self._rows = self._bytes = 0
        self._writing: deque[Future[Segment]] = deque()

    def add(self, part: Encoded) -> None:
        self._waiting.append(part)
        self._rows += len(part.rows)
        self._bytes += sum(b.nbytes for b in (part.rows, part.keys, part.given) if b is not None)
        if self._rows >= SEGMENT_ROWS or self._bytes >= SEGMENT_BYTES:
            self._cut()

    def drain(self) -> list[Segment]:
        """Write what is waiting, and return the segments since the last call, all synced."""
        self._cut()
        return [self._writing.popleft().result() for _ in range(len(self._writing))]

    def add_to(self, spool: Spool, encoder: Encoder) -> None:
        """Make the rows so far, and the names of their codes, part of `spool`."""
        if written := self.drain():
            spool.vocabulary = self._files.write_table("vocabulary", encoder.items().to_table())
            spool.segments += written

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Let the last write end, whatever comes of it."""
        self._thread.shutdown()
        pa.default_memory_pool().release_unused()

    def _cut(self) -> None:
        parts, rows = self._waiting, self._rows
        self._waiting, self._rows, self._bytes = [], 0, 0
        if self._writing:
            self._writing[-1].result()
            if peak() > self._room:
                pa.default_memory_pool().release_unused()
        if rows:
            self._writing.append(self._thread.submit(self._write, parts, rows))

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


@dataclass(frozen=True)
class Block:
    """Rows that are ready for a kernel."""

    segment: int
    #: Where in the segment the rows begin.
    start: int
    rows: Rows
    #: Those of the whole segment, shared by all its blocks.
    labels: Labels


@dataclass(frozen=True)
class SpoolReader:
    """The rows of a spool. It is small enough to send to a worker."""

    files: DataFiles
    spool: Spool
    #: The columns that its items lie in.
    columns: Sequence[str] = ()

    @classmethod
    def of(cls, files: DataFiles, read: SourceRows) -> "SpoolReader":
        return cls(files, read.spool, load(Roles, read.roles or {}).places)

    @property
    def segments(self) -> list[Segment]:
        return self.spool.segments

    def items(self) -> Items:
        """The names of its codes."""
        assert self.spool.vocabulary is not None
        return Items.from_table(self.files.read_table(self.spool.vocabulary), self.columns)

    def lines(self) -> Iterator[Encoded]:
        for each in self.segments:
            keys, given = (
                self.files.read_batch(ref) if ref else None for ref in (each.keys, each.given)
            )
            items, *numbers = self.files.read_batch(each.items).columns
            yield Encoded(items, keys, given, Numbers(np.array(numbers), {}) if numbers else None)

    def key_schema(self) -> pa.Schema:
        last = self.segments[-1].keys
        return (
            pa.schema({"row": pa.int64()}) if last is None else self.files.read_batch(last).schema
        )

    def key_batches(self, start: int = 0) -> Iterator[pa.RecordBatch]:
        """One batch a segment from `start` on, all of one type: the key, or else the row number."""
        first, schema = sum(each.rows for each in self.segments[:start]), self.key_schema()
        for each in self.segments[start:]:
            if each.keys is None:
                yield pa.record_batch({"row": np.arange(first, first + each.rows, dtype=np.int64)})
            else:
                yield alike([self.files.read_batch(each.keys)], schema)[0]
            first += each.rows

    def labels(self, segment: Segment) -> Labels:
        """A copy that may be changed."""
        if segment.labels is None:
            return np.full(segment.rows, UNPLACED, np.int32)
        return np.array(self.files.read_table(segment.labels)["slot"].to_numpy(), dtype=np.int32)

    def stored(self, segment: Segment) -> list[pa.RecordBatch]:
        """Its rows, as a `Projection` takes them."""
        return [self.files.read_batch(ref) for ref in (segment.items, segment.given) if ref]

    def sample(
        self, codebook: Codebook, reservoir: Reservoir, first: int = 0
    ) -> Iterator[Callable[[], Reservoir]]:
        """For each segment, what draws its share of a sample. `first` is its first row's number."""
        projection = Projection(self.items(), codebook)

        def draw(segment: Segment, first: int) -> Reservoir:
            own = reservoir.another()
            chosen, ranks = own.candidates(first, segment.rows)
            own.keep(projection.rows(*(s.take(chosen) for s in self.stored(segment))), ranks)
            return own

        firsts = accumulate((segment.rows for segment in self.segments), initial=first)
        return (partial(draw, *each) for each in zip(self.segments, firsts, strict=False))

    def blocks(self, codebook: Codebook, point: ScanPoint | None = None) -> Iterator[Block]:
        return (make() for make in self.block_makers(codebook, point))

    def block_makers(
        self, codebook: Codebook, point: ScanPoint | None = None
    ) -> Iterator[Callable[[], Block]]:
        """The segments are read in turn, and any thread may then make their blocks."""
        first, row = (point.segment, point.row) if point else (0, 0)
        projection = Projection(self.items(), codebook)

        def block(index: int, start: int, labels: Labels, *stored: pa.RecordBatch) -> Block:
            return Block(index, start, projection.rows(*stored), labels)

        def each_block() -> Iterator[Callable[[], Block]]:
            for index, segment in enumerate(self.segments[first:], first):
                stored, labels = self.stored(segment), self.labels(segment)
                step = max(1, _ITEMS_A_BLOCK * segment.rows // cells_in(stored[0]))
                for start in range(row if index == first else 0, segment.rows, step):
                    yield partial(
                        block, index, start, labels, *(s[start : start + step] for s in stored)
                    )

        return each_block()


def cells_in(rows: pa.RecordBatch) -> int:
    """The codes and numbers of a segment's rows, and one more for each row."""
    return len(rows["items"].values) + len(rows) * rows.num_columns  # type: ignore[attr-defined]


def write_labels(files: DataFiles, labels: NDArray[np.int32]) -> FileRef:
    slots = narrow(labels, int(labels.max(initial=-UNPLACED)))
    return files.write_table("labels", pa.table({"slot": slots}))
