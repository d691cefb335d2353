"""The stage that groups spooled lines into baskets."""

from contextlib import closing
from dataclasses import replace

import pyarrow as pa

from streamclust.encoding.encoder import Encoder
from streamclust.encoding.lines import group_lines
from streamclust.engine.advice import WRONG_SHAPE
from streamclust.engine.context import Context, roles_used
from streamclust.engine.dask.group import group_parts
from streamclust.engine.loop import log
from streamclust.runtime.units import plural
from streamclust.store.spool import SpoolReader, SpoolWriter


def group(context: Context) -> None:
    """A paused one goes on after the key of its last basket."""
    run, lines = context.run, context.run.at.lines
    assert lines is not None
    if lines.segments:
        spool, roles = run.read.spool, replace(roles_used(run), lines=False)
        known = context.rows().items() if spool.vocabulary else None
        last = run.new_segments[-1].keys if run.new_segments else None
        (_group_here if run.read.parts is None else group_parts)(
            context,
            SpoolReader(context.files, lines),
            Encoder(roles, context.options.memory, known),
            context.files.read_batch(last)[-1:] if last else None,
        )
        log.info("Grouped them into %s.", plural(run.new_rows, "basket"))
        warned = any(notice.startswith(WRONG_SHAPE) for notice in run.read.notices)
        if 1 < spool.rows == run.new_rows == run.rows_read and not warned:
            context.notice(
                f"No two lines have the same key, so each basket is one whole value of "
                f"{roles.item!r}. Check --key; and if the values are lists written as "
                "text, name the column with --split too."
            )
    run.at.lines = None


def _group_here(
    context: Context, staged: SpoolReader, encoder: Encoder, after: pa.RecordBatch | None
) -> None:
    run, resources, done = context.run, context.resources, context.run.new_rows
    baskets = group_lines(
        staged.lines, staged.items(), encoder, resources, context.control, context.notice, after
    )

    def save() -> None:
        writer.add_to(run.read.spool, encoder)
        run.clusters.items = len(encoder.vocabulary)

    steps = context.steps("group", save, done=done)
    with SpoolWriter(context.files) as writer, steps as step, closing(baskets):
        for part in baskets:
            writer.add(part)
            step(done := done + len(part))
        save()
