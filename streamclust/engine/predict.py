"""Streams any source through a fitted model."""

import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamclust.db.address import database_file
from streamclust.encoding.choosing import roles_like
from streamclust.encoding.encoder import Encoded, Encoder
from streamclust.encoding.items import Items
from streamclust.encoding.keys import skipped_notice
from streamclust.encoding.lines import group_lines
from streamclust.encoding.notation import NumberColumn
from streamclust.encoding.projection import Projection
from streamclust.encoding.ranges import with_runs_joined
from streamclust.encoding.roles import Roles
from streamclust.encoding.screening import HEAD_ROWS
from streamclust.encoding.shapes import settle_lists
from streamclust.encoding.stream import RowStream
from streamclust.engine.advice import unused_by_predict
from streamclust.engine.dask.limits import in_parts
from streamclust.engine.extras import Extras, refuse_clash
from streamclust.engine.loop import log
from streamclust.engine.options import RunOptions
from streamclust.engine.publish import refuse_overwriting, sink_for, write
from streamclust.engine.rehearsal import rehearse
from streamclust.engine.screen import warn_of_numbers
from streamclust.errors import InputError
from streamclust.runtime.control import Control
from streamclust.runtime.names import listing
from streamclust.runtime.resources import UNBOUNDED, Resources
from streamclust.runtime.scratch import with_scratch
from streamclust.runtime.workers import workers_at
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.parquet import ParquetPart
from streamclust.sources.source import Source, as_table
from streamclust.sources.sql.where import FilteredPart
from streamclust.sources.tidy import tidied
from streamclust.store.files import DataFiles
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Spool
from streamclust.store.model_state import ModelState
from streamclust.store.settings import source_from
from streamclust.store.spool import SpoolReader, SpoolWriter, alike

#: Unknown items are given codes too, and forgotten whenever there are so many.
_MOST_UNKNOWN = 100_000

Warn = Callable[[str], None]
#: Labels, what a worker met in the numbers of its part, and how many rows it skipped.
_Labelled = tuple[list[pa.RecordBatch], list[NumberColumn], int]


def predict(
    extras: Extras, source: Source, resources: Resources, control: Control, warn: Warn = log.warning
) -> pa.RecordBatchReader:
    """The first batch is made at once, so that a wrong source fails here and not in the reader."""
    batches = _batches(extras, _as_fitted(source, extras.labeller.model), resources, control, warn)
    first = next(batches)
    rest = (alike([batch], first.schema)[0] for batch in batches)
    return pa.RecordBatchReader.from_batches(first.schema, chain([first], rest))


def predict_to(
    extras: Extras,
    source: Source,
    options: RunOptions,
    control: Control,
    folder: JobFolder | None,
) -> None:
    """Write the labels where `options` says, and spill there too. `folder` is the model's job."""
    if options.output:
        refuse_overwriting(source_from(extras.labeller.model.settings), options.output)
    with with_scratch(options.resources(None), _output_file(source, options)) as resources:
        sink = sink_for(source, options, resources, folder)
        if sink is None:
            raise InputError("Say where the labels go, with --output or --output-table.")
        control.call(sink.check, sink.interrupt)
        labels = predict(extras, source, resources, control)
        rehearse(sink, labels.schema, control)
        # A database file cannot be read and written at once, so a table is written afterwards.
        with nullcontext(labels) if options.output else _spilled(labels, resources, control) as out:
            write(out, sink, control)


def _output_file(source: Source, options: RunOptions) -> Path | None:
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


