"""The first rows of a read, which wait in flat memory while their columns are judged."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from streamclust.runtime.arrays import BATCH_BYTES, record_batch
from streamclust.runtime.spill import Spill
from streamclust.sources.cursor import Batch

_STRIP_COLUMNS = 32


class Head:
    """Holds each batch as strips of a few columns, so that a wide table is gone through by parts.

    A source may be one that can be read only once, so nothing is left to be read again.
    """

    def __init__(self, wanted: int, scratch: Path | None) -> None:
        self.wanted, self.rows = wanted, 0
        self._names: list[list[str]] = []
        self._spill = Spill(scratch, 2 * BATCH_BYTES)
        #: The batches without their columns.
        self._shells: list[Batch] = []

    def add(self, batch: Batch) -> None:
        if not self._shells:
            names = list(dict.fromkeys(batch.data.schema.names))
            starts = range(0, len(names), _STRIP_COLUMNS)
            self._names = [names[start : start + _STRIP_COLUMNS] for start in starts]
        for strip in self._names:
            self._spill.add(batch.data.select(strip))
        self._shells.append(replace(batch, data=batch.data.select([])))
        self.rows += len(batch.data)

    def strips(self) -> Iterator[tuple[list[str], Iterator[pa.RecordBatch]]]:
        """The names of a few columns at a time, and their first `wanted` rows."""

        def pieces(first: int) -> Iterator[pa.RecordBatch]:
            left = self.wanted
            for at in range(first, len(self._spill), len(self._names)):
                yield (piece := self._spill[at][:left])
                left -= len(piece)

        return ((names, pieces(first)) for first, names in enumerate(self._names))

    def drain(self) -> Iterator[Batch]:
        """Yield the batches as they were read, and forget them."""
        strips = self._spill.drain()
        names = [name for strip in self._names for name in strip]
        for shell in self._shells:
            arrays = [array for _ in self._names for array in next(strips).columns]
            yield replace(shell, data=record_batch(arrays, names, len(shell.data)))
        self.close()

    def close(self) -> None:
        self._spill.close()
