"""Reads a result's labels and model from the job folder, without its lock."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import pyarrow as pa

from streamclust._ext.rows import Rows, side_by_side
from streamclust.encoding.items import Items
from streamclust.encoding.projection import Projection
from streamclust.errors import InputError, JobDamagedError, StreamclustError
from streamclust.methods.base import Labels
from streamclust.runtime.resources import UNBOUNDED, Resources, processors
from streamclust.runtime.threads import in_order
from streamclust.store.files import DataFiles
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Result, Run, Segment, read_manifest
from streamclust.store.model_state import ModelState, numbered
from streamclust.store.moments import Moments
from streamclust.store.spool import SpoolReader, cells_in

T = TypeVar("T")

_ATTEMPTS = 20
#: Labels of up to so many bytes are read at once, so that no writer can overtake their reader.
_READ_AT_ONCE = 8 << 20
_CELLS_A_BLOCK = 1 << 18


class SupersededError(StreamclustError):
    """A file is gone because a writer has moved on, and not through damage."""


def model_of(
    files: DataFiles, run: Run | Result, resources: Resources, more: Items | None = None
) -> ModelState:
    """A result's has the user's names and merges. `more` is as for `ModelState.from_arrays`."""
    assert run.clusters.model is not None
    model = ModelState.from_arrays(files.read_arrays(run.clusters.model), resources, more)
    if isinstance(run, Result) and model.numbers is not None:
        model.numbers, model.names = _merged(model.numbers, run), run.names
    return model


def numbers_of(files: DataFiles, result: Result) -> Labels:
    """The number of each slot's cluster, without the cost of rebuilding the model."""
    assert result.clusters.model is not None
    return _merged(files.read_arrays(result.clusters.model)["numbers"], result)


def _merged(numbers: Labels, result: Result) -> Labels:
    return np.array([*map(result.edited.number, numbers.tolist())], np.int32)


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
        model = model_of(self.folder.data, self.result, UNBOUNDED)
        if model.numbers is None:
            model.give_numbers(self.result.numbers, self.result.next_number)
        return model

    @cached_property
    def _numbers(self) -> Labels:
        """Of each slot. A finished result's are known without rebuilding its model."""
        if self.result.stage == "done" and "model" not in vars(self):
            return numbers_of(self.folder.data, self.result)
        assert self.model.numbers is not None
        return self.model.numbers

    def clusters(self, segment: Segment) -> Labels:
        """The public number of each row's cluster."""
        return numbered(self._numbers, self.rows.labels(segment))

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.rows.items(), self.model.codebook)

    def blocks(self, segment: Segment) -> Iterator[Rows]:
        """A segment's rows as the model sees them."""
        table = self.rows.files.read_batch(segment.items)
        step = max(1, _CELLS_A_BLOCK * len(table) // cells_in(table))
        for start in range(0, len(table), step):
            yield self._projection.rows(table.slice(start, step))

    def label_schema(self) -> pa.Schema:
        with self.watching():
            return self.rows.key_schema().append(pa.field("cluster", pa.int32()))

    def label_batches(self) -> Iterator[pa.RecordBatch]:
        """One for each segment."""
        schema = self.label_schema()
        for segment, keys in zip(self.rows.segments, self.rows.key_batches(), strict=True):
            yield pa.record_batch([*keys.columns, pa.array(self.clusters(segment))], schema=schema)

    def labels(self) -> pa.RecordBatchReader:
        return self.streamed(self.label_schema(), self.label_batches())

    def streamed(
        self, schema: pa.Schema, labels: Iterator[pa.RecordBatch], more: int = 0
    ) -> pa.RecordBatchReader:
        """`more` is the bytes that a row may have beside its key and its cluster."""

        def batches() -> Iterator[pa.RecordBatch]:
            with self.watching():
                yield from labels

        refs = (ref for each in self.rows.segments for ref in (each.keys, each.labels) if ref)
        small = sum(ref.size for ref in refs) + more * self.rows.spool.rows <= _READ_AT_ONCE
        return pa.RecordBatchReader.from_batches(schema, [*batches()] if small else batches())

    def moments(self) -> Moments | None:
        """Of the columns that were clustered as numbers, from one pass over the rows."""
        if not (columns := len(self.model.codebook.numeric)):
            return None
        assert self.model.numbers is not None

        def of(segment: Segment) -> Moments:
            stored = self.rows.files.read_batch(segment.items).columns[-columns:]
            values = side_by_side([column.to_numpy() for column in stored])
            return Moments.of(self.model.learner.measured(values), self.clusters(segment))

        none = Moments(*np.zeros((3, self.model.numbers.max() + 1, columns)))
        with self.watching():
            tasks = (partial(of, segment) for segment in self.rows.segments)
            return sum(in_order(tasks, min(2, processors())), none)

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