def _as_fitted(source: Source, model: ModelState) -> Source:
    """Read a text file in the form of the one that was fitted, unless told otherwise."""
    # Rows without column names can stand only for a table whose columns are c0, c1 and so on.
    roles = model.roles
    used = roles.basket_columns + roles.item_columns + roles.numeric
    is_table = roles.wide or (roles.matrix and isinstance(source.data, np.ndarray))
    source = source._as_before(model.settings, is_table and all(n[1:].isdigit() for n in used))
    if not source._is_text:
        return as_table(source) if model.roles.wide else source
    if not (source.header_rows or source.no_header) and model.settings.get("header_rows"):
        source = replace(source, header_rows=model.settings["header_rows"])
    names = ["delimiter", "encoding"] + ["baskets"] * (not (source.item or source.matrix))
    names += ["no_header"] * (not source.header_rows)
    return replace(source, **{n: getattr(source, n) or model.settings[n] for n in names})


def _batches(
    extras: Extras, source: Source, resources: Resources, control: Control, warn: Warn
) -> Iterator[pa.RecordBatch]:
    model = extras.labeller.model
    with ExitStack() as stack:
        if resources.scratch is None:
            resources = stack.enter_context(with_scratch(resources))
        cursor = stack.enter_context(source._reading(resources, control))
        roles = roles_like(model.roles, source, cursor)
        for remark in unused_by_predict(source, model.settings):
            warn(remark)
        lacking = set(model.roles.basket_columns) - set(roles.basket_columns)
        if model.roles.matrix and roles.matrix and lacking:
            warn(f"{cursor.name} has no column {listing(sorted(lacking))}, so no row holds it.")
        if "score" in map(str.casefold, roles.key):
            raise InputError("The key column 'score' has the name that the scores need. Rename it.")
        refuse_clash(roles.key, extras.wanted)
        # Reading starts from the model's own items, so a higher code is an unknown item.
        items = model.codebook.items
        known = items.select(np.ones(len(items), bool), model.roles.used_places)
        meant = known
        if source._is_text and not roles.tidy:
            known, meant = _with_tidy_twins(known)
        labelled = partial(_labelled, extras, Projection(meant, model.codebook))

        def settle(stream: RowStream) -> None:
            stream.settle(model.roles, source.decimal, resources.scratch)
            if roles.split:
                settle_lists(roles, stream.head(HEAD_ROWS, resources.scratch), model.roles, known)

        skip = source.skip_null_keys or bool(model.settings.get("skip_null_keys"))
        skips: list[int] = []
        tasks: Iterator[Callable[[], _Labelled]]
        if roles.lines and resources.scheduler is not None:
            log.warning("Workers share lines only in a fit, so this machine labels them alone.")
            resources = replace(resources, scheduler=None)
        if resources.scheduler is None:
            reading = _encoded(
                cursor, roles, known, resources, control, skips if skip else None, settle, warn
            )
            encoded = stack.enter_context(closing(reading))
            tasks = (partial(labelled, [part]) for part in encoded)
        else:
            with RowStream(
                in_parts(cursor), roles, resources.memory, control, skip_null_keys=skip
            ) as stream:
                settle(stream)
            each = partial(_on_worker, labelled, roles.copy(), known, resources.for_task(), skip)
            tasks = (partial(each, part) for part in in_parts(cursor).parts())
        done = 0
        for batches, met, skipped in stack.enter_context(workers_at(resources, control)).ordered(
            tasks
        ):
            skips += [skipped] if skipped else []
            for column, more in zip(roles.notations(), met, strict=False):
                column.take_in(more)
            for batch in batches:
                # One row's label needs no key to be matched with it.
                if model.roles.key and not roles.key and done < 2 <= done + len(batch):
                    key = listing(model.roles.key)
                    warn(f"The key {key} is not in {cursor.name}, so the labels have `row`.")
                rows = np.arange(done, done + len(batch), dtype=np.int64)
                yield batch if roles.key else batch.add_column(0, "row", pa.array(rows))
                done += len(batch)
        if not done:
            raise InputError(source._no_rows(cursor, sum(skips)))
        if any(skips):
            warn(skipped_notice(sum(skips), roles.key))
        warn_of_numbers(roles, model.roles, warn)


