"""Compares tonight's rows with those of a result, and gives the unchanged ones their old slots."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust.encoding.items import Items
from streamclust.encoding.join import ADDED, SAME, UPDATED, Join, groups_of
from streamclust.encoding.keys import primitive
from streamclust.encoding.reservoir import priorities
from streamclust.encoding.words import Words
from streamclust.engine.check import rising_ends
from streamclust.engine.context import Context, roles_used
from streamclust.engine.dask.recode import cutter
from streamclust.engine.dask.sharing import sharing
from streamclust.engine.hashed import HashedRows, Matches, in_place
from streamclust.engine.overlap import Overlap
from streamclust.methods.base import UNPLACED, Labels
from streamclust.runtime.shelf import Shelf
from streamclust.runtime.workers import Workers
from streamclust.store.files import DataFiles, FileRef
from streamclust.store.manifest import Result, Run, Segment, Spool
from streamclust.store.model_state import numbered
from streamclust.store.spool import SpoolReader, write_labels

T = TypeVar("T")

_Matcher = Callable[[], Matches]
#: What a task makes of a segment, its rows' old slots or UNPLACED, and which rows are unchanged.
_Use = Callable[[SpoolReader, Segment, Labels, NDArray[np.bool_]], T]


class Comparison:
    """Rows are compared by key, and by a hash of their content that does not depend on codes.

    All the work is in tasks, for the run's workers or for threads.
    """

    def __init__(self, context: Context, before: Result) -> None:
        self._context, self._new, self._old = context, context.run, before
        self._segments = self._new.read.spool.segments
        key, old_key = ([*map(str.casefold, roles_used(r).key)] for r in (self._new, before))
        self._keyed = bool(key) and key == old_key
        self._files = SpoolReader(context.files, Spool())
        #: Rows added, updated and removed, once the rows have been matched.
        self.changes: dict[str, int] = {}
        old, new = (context.rows(run).items() for run in (self._old, self._new))
        codes = new.codes_in(old).astype(np.int64)
        # An item of a column that the last run did not use is as new as any other.
        codes = np.where(codes >= 0, codes, len(old) + np.arange(len(new)))
        hashes = priorities(0, 0, len(old) + len(new))
        self._old_hashes = _used(self._old, old, hashes[: len(old)])
        self._new_hashes = _used(self._new, new, hashes[codes])

    @cached_property
    def in_step(self) -> bool:
        """Whether the same rows came in the same order, which needs no join."""
        if self._new.read.spool.rows != self._old.read.spool.rows or not self._keys_alike:
            return False
        old = self._old.read.spool.segments
        with sharing(self._context) as (workers, shelf):
            if _checksums(old) == _checksums(self._segments) and np.array_equal(
                self._old_hashes, self._new_hashes
            ):
                # Damaged files must not be kept for the rows that were read.
                others = (o for o, n in zip(old, self._segments, strict=True) if o.items != n.items)
                workers.all(partial(verify, self._files.files, each) for each in others)
                return True
            sides = self._sides(shelf, by_key=True)
            sums = [workers.total((rows.digest for rows in side), 0) for side in sides]
        return sums[0] % 2**64 == sums[1] % 2**64

    def carry_labels(self) -> bool:
        """Write the new rows' starting labels, and return whether nothing at all has changed."""
        run, done = self._new, 0
        run.carried = []
        with closing(self._each(_carried)) as written:
            for segment, labels in written:
                segment.labels = labels
                run.carried.append(labels)
                self._context.control.report("match", done := done + segment.rows, run.new_rows)
        run.changes = self.changes
        return not any(self.changes.values()) and (self.in_step or self._keyed)

    def unchanged(self) -> int:
        return sum(rows for _, rows in self._each(_unchanged))

    def crossed(self, numbers: Labels) -> tuple[Overlap, int]:
        """The rows that old and new clusters share, and the unchanged rows whose number differs.

        `numbers` are those of the new run's slots.
        """
        overlap, relabelled = Overlap(), 0
        crossing = partial(_crossed, self._context.numbers_of(self._old), numbers)
        for _, (shared, moved) in self._each(crossing):
            overlap.update(shared)
            relabelled += moved
        return overlap, relabelled

    def surplus(self) -> int:
        """The rows read that no old one accounts for. One more copy of a row is a new row too."""
        with sharing(self._context) as (workers, shelf):
            return self._join(workers, shelf, self._new.first_segment, by_key=False)[1]

    def _each(self, use: _Use[T]) -> Generator[tuple[Segment, T], None, None]:
        """Each new segment, and what a task made of its matches."""
        old, new, in_step = self._old.read, self._new.read, self.in_step
        # A refit may take other columns from the very same file, whose row numbers are then a key.
        by_key = self._keyed or (
            not (roles_used(self._old).key or roles_used(self._new).key)
            and (old.fingerprint, old.spool.rows) == (new.fingerprint, new.spool.rows)
            and old.fingerprint is not None
            and self._old.kind != "append"
        )
        states, surplus = np.zeros(2, np.int64), 0
        with sharing(self._context) as (workers, shelf):
            matches: list[_Matcher]
            if in_step:
                cut = cutter(old.spool)
                ends = accumulate((each.rows for each in self._segments), initial=0)
                matches = [partial(in_place, self._files, cut(*rows)) for rows in pairwise(ends)]
            elif not (matches := self._merges(workers, shelf)):
                join, surplus = self._join(workers, shelf, 0, by_key=by_key)
                matches = [partial(join.answers, j) for j in range(len(self._segments))]
            pairs = zip(self._segments, matches, strict=True)
            tasks = (partial(_matched, use, self._files, *pair) for pair in pairs)
            with closing(workers.ordered(tasks)) as results:
                for segment, (made, counts) in zip(self._segments, results, strict=True):
                    self._context.control.check()
                    states += counts
                    yield segment, made
        added, updated = int(states[ADDED]) if by_key else surplus, int(states[UPDATED])
        removed = old.spool.rows + added - new.spool.rows
        self.changes = {"added": added, "updated": updated, "removed": removed}

    def _merges(self, workers: Workers, shelf: Shelf) -> list[_Matcher]:
        """Keys that are rising integers, as most are, are matched where they lie."""
        schema = self._schemas[0]
        if not (self._keyed and self._keys_alike and len(schema) == 1):
            return []
        if not pa.types.is_integer(primitive(pa.array([], schema.types[0])).type):
            return []
        (old, new), spans = self._sides(shelf, by_key=True), []
        for side in (old, new):
            if not (ends := rising_ends([rows.keys for rows in side], schema, workers)):
                return []
            spans.append([primitive(each[0]).to_pylist() for each in ends])
        firsts, lasts = ([span[end] for span in spans[0]] for end in (0, -1))
        return [
            partial(
                rows.merged_with, old[bisect_left(lasts, span[0]) : bisect_right(firsts, span[-1])]
            )
            for rows, span in zip(new, spans[1], strict=True)
        ]

    def _join(
        self, workers: Workers, shelf: Shelf, first: int, *, by_key: bool
    ) -> tuple[Join, int]:
        """Of the new segments from the `first` on; and how many of their rows are additions."""
        old, new = self._sides(shelf, by_key=by_key)
        new = new[first:]
        groups = groups_of(sum(rows.segment.rows for rows in old + new))
        join = Join(shelf, groups, len(old), len(new))
        workers.all(
            [partial(rows.shelve_old, join, j) for j, rows in enumerate(old)]
            + [partial(rows.shelve_new, join, j) for j, rows in enumerate(new)]
        )
        return join, workers.total((partial(join.answer, group) for group in range(groups)), 0)

    @cached_property
    def _schemas(self) -> list[pa.Schema]:
        return [self._context.rows(run).key_schema() for run in (self._old, self._new)]

    @property
    def _keys_alike(self) -> bool:
        """A key may be a number on one side and text on the other, as when one came from CSV."""
        return bool(self._schemas[0].types == self._schemas[1].types)

    def _sides(self, shelf: Shelf, *, by_key: bool) -> list[list[HashedRows]]:
        """The old segments, and the new."""
        sides = []
        for name, run, hashes, schema in (
            ("old", self._old, self._old_hashes, self._schemas[0]),
            ("new", self._new, self._new_hashes, self._schemas[1]),
        ):
            shelf.put(name, pa.record_batch({"hash": np.append(hashes, np.uint64(0))}))
            segments, key = run.read.spool.segments, schema if by_key else None
            firsts = accumulate((each.rows for each in segments), initial=0)
            rows = partial(HashedRows, self._files, shelf, name, key, not self._keys_alike)
            sides.append(list(map(rows, segments, firsts)))
        return sides


