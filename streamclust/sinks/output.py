"""Picks the sink that the options name, and writes to it."""

import logging
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import pyarrow as pa

from streamclust.control import Control
from streamclust.errors import InputError
from streamclust.options import Options
from streamclust.resources import Resources
from streamclust.sinks.base import Sink
from streamclust.sinks.file import FileSink
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder

log = logging.getLogger("streamclust")


def refuse_overwriting(source: Source, output: str) -> None:
    if source._includes(Path(output)):
        raise InputError(
            f"The output {output} would overwrite the source or become part of it. Nothing was "
            "written; name a file elsewhere."
        )


def sink_for(
    source: Source, options: Options, resources: Resources, folder: JobFolder | None
) -> Sink | None:
    if options.output:
        refuse_overwriting(source, options.output)
        if folder is not None and folder.owns(Path(options.output)):
            raise InputError(
                f"The output {options.output} is a place that the job needs for itself."
            )
        return FileSink(Path(options.output))
    if not options.output_table:
        return None
    from streamclust.sinks.table import TableSink
    from streamclust.sources.database import database_location

    if options.output_url is None and not source._is_database:
        raise InputError("The source is not a database, so --output-table needs --output-url.")
    database = source.data if options.output_url is None else options.output_url
    same = database_location(database) == source._location()
    return TableSink(
        database,
        options.output_table,
        resources=resources,
        source_table=source.table if same else None,
    )


def write(
    labels: pa.RecordBatchReader, sink: Sink, control: Control, total: int | None = None
) -> None:
    """Publish on another thread, so that a server that keeps us waiting cannot hold up a pause."""

    def watched() -> Iterator[pa.RecordBatch]:
        done = 0
        with closing(control.ahead(iter(labels))) as batches:
            for batch in batches:
                control.report("publish", done, total)
                control.check()
                yield batch
                done += len(batch)

    key = tuple(labels.schema.names[: labels.schema.names.index("cluster")])
    reader = pa.RecordBatchReader.from_batches(labels.schema, watched())
    control.call(lambda: sink.publish(reader, key), sink.interrupt)
    log.info("Wrote the labels to %s.", sink.name)