def _with_tidy_twins(known: Items) -> tuple[Items, Items]:
    """For a model whose items were not trimmed, as the values of a text file always are.

    Gives the items followed by the trimmed forms that they lack, and the item that each stands for.
    """
    encoder = Encoder(Roles(columns=list(known.columns)), UNBOUNDED.memory, known)
    codes = encoder.take_in(replace(known, values=tidied(known.values)))
    twins, first = np.unique(codes, return_index=True)
    meant = np.concatenate([np.arange(len(known)), first[twins >= len(known)]])
    return encoder.items(), Items(known.columns, known.column_of[meant], known.values.take(meant))


def _labelled(extras: Extras, projection: Projection, parts: Iterable[Encoded]) -> _Labelled:
    batches = []
    for part in parts:
        rows = projection.rows(part.rows)
        clusters, scores = extras.labeller.label(rows)
        columns = [pa.array(clusters), pa.array(scores), *extras.columns(clusters, [rows])]
        batch = pa.record_batch(columns, names=["cluster", "score", *extras.wanted])
        if part.keys is not None:
            fields = [*part.keys.schema, *batch.schema]
            batch = pa.record_batch([*part.keys.columns, *batch.columns], schema=pa.schema(fields))
        batches.append(batch)
    return batches, [], 0


def _on_worker(
    labelled: Callable[[Iterable[Encoded]], _Labelled],
    roles: Roles,
    known: Items,
    resources: Resources,
    skip_null_keys: bool,
    part: ParquetPart | FilteredPart,
) -> _Labelled:
    roles = roles.copy()
    skips: list[int] | None = [] if skip_null_keys else None
    batches, *_ = labelled(_encoded(part.cursor(), roles, known, resources, Control(), skips))
    return batches, roles.notations(), sum(skips or ())


def _encoded(
    cursor: Cursor,
    roles: Roles,
    known: Items,
    resources: Resources,
    control: Control,
    skips: list[int] | None,
    prepare: Callable[[RowStream], None] = lambda _: None,
    warn: Warn = log.warning,
) -> Generator[Encoded, None, None]:
    """The source's rows in the codes of `known`, with a warning if those are of little use.

    With `skips`, rows that have no key are left out, and their number is added to it.
    """
    rows = items = unknown = 0
    example = ""
    with RowStream(
        cursor,
        roles,
        resources.memory,
        control,
        known=None if roles.lines else known,
        skip_null_keys=skips is not None,
    ) as stream:
        prepare(stream)
        encoder, parts = stream.encoder, iter(stream)
        if roles.lines:
            encoder = Encoder(replace(roles, lines=False), resources.memory, known)
            parts = grouped(stream, encoder, resources, control)
        for part in parts:
            yield part
            codes = part.items.values.to_numpy()
            strangers = codes[codes >= len(known)]
            if len(strangers) and not unknown:
                example = encoder.items().names(strangers[:1])[0]
            rows, items, unknown = rows + len(part), items + len(codes), unknown + len(strangers)
            if not roles.lines and len(encoder.vocabulary) > len(known) + _MOST_UNKNOWN:
                encoder.forget(known)
    if skips is not None:
        skips.append(stream.skipped)
    if unknown > (rows if roles.wide else items) / 2:
        warn(
            f"{unknown / items:.0%} of the values in {cursor.name} are new to the model, such as "
            f"{example!r}. Check that they are written as they were for the fit."
        )


def grouped(
    stream: RowStream, encoder: Encoder, resources: Resources, control: Control
) -> Iterator[Encoded]:
    assert resources.scratch is not None
    lines = SpoolReader(DataFiles(resources.scratch), Spool())
    with SpoolWriter(lines.files) as writer:
        for part in stream:
            writer.add(with_runs_joined(part))
        lines.spool.segments += writer.drain()
    if lines.segments:
        read = stream.encoder.items()
        stream.encoder.forget(None)
        yield from group_lines(lines.lines, read, encoder, resources, control, log.warning)
