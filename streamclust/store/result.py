"""Reads a result's labels and model from the job folder, without its lock."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
import pyarrow as pa

from streamclust.encoding.projection import raw_rows, unbinned
from streamclust.errors import InputError, JobDamagedError, StreamclustError
from streamclust.methods.base import Labels
from streamclust.runtime.resources import UNBOUNDED
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Result, Segment, read_manifest
from streamclust.store.model_state import ModelState, numbered
from streamclust.store.moments import Moments
from streamclust.store.spool import SpoolReader

T = TypeVar("T")

_ATTEMPTS = 20
#: Labels of up to so many bytes are read at once, so that no writer can overtake their reader.
_READ_AT_ONCE = 8 << 20


class SupersededError(StreamclustError):
    """A file is gone because a writer has moved on, and not through damage."""


@dataclass
class ResultReader:
    folder: JobFolder
    result: Result

    @classmethod
    def of(cls, folder: JobFolder) -> "ResultReader":
        """The last finished run; before there is one, the first run as far as it has come."""
        return reading(folder, lambda reader: reader)

    @cached_property
    def rows(self) -> SpoolReader:
        return SpoolReader.of(self.folder.data, self.result.read)

    @cached_property
    def model(self) -> ModelState:
        result = self.result
        assert result.clusters.model is not None
        model = ModelState.from_arrays(
            self.folder.data.read_arrays(result.clusters.model), UNBOUNDED
        )
        if model.numbers is None:
            model.give_numbers(result.numbers, result.next_number)
        return model

    @cached_property
    def _numbers(self) -> Labels:
        """Of each slot. A finished result's are known without rebuilding its model."""
        assert self.result.clusters.model is not None
        if self.result.stage == "done" and "model" not in vars(self):
            return self.folder.data.read_arrays(self.result.clusters.model)["numbers"]
        assert self.model.numbers is not None
        return self.model.numbers

    def clusters(self, segment: Segment) -> Labels:
        """The public number of each row's cluster."""
        return numbered(self._numbers, self.rows.labels(segment))

    def labels(self) -> pa.RecordBatchReader:
        with self.watching():
            schema = self.rows.key_schema().append(pa.field("cluster", pa.int32()))

        def batches() -> Iterator[pa.RecordBatch]:
            with self.watching():
                for segment, keys in zip(self.rows.segments, self.rows.key_batches(), strict=True):
                    columns = [*keys.columns, pa.array(self.clusters(segment))]
                    yield pa.record_batch(columns, schema=schema)

        refs = (ref for each in self.rows.segments for ref in (each.keys, each.labels) if ref)
        small = sum(ref.size for ref in refs) <= _READ_AT_ONCE
        return pa.RecordBatchReader.from_batches(schema, [*batches()] if small else batches())

    def moments(self) -> Moments | None:
        """Of the columns that were clustered as numbers, from one pass over the rows."""
        if not (columns := len(self.model.codebook.numeric)):
            return None
        assert self.model.numbers is not None
        moments = Moments(*np.zeros((3, self.model.numbers.max() + 1, columns)))
        with self.watching():
            for segment in self.rows.segments:
                rows = raw_rows(self.rows.files.read_batch(segment.items))
                values = unbinned(rows, self.model.codebook)
                assert values is not None
                moments = moments.plus(values, self.clusters(segment))
        return moments

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Tell a result that a writer has replaced from a damaged one."""
        try:
            yield
        except JobDamagedError:
            if _readable(self.folder) == self.result:
                raise
            raise SupersededError(
                f"The job in {self.folder.path} replaced this result while it was being read. "
                "The job was not disturbed; ask for its labels or its model again."
            ) from None


def reading(folder: JobFolder, read: Callable[[ResultReader], T]) -> T:
    """What `read` makes of one result: if a writer replaces that meanwhile, it starts again."""

    def attempt() -> T:
        reader = ResultReader(folder, _readable(folder))
        with reader.watching():
            _ = reader.model  # loaded now, while a writer's moving on means only a retry
            return read(reader)

    for _ in range(_ATTEMPTS - 1):
        with suppress(SupersededError):
            return attempt()
    return attempt()


def _readable(folder: JobFolder) -> Result:
    manifest = read_manifest(folder)
    if manifest.result is not None:
        return manifest.result
    if manifest.run is None or not manifest.run.clusters.scans:
        raise InputError(
            f"The job in {folder.path} has no clusters yet: its first scan is not finished. Run "
            "it further."
        )
    return manifest.run.so_far()
