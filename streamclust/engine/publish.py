"""Picks the sink that the options name, and writes labels to it, all at once or not at all."""

import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from pathlib import Path

import pyarrow as pa

from streamclust.db.address import database_location, same_database
from streamclust.engine.context import Context
from streamclust.engine.dask.publish import write_parts
from streamclust.engine.extras import Namer, labels_of
from streamclust.engine.loop import log
from streamclust.engine.options import RunOptions, names_folder
from streamclust.engine.results import record_output
from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.runtime.storage.address import place
from streamclust.sinks.base import Sink
from streamclust.sinks.file import file_sink
from streamclust.sinks.parts import PartsSink
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder
from streamclust.store.result import ResultReader

_RETRY_SECONDS = (0.5, 2.0, 8.0)


def publish(context: Context, sink: Sink | None, namer: Namer) -> None:
    manifest = context.manifest
    assert manifest.result is not None
    if sink is not None:
        reader = ResultReader(context.folder, manifest.result)
        for wait in (*_RETRY_SECONDS, None):
            try:
                if isinstance(sink, PartsSink):
                    write_parts(context, reader, sink, namer)
                else:
                    labels = labels_of(reader, context.options.with_, namer)
                    write(labels, sink, context.control, reader.rows.spool.rows)
                break
            except StreamclustError as error:
                if wait is None or not getattr(error, "transient", False):
                    log.warning(
                        "The clustering is kept: running again writes its labels, and clusters "
                        "only if the source has changed."
                    )
                    raise
                log.warning("%s Trying again in %g s.", error._with_flags, wait)
                context.control.call(partial(time.sleep, wait))
    context.remember_output()
    record_output(manifest, sink.warnings if sink else [])
    context.commit()


def refuse_overwriting(source: Source, output: str) -> None:
    within = [f"{output}part.parquet"] * names_folder(output)
    if any(source._includes(place(path)) for path in (output, *within)):
        raise InputError(
            f"The output {output} would overwrite the source or become part of it. Nothing was "
            "written; name a file elsewhere."
        )


def sink_for(
    source: Source,
    options: RunOptions,
    resources: Resources,
    folder: JobFolder | None,
    job: str | None = None,
) -> Sink | None:
    if options.output:
        refuse_overwriting(source, options.output)
        if folder is not None and folder.owns(Path(options.output)):
            raise InputError(
                f"The output {options.output} is a place that the job needs for itself."
            )
        return (PartsSink if names_folder(options.output) else file_sink)(options.output)
    if not options.output_table:
        return None
    from streamclust.sinks.table import TableSink

    if options.output_url is None and not source._is_database:
        raise InputError("The source is not a database, so --output-table needs --output-url.")
    database = source.data if options.output_url is None else options.output_url
    there, here = database_location(database), source._location() or ""
    same = there == here or same_database(there, here)
    return TableSink(
        database,
        options.output_table,
        resources=resources,
        source_table=source.table if same else None,
        job=job,
        guard=options.guard,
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
