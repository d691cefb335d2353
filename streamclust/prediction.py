"""Streams any source through a fitted model."""

import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.control import Control
from streamclust.encoding.encoder import Encoded, Encoder
from streamclust.encoding.items import Items
from streamclust.encoding.lines import group_lines
from streamclust.encoding.projection import Projection
from streamclust.encoding.shape import Shape, shape_like
from streamclust.errors import InputError
from streamclust.methods.base import Labels
from streamclust.remote.workers import in_parts, workers_at
from streamclust.resources import Resources
from streamclust.sources.cursor import Cursor
from streamclust.sources.parquet import ParquetPart
from streamclust.sources.source import Source
from streamclust.store.files import DataFiles
from streamclust.store.snapshot import Snapshot
from streamclust.store.spool import SpoolWriter, alike, read_encoded

Labeller = Callable[[Rows], tuple[Labels, NDArray[np.float64]]]


def predict(
    model: Snapshot, label: Labeller, source: Source, resources: Resources, control: Control
) -> pa.RecordBatchReader:
    """The first batch is made at once, so that a wrong source fails here and not in the reader."""
    batches = _batches(model, label, _as_fitted(source, model), resources, control)
    first = next(batches)
    rest = (alike([batch], first.schema)[0] for batch in batches)
    return pa.RecordBatchReader.from_batches(first.schema, chain([first], rest))


@contextmanager
def spilled(labels: pa.RecordBatchReader) -> Iterator[pa.RecordBatchReader]:
    """The same labels from a temporary file, once the source has been read and closed."""
    with tempfile.TemporaryFile() as file:
        with pa.ipc.new_stream(file, labels.schema) as writer:
            for batch in labels:
                writer.write(batch)
        file.seek(0)
        yield pa.ipc.open_stream(file)


def _as_fitted(source: Source, model: Snapshot) -> Source:
    """Read a text file in the form of the one that was fitted, unless told otherwise."""
    if source.item or not source._is_text:
        return source
    baskets, no_header = model.settings["baskets"], model.settings["no_header"]
    return replace(
        source, baskets=source.baskets or baskets, no_header=source.no_header or no_header
    )


def _batches(
    model: Snapshot, label: Labeller, source: Source, resources: Resources, control: Control
) -> Iterator[pa.RecordBatch]:
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="streamclust-"))
        resources = replace(resources, scratch=Path(scratch))
        cursor = stack.enter_context(source._reading(resources))
        shape = shape_like(model.shape, source, cursor)
        if "score" in map(str.casefold, shape.key):
            raise InputError("The key column 'score' has the name that the scores need. Rename it.")
        # Reading starts from the model's own items, so a higher code is an unknown item.
        items = model.space.items
        known = items.select(np.ones(len(items), bool), model.shape.item_columns)
        labelled = partial(_labelled, label, Projection(known, model.space))
        tasks: Iterator[Callable[[], list[pa.RecordBatch]]]
        if resources.scheduler is None:
            encoded = stack.enter_context(
                closing(_encoded(cursor, shape, known, resources, control))
            )
            tasks = (partial(labelled, [part]) for part in encoded)
        else:
            each = partial(_on_worker, labelled, shape, known, resources.for_task())
            tasks = (partial(each, part) for part in in_parts(cursor, shape).parts())
        done = 0
        for batches in stack.enter_context(workers_at(resources, control)).ordered(tasks):
            for batch in batches:
                rows = np.arange(done, done + len(batch), dtype=np.int64)
                yield batch if shape.key else batch.add_column(0, "row", pa.array(rows))
                done += len(batch)
        if not done:
            raise InputError(f"There are no rows in {cursor.name}: it is empty.")


def _labelled(
    label: Labeller, projection: Projection, parts: Iterable[Encoded]
) -> list[pa.RecordBatch]:
    batches = []
    for part in parts:
        clusters, scores = label(projection.rows(part.rows))
        batch = pa.record_batch({"cluster": clusters, "score": scores})
        if part.keys is not None:
            fields = [*part.keys.schema, *batch.schema]
            batch = pa.record_batch([*part.keys.columns, *batch.columns], schema=pa.schema(fields))
        batches.append(batch)
    return batches


def _on_worker(
    labelled: Callable[[Iterable[Encoded]], list[pa.RecordBatch]],
    shape: Shape,
    known: Items,
    resources: Resources,
    part: ParquetPart,
) -> list[pa.RecordBatch]:
    return labelled(_encoded(part.cursor(resources), shape, known, resources, Control()))


def _encoded(
    cursor: Cursor, shape: Shape, known: Items, resources: Resources, control: Control
) -> Generator[Encoded, None, None]:
    encoder = Encoder(shape, resources.memory, None if shape.lines else known)

    def parts() -> Iterator[Encoded]:
        rows = 0
        with closing(
            control.ahead(iter(cursor.read(shape.needed(), key=shape.key)), cursor.interrupt)
        ) as batches:
            for batch in batches:
                yield from encoder.encode(batch.data, cursor.schema, rows)
                rows += len(batch.data)

    if not shape.lines:
        yield from parts()
        return
    assert resources.scratch is not None
    files = DataFiles(resources.scratch)
    writer = SpoolWriter(files)
    for part in parts():
        writer.add(part)
    if segments := writer.drain():
        baskets = Encoder(replace(shape, lines=False), resources.memory, known)
        yield from group_lines(
            partial(read_encoded, files, segments), encoder.items(), baskets, resources, control
        )
