"""Has workers shuffle lines into ranges of keys, and make a part of baskets of every few."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import pyarrow as pa

from streamclust.encoding import lines
from streamclust.encoding.encoder import Encoded, Encoder
from streamclust.encoding.items import Items
from streamclust.encoding.ranges import KeyRanges, shuffled
from streamclust.encoding.roles import Roles
from streamclust.engine.context import Context
from streamclust.engine.dask.recode import Spooled, in_whole_codes
from streamclust.engine.dask.sharing import sharing
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.store.manifest import Segment, Spool
from streamclust.store.spool import SpoolReader, SpoolWriter

#: A part has up to so many ranges, as long as there are still enough parts to share.
_MOST_RANGES, _ENOUGH_PARTS = 8, 24


def group_parts(
    context: Context, staged: SpoolReader, encoder: Encoder, after: pa.RecordBatch | None
) -> None:
    """Which ranges make a part follows from the lines alone, as the labels must."""
    run, read = context.run, context.run.read
    if after is None:
        read.parts = []  # until now, those of the lines
    assert read.parts is not None
    names = replace(staged, spool=Spool(vocabulary=staged.spool.vocabulary))
    loaders = [partial(_lines_of, names, segment) for segment in staged.segments]

    def save() -> None:
        if read.spool.segments:
            read.spool.vocabulary = context.files.write_table(
                "vocabulary", encoder.items().to_table()
            )
            run.clusters.items = len(encoder.vocabulary)

    with (
        sharing(context) as (workers, shelf),
        context.steps("group", save, done=run.new_rows) as step,
    ):
        ranges, loads = shuffled(loaders.copy, len(staged.items()), shelf, workers, after)
        size = max(1, min(_MOST_RANGES, len(loads) // _ENOUGH_PARTS))
        resources = context.resources.for_task()
        groups = (
            partial(
                group_part,
                names,
                ranges,
                first,
                loads[first : first + size],
                encoder.roles,
                resources,
            )
            for first in range(0, len(loads), size)
            if any(loads[first : first + size])
        )
        with closing(in_whole_codes(workers, context.files, encoder, groups)) as parts:
            for segments, remarks in parts:
                for remark in remarks:
                    context.notice(remark)
                read.spool.segments += segments
                read.parts.append(len(segments))
                step(run.new_rows)
    save()


def _lines_of(staged: SpoolReader, segment: Segment) -> Encoded:
    return next(replace(staged, spool=Spool([segment])).lines())


def group_part(
    staged: SpoolReader,
    ranges: KeyRanges,
    first: int,
    loads: Sequence[float],
    roles: Roles,
    resources: Resources,
) -> tuple[Spooled, Items, list[str]]:
    """Spool the baskets of some ranges in codes of their own. Returns what to warn of too."""

    def found() -> Iterator[lines.Sorted]:
        for index, load in enumerate(loads, first):
            quick = lines.in_memory(ranges, index, load)
            yield from (
                lines.on_disk(ranges, index, resources, Control()) if quick is None else quick
            )

    encoder, remarks = Encoder(roles.copy(), resources.memory), list[str]()
    with SpoolWriter(staged.files) as writer:
        for part in lines.encoded(found(), ranges.schema, staged.items(), encoder, remarks.append):
            writer.add(part)
        items = encoder.items()
        return Spooled.afresh(writer.drain(), items), items, remarks
