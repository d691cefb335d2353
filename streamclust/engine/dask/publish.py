"""Has workers, or threads, each write a part of a folder of labels."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import pyarrow as pa

from streamclust.engine.context import Context
from streamclust.engine.extras import Namer, labels_of
from streamclust.engine.loop import log
from streamclust.sinks.parts import Draft, PartsSink
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Result, Segment, Spool
from streamclust.store.result import ResultReader, SupersededError
from streamclust.store.spool import alike

_PART_ROWS = 1_000_000


def write_parts(context: Context, reader: ResultReader, sink: PartsSink, namer: Namer) -> None:
    result, wanted, total = reader.result, context.options.with_, reader.rows.spool.rows
    key, names = reader.rows.key_schema(), dict(namer(reader)) if "name" in wanted else {}
    parts: list[tuple[int, list[Segment]]] = []
    first = 0
    for segment in reader.rows.segments:
        if not parts or first - parts[-1][0] >= _PART_ROWS:
            parts.append((first, []))
        parts[-1][1].append(segment)
        first += segment.rows

    def of(segments: list[Segment]) -> Result:
        spool = Spool(segments, result.read.spool.vocabulary)
        return replace(result, read=replace(result.read, spool=spool, position=None, parts=None))

    with sink.drafting() as draft:
        writes = (
            partial(
                write_part, draft, index, context.folder, of(segments), first, key, wanted, names
            )
            for index, (first, segments) in enumerate(parts)
        )
        context.control.report("publish", 0, total)
        with closing(context.workers.ordered(writes)) as written:
            for done in written:
                context.control.report("publish", done, total)
                context.control.check()
        sink.adopt(draft, len(parts))
    log.info("Wrote the labels to %s.", sink.name)


def write_part(
    draft: Draft,
    index: int,
    folder: JobFolder,
    part: Result,
    first_row: int,
    key: pa.Schema,
    wanted: Sequence[str],
    names: Mapping[int, str],
) -> int:
    """`part` is the result with only some of its rows. Returns the row that follows them."""

    def batches() -> Iterator[pa.RecordBatch]:
        for batch in labels:
            if part.read.spool.segments[0].keys is None:
                batch = batch.set_column(0, "row", pa.array(batch["row"].to_numpy() + first_row))
            yield alike([batch], schema)[0]

    try:
        labels = labels_of(ResultReader(folder, part), wanted, lambda _: names)
        schema = pa.schema([*key, *list(labels.schema)[len(key) :]])
        draft.write(index, schema, batches())
    except SupersededError as error:  # the client holds the lock, so it was damage after all
        raise error.__context__ or error from None
    return first_row + part.read.spool.rows
