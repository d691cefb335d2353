"""Streams any source through a fitted model."""

import logging
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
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
from streamclust.encoding.projection import Projection, raw_rows
from streamclust.encoding.shape import Shape, shape_like
from streamclust.errors import InputError
from streamclust.methods.base import Labels
from streamclust.names import listing
from streamclust.options import Options
from streamclust.remote.limits import in_parts
from streamclust.resources import Resources
from streamclust.scratch import with_scratch
from streamclust.settings import source_from
from streamclust.sinks.output import refuse_overwriting, sink_for, write
from streamclust.sources.cursor import Cursor
from streamclust.sources.database import database_file
from streamclust.sources.parquet import ParquetPart
from streamclust.sources.source import Source
from streamclust.store.files import DataFiles
from streamclust.store.folder import JobFolder
from streamclust.store.snapshot import Snapshot
from streamclust.store.spool import SpoolWriter, alike, read_encoded
from streamclust.workers import workers_at

log = logging.getLogger("streamclust")

#: Unknown items are given codes too, and forgotten whenever there are so many.
_MOST_UNKNOWN = 100_000

Labeller = Callable[[Rows], tuple[Labels, NDArray[np.float64]]]


def predict(
    model: Snapshot, label: Labeller, source: Source, resources: Resources, control: Control
) -> pa.RecordBatchReader:
    """The first batch is made at once, so that a wrong source fails here and not in the reader."""
    batches = _batches(model, label, _as_fitted(source, model), resources, control)
    first = next(batches)
    rest = (alike([batch], first.schema)[0] for batch in batches)
    return pa.RecordBatchReader.from_batches(first.schema, chain([first], rest))


def predict_to(
    model: Snapshot,
    label: Labeller,
    source: Source,
    options: Options,
    control: Control,
    folder: JobFolder | None,
) -> None:
    """Write the labels where `options` says, and spill there too. `folder` is the model's job."""
    if options.output:
        refuse_overwriting(source_from(model.settings), options.output)
    with with_scratch(options.resources(None), _output_file(source, options)) as resources:
        sink = sink_for(source, options, resources, folder)
        if sink is None:
            raise InputError("Say where the labels go, with --output or --output-table.")
        control.call(sink.check, sink.interrupt)
        labels = predict(model, label, source, resources, control)
        # A database file cannot be read and written at once, so a table is written afterwards.
        with nullcontext(labels) if options.output else _spilled(labels, resources, control) as out:
            write(out, sink, control)


def _output_file(source: Source, options: Options) -> Path | None:
    if options.output:
        return Path(options.output)
    if options.output_url is not None:
        return database_file(options.output_url)
    return database_file(source.data) if source._is_database else None


@contextmanager
def _spilled(
    labels: pa.RecordBatchReader, resources: Resources, control: Control
) -> Iterator[pa.RecordBatchReader]:
    """The same labels from a temporary file, once the source has been read and closed."""
    with tempfile.TemporaryFile(dir=resources.scratch) as file:
        with pa.ipc.new_stream(file, labels.schema) as writer:
            done = 0
            for batch in labels:
                writer.write(batch)
                done += len(batch)
                control.report("read", done)
        file.seek(0)
        yield pa.ipc.open_stream(file)


def _as_fitted(source: Source, model: Snapshot) -> Source:
    """Read a text file in the form of the one that was fitted, unless told otherwise."""
    if not source._is_text:
        return source
    names = ("no_header", "delimiter", "encoding", *(() if source.item else ("baskets",)))
    return replace(source, **{n: getattr(source, n) or model.settings[n] for n in names})


def _batches(
    model: Snapshot, label: Labeller, source: Source, resources: Resources, control: Control
) -> Iterator[pa.RecordBatch]:
    with ExitStack() as stack:
        if resources.scratch is None:
            resources = stack.enter_context(with_scratch(resources))
        cursor = stack.enter_context(source._reading(resources, control))
        shape = shape_like(model.shape, source, cursor)
        if model.shape.key and not shape.key:
            log.warning(
                f"The key {listing(model.shape.key)} is not in {cursor.name}, so the labels have "
                "`row`."
            )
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
    """The source's rows in the codes of `known`, with a warning if those are of little use."""
    encoder = Encoder(replace(shape, lines=False), resources.memory, known)
    read = _grouped if shape.lines else _read
    rows = items = unknown = 0
    example = ""
    for part in read(cursor, shape, encoder, resources, control):
        yield part
        codes = raw_rows(part.rows).items
        strangers = codes[codes >= len(known)]
        if len(strangers) and not unknown:
            example = encoder.items().names(strangers[:1])[0]
        rows, items, unknown = rows + len(part.rows), items + len(codes), unknown + len(strangers)
        if not shape.lines and len(encoder.vocabulary) > len(known) + _MOST_UNKNOWN:
            encoder.forget(known)
    if unknown > (rows if shape.wide else items) / 2:
        log.warning(
            f"{unknown / items:.0%} of the values in {cursor.name} are new to the model, such as "
            f"{example!r}. Check that they are written as they were for the fit."
        )


def _read(
    cursor: Cursor, shape: Shape, encoder: Encoder, resources: Resources, control: Control
) -> Iterator[Encoded]:
    rows, opened = 0, iter(cursor.read(shape.needed(), key=shape.key))
    with closing(control.ahead(opened, cursor.interrupt)) as batches:
        for batch in batches:
            control.check()
            yield from encoder.encode(batch.data, cursor.schema, rows)
            rows += len(batch.data)


def _grouped(
    cursor: Cursor, shape: Shape, encoder: Encoder, resources: Resources, control: Control
) -> Iterator[Encoded]:
    assert resources.scratch is not None
    files, lines = DataFiles(resources.scratch), Encoder(shape, resources.memory)
    writer = SpoolWriter(files)
    for part in _read(cursor, shape, lines, resources, control):
        writer.add(part)
    if segments := writer.drain():
        staged = partial(read_encoded, files, segments)
        yield from group_lines(staged, lines.items(), encoder, resources, control)
