"""Has workers, or threads, read the parts of a Parquet source that an earlier result lacks."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import accumulate, starmap

from streamclust.encoding import screening
from streamclust.encoding.encoder import Encoder
from streamclust.encoding.items import Items
from streamclust.encoding.roles import Roles
from streamclust.encoding.stream import RowStream
from streamclust.engine.context import Context
from streamclust.engine.dask import tasks
from streamclust.engine.dask.limits import in_parts
from streamclust.engine.dask.recode import Spooled, cutter, in_whole_codes
from streamclust.engine.dask.sharing import helpers
from streamclust.engine.screen import screen_head
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.parquet import ParquetPart
from streamclust.sources.sql.where import FilteredPart
from streamclust.store.manifest import Spool
from streamclust.store.spool import SpoolReader

#: In the position of a read by parts that has no workers.
PARTS_READ = "parts read"
#: Without workers, small parts that are kept go together, up to so many rows.
_KEPT_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class Kept:
    """The parts of the source that an earlier result has."""

    rows: SpoolReader
    roles: Roles
    #: Each one's first row there, by its place among the source's parts.
    starts: dict[int, int]


def spool_parts(
    context: Context,
    cursor: Cursor,
    roles: Roles,
    *,
    before: Roles | None,
    may_drop: bool,
    kept: Kept | None = None,
) -> None:
    run, read, files, memory = context.run, context.run.read, context.files, context.options.memory
    source, skip = in_parts(cursor), context.source.skip_null_keys
    if read.roles is None:
        with RowStream(source, roles, memory, context.control, skip_null_keys=skip) as stream:
            screen_head(context, stream, before, source)
    if read.parts is None and read.position is None:
        read.position = {PARTS_READ: 0}
    if roles.lines and run.at.lines is None:
        run.at.lines = Spool()
    spool = run.at.lines or read.spool
    parts: Sequence[ParquetPart | FilteredPart] = source.parts()
    done = read.position[PARTS_READ] if read.parts is None else len(read.parts)
    firsts = [0, *accumulate(part.rows for part in parts)]
    known = SpoolReader(files, spool, roles.places).items() if spool.vocabulary else None
    encoder = Encoder(roles, memory, known)
    runs = _runs(firsts, done, kept.starts if kept and read.parts is None else {})
    cut = cutter(kept.rows.spool if kept else Spool())

    def task(first: int, stop: int) -> Callable[[], tuple[Spooled, Items, tasks.Met]]:
        if kept is None or first not in kept.starts:
            own = parts[first], firsts[first], roles.copy()
            return partial(tasks.read_part, files, *own, memory, may_drop, skip)
        names = replace(kept.rows, spool=Spool(vocabulary=kept.rows.spool.vocabulary))
        rows = cut(kept.starts[first], kept.starts[first] + firsts[stop] - firsts[first])
        return partial(tasks.keep_part, names, rows, replace(kept.roles, left_out={}, unmet=[]))

    def save() -> None:
        # It may hold items of parts not yet saved. They would get the same codes again.
        read.roles, run.clusters.items = asdict(roles), len(encoder.vocabulary)
        spool.vocabulary = files.write_table("vocabulary", encoder.items().to_table())

    with (
        helpers(context) as workers,
        context.steps("read", save, done=firsts[done], total=firsts[-1]) as step,
        closing(in_whole_codes(workers, files, encoder, starmap(task, runs))) as finished,
    ):
        for (_, done), (segments, (found, skipped, joined)) in zip(runs, finished, strict=True):
            roles.left_out |= found.left_out
            roles.unmet = [text for text in roles.unmet if text in found.unmet]
            if may_drop:
                screening.drop_overgrown(roles, encoder.vocabulary)
            for column, more in zip(roles.notations(), found.notations(), strict=True):
                column.take_in(more)
            read.skipped += skipped
            run.at.lines_joined += joined
            spool.segments += segments
            if read.parts is None:
                read.position = {PARTS_READ: done}
            else:
                read.parts.append(len(segments))
            step(firsts[done])
    save()
    read.position = source.end()


def _runs(firsts: list[int], done: int, starts: dict[int, int]) -> list[tuple[int, int]]:
    """The parts after those `done`: singly, but for kept ones that were neighbours before too."""
    runs: list[tuple[int, int]] = []
    for part in range(done, len(firsts) - 1):
        if runs and part in starts and (first := runs[-1][0]) in starts:
            rows = firsts[part] - firsts[first]
            if rows == starts[part] - starts[first] and rows < _KEPT_AT_ONCE:
                runs[-1] = first, part + 1
                continue
        runs.append((part, part + 1))
    return runs