def _used(run: Run | Result, items: Items, hashes: Words) -> Words:
    roles = roles_used(run)
    dropped = [j for j, name in enumerate(roles.places) if name in roles.left_out]
    return np.where(np.isin(items.column_of, dropped), np.uint64(0), hashes)


def _checksums(segments: Sequence[Segment]) -> list[str | None]:
    return [
        ref.xxh3 if ref else None
        for each in segments
        for ref in (each.items, each.keys, each.given)
    ]


def verify(files: DataFiles, segment: Segment) -> None:
    for ref in filter(None, (segment.items, segment.keys, segment.given)):
        files.read(ref)


def _matched(
    use: _Use[T], reader: SpoolReader, segment: Segment, matches: _Matcher
) -> tuple[T, list[int]]:
    slots, states = matches()
    made = use(reader, segment, np.where(states == ADDED, UNPLACED, slots), states == SAME)
    return made, [int(np.count_nonzero(states == state)) for state in (ADDED, UPDATED)]


def _carried(reader: SpoolReader, _: Segment, slots: Labels, same: NDArray[np.bool_]) -> FileRef:
    return write_labels(reader.files, np.where(same, slots, UNPLACED))


def _unchanged(_: SpoolReader, __: Segment, ___: Labels, same: NDArray[np.bool_]) -> int:
    return int(np.count_nonzero(same))


def _crossed(
    before: Labels,
    now: Labels,
    reader: SpoolReader,
    segment: Segment,
    slots: Labels,
    same: NDArray[np.bool_],
) -> tuple[Overlap, int]:
    old, new, overlap = numbered(before, slots), numbered(now, reader.labels(segment)), Overlap()
    overlap.add(old, new)
    return overlap, int(np.count_nonzero(same & (old != new)))
