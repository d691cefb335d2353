"""Merges the vocabularies of parts in order, and has the parts' rows written in the merged codes.

The spool then has the very codes that one reader would have given it.
"""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.recoding import recoded
from streamclust.encoding.encoder import Encoder, narrow
from streamclust.encoding.items import Items
from streamclust.encoding.projection import raw_rows
from streamclust.runtime.workers import Workers
from streamclust.store.files import DataFiles, FileRef
from streamclust.store.manifest import Segment, Spool

T = TypeVar("T")

#: A run of rows: the segments that hold it, and its rows in each.
Cut = list[tuple[Segment, slice]]


def cutter(spool: Spool) -> Callable[[int, int], Cut]:
    """Gives the rows from one up to another."""
    firsts = [0, *accumulate(segment.rows for segment in spool.segments)]

    def cut(start: int, stop: int) -> Cut:
        return [
            (
                spool.segments[j],
                slice(max(0, start - firsts[j]), min(stop, firsts[j + 1]) - firsts[j]),
            )
            for j in range(bisect_right(firsts, start) - 1, bisect_left(firsts, stop))
        ]

    return cut


@dataclass(frozen=True)
class Spooled:
    """The rows of a part, in codes other than the spool's."""

    rows: Cut
    #: The codes that they have for the part's items, in order of first appearance.
    codes: NDArray[np.integer]

    @classmethod
    def afresh(cls, segments: list[Segment], items: Items) -> "Spooled":
        return cls([(each, slice(0, each.rows)) for each in segments], np.arange(len(items)))


def in_whole_codes(
    workers: Workers,
    files: DataFiles,
    encoder: Encoder,
    tasks: Iterable[Callable[[], tuple[Spooled, Items, T]]],
) -> Generator[tuple[list[Segment], T], None, None]:
    """For each task in turn: its rows, and whatever else it found. Close it when leaving early."""
    roles, waiting = encoder.roles, deque[T]()
    # The items of cells stay in the order of their columns.
    baskets = bool(roles.split) or not (roles.wide or roles.lines)

    def recodings(
        parts: Iterator[tuple[Spooled, Items, T]],
    ) -> Iterator[Callable[[], list[Segment]]]:
        for spooled, items, found in parts:
            waiting.append(found)
            yield partial(recode_part, files, spooled, encoder.take_in(items), baskets)

    with (
        closing(workers.ordered(tasks)) as parts,
        closing(workers.ordered(recodings(parts), urgent=True)) as finished,
    ):
        for segments in finished:
            yield segments, waiting.popleft()


def recode_part(
    files: DataFiles, part: Spooled, codes: NDArray[np.uint32], baskets: bool
) -> list[Segment]:
    """Only the files that would differ are written again."""
    same, highest = np.array_equal(part.codes, codes), int(codes.max(initial=0))
    table = np.zeros(part.codes.max(initial=0) + 1, np.uint32)
    table[part.codes] = codes

    def rewritten(segment: Segment, rows: slice) -> Segment:
        whole = rows.stop - rows.start == segment.rows

        def cut(kind: str, ref: FileRef | None) -> FileRef | None:
            return ref if whole or not ref else files.write_table(kind, files.read_batch(ref)[rows])

        items = segment.items
        if not (whole and same):
            batch = files.read_batch(items)[rows]
            old = raw_rows(batch.select(["items"]))
            new = narrow(recoded(old.offsets, old.items, table, baskets and not same), highest)
            lists = pa.ListArray.from_arrays(pa.array(old.offsets, pa.int32()), pa.array(new))
            items = files.write_table("items", batch.set_column(0, "items", lists))
        keys, given = cut("keys", segment.keys), cut("given", segment.given)
        return replace(
            segment, rows=rows.stop - rows.start, items=items, keys=keys, given=given, labels=None
        )

    return [rewritten(*each) for each in part.rows]
