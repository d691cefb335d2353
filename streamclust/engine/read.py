"""Reads the source once, encodes it and spools it."""

from collections.abc import Callable
from dataclasses import asdict, replace

import pyarrow as pa

from streamclust.encoding.keys import SKIPPED, skipped_notice
from streamclust.encoding.ranges import with_runs_joined
from streamclust.encoding.roles import Roles
from streamclust.encoding.screening import HEAD_ROWS
from streamclust.encoding.shapes import settle_lists
from streamclust.encoding.stream import RowStream
from streamclust.engine.context import Context, blaming_rows, roles_used
from streamclust.engine.loop import log
from streamclust.engine.screen import screen_head
from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.units import plural
from streamclust.sources.cursor import Cursor, Position
from streamclust.store.manifest import Run, SourceRows, Spool
from streamclust.store.spool import SpoolReader, SpoolWriter

_ATTEMPTS = 3


def read(context: Context, spool: Callable[[Cursor], None], new_run: Callable[[], Run]) -> None:
    """Have `spool` do the reading, and again in a `new_run` if the source changes under it."""

    def start_over(why: str) -> None:
        log.warning(why)
        context.manifest.run = new_run()
        context.commit()
        context.writer.tidy()

    for _ in range(_ATTEMPTS):
        # After a failure a table is taken as it is now, since that may be the cure.
        goes_on = context.run.resumable and not context.follows_failure
        begun = context.run.read.fingerprint if goes_on else None
        with context.source._reading(context.resources, context.control, as_in=begun) as cursor:
            fingerprint = cursor.fingerprint()
            if context.run.resumable and context.run.read.fingerprint != fingerprint:
                start_over("The source changed since the read began, so it is read afresh.")
            elif context.run.at.reading and not context.run.resumable:
                start_over("The last read left no position to go on from, so it starts again.")
            run = context.run
            run.read.fingerprint = fingerprint
            try:
                spool(cursor)
                if not (run.rows_read or run.read.spool.rows):
                    why = context.source._no_rows(cursor, run.read.skipped)
                    raise InputError(f"{why} Nothing was changed.")
            except InputError:
                if cursor.fingerprint() == fingerprint:
                    with blaming_rows():
                        raise
            if cursor.fingerprint() == fingerprint:
                log.info("Read %s.", plural(run.rows_read, "line" if run.at.lines else "row"))
                _tell_skipped(context)
                return
        start_over("The source changed while it was read, so it is read afresh.")
    raise StreamclustError(
        f"The source changed during each of {_ATTEMPTS} reads. Earlier results are safe; run again "
        "when nothing is writing to it."
    )


def _tell_skipped(context: Context) -> None:
    rows, key = context.run.read, roles_used(context.run).key
    rows.notices = [notice for notice in rows.notices if not notice.startswith(SKIPPED)]
    if rows.skipped:
        context.notice(skipped_notice(rows.skipped, key))
    elif context.source.skip_null_keys and not key:
        context.notice(f"{SKIPPED} nothing, because there is no --key.")


def with_skips_of(new: SourceRows, kept: SourceRows) -> SourceRows:
    """The rows that are kept may be the same although more or fewer were skipped."""
    notices = [notice for notice in kept.notices if not notice.startswith(SKIPPED)]
    notices += [notice for notice in new.notices if notice.startswith(SKIPPED)]
    return replace(kept, notices=notices, skipped=new.skipped)


def spool_in_order(
    context: Context,
    cursor: Cursor,
    roles: Roles,
    *,
    before: Roles | None = None,
    may_drop: bool = False,
    start: Position = None,
    keep: Callable[[pa.RecordBatch], pa.RecordBatch] | None = None,
) -> None:
    """Spool the rows after the run's position, or if it has none yet, those after `start`."""
    run = context.run
    if roles.lines and run.at.lines is None:
        run.at.lines = Spool()
    spool = run.at.lines or run.read.spool
    run.at.reading = True
    context.commit()
    stream = RowStream(
        cursor,
        roles,
        context.options.memory,
        context.control,
        known=SpoolReader(context.files, spool, roles.places).items() if spool.vocabulary else None,
        position=start if run.read.position is None else run.read.position,
        rows=run.rows_read,
        keep=keep,
        skip_null_keys=context.source.skip_null_keys,
        may_drop=may_drop,
        threads=context.resources.streams,
    )
    skipped = run.read.skipped

    def save() -> None:
        writer.add_to(spool, stream.encoder)
        run.at.lines_joined = stream.rows - spool.rows if roles.lines else 0
        run.read.roles, run.read.skipped = asdict(roles), skipped + stream.skipped
        run.read.position, run.clusters.items = stream.position, len(stream.encoder.vocabulary)

    steps = context.steps("read", save, done=stream.rows, ready=lambda: stream.at_position)
    writer = SpoolWriter(context.files, room=context.options.memory // 3)
    with stream, writer, steps as step:
        if run.read.roles is None:
            screen_head(context, stream, before, cursor)
        elif not stream.rows:  # an append, whose rows may be written another way
            stream.settle(roles, context.source.decimal, context.resources.scratch)
            head = stream.head(HEAD_ROWS if roles.split else 0, context.resources.scratch)
            for remark in settle_lists(roles, head, roles):
                context.notice(remark)
        try:
            for part in stream:
                writer.add(with_runs_joined(part) if roles.lines else part)
                step(stream.rows, stream.total)
        except StreamclustError:
            if stream.broken and stream.at_position:
                context.checkpoint(save)
            raise
        save()
    run.at.reading = False
