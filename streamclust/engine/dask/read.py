"""Has workers read the parts of a Parquet source, and merges their vocabularies in order.

The spool then has the very codes that one reader would have given it.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import partial
from itertools import accumulate

from streamclust.encoding import screening
from streamclust.encoding.encoder import Encoder
from streamclust.encoding.notation import NumberColumn
from streamclust.encoding.roles import Roles
from streamclust.encoding.stream import RowStream
from streamclust.engine.context import Context
from streamclust.engine.dask import tasks
from streamclust.engine.dask.limits import in_parts
from streamclust.engine.screen import screen_head
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.parquet import ParquetPart
from streamclust.sources.sql.where import FilteredPart
from streamclust.store.manifest import Segment


def spool_parts(
    context: Context, cursor: Cursor, roles: Roles, *, before: Roles | None, may_drop: bool
) -> None:
    read, files, memory = context.run.read, context.files, context.options.memory
    assert read.parts is not None
    source, skip = in_parts(cursor, roles), context.source.skip_null_keys
    if read.roles is None:
        with RowStream(source, roles, memory, context.control, skip_null_keys=skip) as stream:
            screen_head(context, stream, before, source)
    parts: Sequence[ParquetPart | FilteredPart] = source.parts()
    done = len(read.parts)
    firsts = [0, *accumulate(part.rows for part in parts)]
    encoder = Encoder(roles, memory, context.rows().items() if read.spool.vocabulary else None)
    reads = (
        partial(tasks.read_part, files, part, first, roles.copy(), memory, may_drop, skip)
        for part, first in zip(parts[done:], firsts[done:], strict=False)
    )

    # A part's strays and skips count only once it is recorded, lest a resumed read repeat them.
    met: deque[tuple[list[NumberColumn], int]] = deque()

    def recodings() -> Iterator[Callable[[], list[Segment]]]:
        for segments, items, found, skipped in context.workers.ordered(reads):
            codes = encoder.take_in(items)
            roles.left_out |= found.left_out
            roles.unmet = [text for text in roles.unmet if text in found.unmet]
            met.append((found.notations(), skipped))
            if may_drop:
                screening.drop_overgrown(roles, encoder.vocabulary)
            yield partial(tasks.recode_part, files, segments, codes)

    def save() -> None:
        # It may hold items of parts not yet saved. They would get the same codes again.
        read.roles, context.run.clusters.items = asdict(roles), len(encoder.vocabulary)
        read.spool.vocabulary = files.write_table("vocabulary", encoder.items().to_table())

    with (
        context.steps("read", save, done=firsts[done], total=firsts[-1]) as step,
        closing(context.workers.ordered(recodings(), urgent=True)) as finished,
    ):
        for segments in finished:
            notations, skipped = met.popleft()
            read.skipped += skipped
            for column, more in zip(roles.notations(), notations, strict=True):
                column.take_in(more)
            read.spool.segments += segments
            read.parts.append(len(segments))
            step(firsts[len(read.parts)])
    save()
    read.position = source.end()
