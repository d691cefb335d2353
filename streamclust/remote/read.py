"""Has workers read the parts of a Parquet source, and merges their vocabularies in order.

The spool then has the very codes that one reader would have given it.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import asdict
from functools import partial
from itertools import accumulate

from streamclust.control import Pause
from streamclust.encoding import screening
from streamclust.encoding.encoder import Encoder
from streamclust.remote import tasks
from streamclust.remote.limits import in_parts
from streamclust.sources.cursor import Cursor
from streamclust.stages.columns import may_drop_columns, screen, shape_for
from streamclust.stages.work import Work
from streamclust.store.manifest import Segment


def read_parts(work: Work, cursor: Cursor) -> None:
    run, control, shape = work.run, work.control, shape_for(work, cursor)
    assert run.parts is not None
    source = in_parts(cursor, shape)
    if run.shape is None:
        screen(work, shape, source.read(shape.needed(), key=shape.key), source.name)
    parts, done = source.parts(), len(run.parts)
    firsts = [0, *accumulate(part.rows for part in parts)]
    known = work.items_of(run.spool, run) if run.spool.vocabulary else None
    encoder, may_drop = Encoder(shape, work.options.memory, known), may_drop_columns(work, shape)
    reads = (
        partial(
            tasks.read_part, work.files, part, first, shape.copy(), work.options.memory, may_drop
        )
        for part, first in zip(parts[done:], firsts[done:], strict=False)
    )

    def recodings() -> Iterator[Callable[[], list[Segment]]]:
        for segments, items, left_out in work.workers().ordered(reads):
            codes = encoder.take_in(items)
            shape.left_out |= left_out
            if may_drop:
                screening.drop_overgrown(shape, encoder.vocabulary)
            yield partial(tasks.recode_part, work.files, segments, codes)

    def save() -> None:
        # It may hold items of parts not yet saved. They would get the same codes again.
        run.shape, run.items = asdict(shape), len(encoder.vocabulary)
        run.spool.vocabulary = work.files.write_table("vocabulary", encoder.items().to_table())

    control.report("read", firsts[done], firsts[-1])
    try:
        with closing(work.workers().ordered(recodings(), urgent=True)) as finished:
            for segments in finished:
                run.spool.segments += segments
                run.parts.append(len(segments))
                control.advanced()
                control.report("read", firsts[len(run.parts)], firsts[-1])
                control.check()
                if control.checkpoint_due:
                    save()
                    work.commit()
    except Pause:
        save()
        work.commit()
        raise
    save()
    run.position = source.end()
