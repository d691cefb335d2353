"""Streams any source through a fitted model."""

import tempfile
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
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
from streamclust.resources import Resources
from streamclust.sources.cursor import Cursor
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
    with tempfile.TemporaryDirectory(prefix="streamclust-") as scratch:
        resources = replace(resources, scratch=Path(scratch))
        with source._reading(resources) as cursor:
            shape = shape_like(model.shape, source, cursor)
            if "score" in map(str.casefold, shape.key):
                raise InputError(
                    "The key column 'score' has the name that the scores need. Rename it."
                )
            # Reading starts from the model's own items, so a higher code is an unknown item.
            items = model.space.items
            known = items.select(np.ones(len(items), bool), model.shape.item_columns)
            projection = Projection(known, model.space)

            def labelled(part: Encoded, first: int) -> pa.RecordBatch:
                clusters, scores = label(projection.rows(part.rows))
                keys = part.keys
                if keys is None:
                    keys = pa.record_batch(
                        {"row": np.arange(first, first + len(clusters), dtype=np.int64)}
                    )
                return keys.append_column("cluster", pa.array(clusters)).append_column(
                    "score", pa.array(scores)
                )

            done = 0
            waiting: deque[Future[pa.RecordBatch]] = deque()
            with ThreadPoolExecutor(resources.threads) as pool:
                for part in _encoded(cursor, shape, known, resources, control):
                    waiting.append(pool.submit(labelled, part, done))
                    done += len(part.rows)
                    if len(waiting) > resources.threads:
                        yield waiting.popleft().result()
                while waiting:
                    yield waiting.popleft().result()
            if not done:
                raise InputError(f"There are no rows in {cursor.name}: it is empty.")


def _encoded(
    cursor: Cursor, shape: Shape, known: Items, resources: Resources, control: Control
) -> Iterator[Encoded]:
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
