"""The spool as a stream of blocks that are ready for a kernel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from streamclust._ext.rows import Rows
from streamclust.encoding.projection import Projection
from streamclust.methods.base import Labels
from streamclust.store.files import DataFiles
from streamclust.store.manifest import Place, Segment
from streamclust.store.spool import read_batch, read_labels

#: Widened to 32 bits, so many codes still lie in the processor's cache when the kernel comes.
_ITEMS_A_BLOCK = 1 << 20


@dataclass(frozen=True)
class Block:
    segment: int
    #: Where in the segment the rows begin.
    start: int
    rows: Rows
    #: Those of the whole segment, shared by all its blocks.
    labels: Labels


def blocks(
    files: DataFiles,
    segments: Sequence[Segment],
    projection: Projection,
    place: Place | None = None,
) -> Iterator[Block]:
    first, row = (place.segment, place.row) if place else (0, 0)
    for index in range(first, len(segments)):
        segment = segments[index]
        table, labels = read_batch(files, segment.items), read_labels(files, segment)
        given = read_batch(files, segment.given) if segment.given else None
        cells = len(table["items"].values) + len(table) * table.num_columns  # type: ignore[attr-defined]
        step = max(1, _ITEMS_A_BLOCK * len(table) // cells)
        for start in range(row if index == first else 0, segment.rows, step):
            beside = None if given is None else given.slice(start, step)
            yield Block(index, start, projection.rows(table.slice(start, step), beside), labels)
