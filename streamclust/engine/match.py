"""Compares tonight's rows with those of a result, and gives the unchanged ones their old slots."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.keys import Texts
from streamclust.encoding import words
from streamclust.encoding.dictionaries import buffers_of
from streamclust.encoding.items import Items
from streamclust.encoding.join import ADDED, SAME, UPDATED, Join, groups_of
from streamclust.encoding.projection import raw_rows
from streamclust.encoding.reservoir import mixed, priorities
from streamclust.encoding.values import as_text
from streamclust.encoding.words import Words
from streamclust.engine.check import keys_in
from streamclust.engine.context import Context, roles_used
from streamclust.engine.dask.recode import Cut, cutter
from streamclust.engine.dask.sharing import sharing
from streamclust.engine.overlap import Overlap
from streamclust.methods.base import UNPLACED, Labels
from streamclust.runtime.shelf import Shelf
from streamclust.runtime.workers import Workers
from streamclust.store.files import DataFiles, FileRef
from streamclust.store.manifest import Result, Run, Segment, Spool
from streamclust.store.model_state import numbered
from streamclust.store.spool import SpoolReader, write_labels

T = TypeVar("T")

_BLOCK = 1 << 15

#: Gives the old slot of each row of a segment, and whether the row is ADDED, UPDATED or the SAME.
_Matches = Callable[[], tuple[Labels, NDArray[np.int8]]]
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
        added = updated = 0
        with sharing(self._context) as (workers, shelf):
            matches: Sequence[_Matches]
            if in_step:
                cut, ends = (
                    cutter(old.spool),
                    accumulate((s.rows for s in self._segments), initial=0),
                )
                matches = [partial(_in_place, self._files, cut(*rows)) for rows in pairwise(ends)]
            else:
                join, added = self._join(workers, shelf, 0, by_key=by_key)
                matches = [partial(join.answers, j) for j in range(len(self._segments))]
            pairs = zip(self._segments, matches, strict=True)
            tasks = (partial(_matched, use, self._files, *pair) for pair in pairs)
            with closing(workers.ordered(tasks)) as results:
                for segment, (made, changed) in zip(self._segments, results, strict=True):
                    self._context.control.check()
                    updated += changed
                    yield segment, made
        removed = old.spool.rows + added - new.spool.rows
        self.changes = {"added": added, "updated": updated, "removed": removed}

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

    def _sides(self, shelf: Shelf, *, by_key: bool) -> list[list["_Rows"]]:
        """The old segments, and the new."""
        sides = []
        for name, run, hashes, schema in (
            ("old", self._old, self._old_hashes, self._schemas[0]),
            ("new", self._new, self._new_hashes, self._schemas[1]),
        ):
            shelf.put(name, pa.record_batch({"hash": np.append(hashes, np.uint64(0))}))
            segments, key = run.read.spool.segments, schema if by_key else None
            firsts = accumulate((each.rows for each in segments), initial=0)
            rows = partial(_Rows, self._files, shelf, name, key, not self._keys_alike)
            sides.append(list(map(rows, segments, firsts)))
        return sides


@dataclass(frozen=True)
class _Rows:
    """A segment, with what a task needs to hash its rows."""

    reader: SpoolReader
    #: Where the hashes of the items are.
    shelf: Shelf
    name: str
    key: pa.Schema | None
    key_as_text: bool
    segment: Segment
    first_row: int

    def digest(self) -> int:
        """The sum of these is the same for the same rows, however they are cut into segments."""
        keys = self._keys()
        assert keys is not None
        placed = mixed(keys + priorities(0, self.first_row, self.segment.rows))
        return int(mixed(placed + self._content()).sum())

    def shelve_old(self, join: Join, index: int) -> None:
        join.add_old(index, self._keys(), self._content(), self.reader.labels(self.segment))

    def shelve_new(self, join: Join, index: int) -> None:
        join.add_new(index, self._keys(), self._content())

    def _keys(self) -> Words | None:
        if self.key is None:
            return None
        if self.segment.keys is None:
            return priorities(1, self.first_row, self.segment.rows)
        keys = keys_in(self.reader.files, self.segment.keys, self.key)
        if self.key_as_text:
            keys = pa.record_batch(list(map(as_text, keys.columns)), names=keys.schema.names)
        return words.hashes(keys)

    def _content(self) -> Words:
        files, segment, of_items = self.reader.files, self.segment, self.shelf.get(self.name)
        assert of_items is not None
        table, item_hashes = files.read_batch(segment.items), of_items["hash"].to_numpy()
        # Few rows at a time, so that their codes are widened within the processor's cache.
        blocks = (table.select(["items"])[at : at + _BLOCK] for at in range(0, len(table), _BLOCK))
        hashes = np.concatenate([raw_rows(each).sum_over_items(item_hashes) for each in blocks])
        for numbers in table.columns[1:]:
            hashes = mixed(hashes + numbers.to_numpy().view(np.uint64))
        for classes in files.read_batch(segment.given).columns if segment.given else ():
            hashes = mixed(hashes + Texts(*buffers_of(classes.fill_null(""))).hashes())
        return hashes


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


def _in_place(reader: SpoolReader, cut: Cut) -> tuple[Labels, NDArray[np.int8]]:
    slots = np.concatenate([reader.labels(segment)[rows] for segment, rows in cut])
    return slots, np.full(len(slots), SAME, np.int8)


def _matched(
    use: _Use[T], reader: SpoolReader, segment: Segment, matches: _Matches
) -> tuple[T, int]:
    slots, states = matches()
    made = use(reader, segment, np.where(states == ADDED, UNPLACED, slots), states == SAME)
    return made, int(np.count_nonzero(states == UPDATED))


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
