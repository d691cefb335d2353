"""Groups the spooled lines into baskets."""

from dataclasses import replace
from functools import partial

from streamclust.control import Pause
from streamclust.encoding.encoder import Encoder
from streamclust.encoding.lines import group_lines
from streamclust.stages.read import extend
from streamclust.stages.work import Work, log, shape_used
from streamclust.store.spool import SpoolWriter, read_encoded
from streamclust.units import plural


def group(work: Work) -> None:
    run, control = work.run, work.control
    assert run.lines is not None
    if run.lines.segments:
        known = work.items_of(run.spool, run) if run.spool.vocabulary else None
        encoder = Encoder(replace(shape_used(run), lines=False), work.options.memory, known)
        writer = SpoolWriter(work.files)
        done = run.new_rows
        control.report("group", done)
        staged = partial(read_encoded, work.files, run.lines.segments)
        baskets = group_lines(
            staged, work.items_of(run.lines, run), encoder, work.resources, control, done
        )
        try:
            for part in baskets:
                writer.add(part)
                done += len(part.rows)
                control.advanced()
                control.report("group", done)
                control.check()
                if control.checkpoint_due:
                    extend(work, run.spool, encoder, writer)
                    work.commit()
            extend(work, run.spool, encoder, writer)
        except Pause:
            extend(work, run.spool, encoder, writer)
            work.commit()
            raise
        finally:
            baskets.close()
            writer.wait()
        log.info("Grouped them into %s.", plural(done, "basket"))
        if run.kind != "append" and 1 < done == run.lines.rows:
            work.notice(
                f"No two lines have the same key, so each basket is one whole value of "
                f"{encoder.shape.item!r}. Check --key; and if the values are lists written as "
                "text, split them into a list column or into lines first."
            )
    run.lines = None
    work.enter("check")
