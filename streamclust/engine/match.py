"""Compares tonight's rows with those of a result, and gives the unchanged ones their old slots."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import xxhash
from numpy.typing import NDArray

from streamclust.encoding.items import Items
from streamclust.encoding.outofcore import look_up, query, recut
from streamclust.encoding.projection import raw_rows
from streamclust.encoding.reservoir import mixed, priorities
from streamclust.encoding.values import Array
from streamclust.engine.context import Context, roles_used
from streamclust.engine.overlap import Overlap
from streamclust.methods.base import UNPLACED, Labels
from streamclust.store.manifest import Result, Run, Segment
from streamclust.store.model_state import numbered
from streamclust.store.spool import write_labels

Hashes = NDArray[np.uint64]


class Comparison:
    """Rows are compared by key, and by a hash of their content that does not depend on codes."""

    def __init__(self, context: Context, before: Result) -> None:
        self._context, self._new, self._old = context, context.run, before
        self._sizes = [segment.rows for segment in self._new.read.spool.segments]
        key, old_key = ([*map(str.casefold, roles_used(r).key)] for r in (self._new, before))
        self._keyed = bool(key) and key == old_key
        #: Rows added, updated and removed, once the rows have been matched.
        self.changes: dict[str, int] = {}
        old, new = (self._items(run) for run in (self._old, self._new))
        codes = new.codes_in(old).astype(np.int64)
        # An item of a column that the last run did not use is as new as any other.
        codes = np.where(codes >= 0, codes, len(old) + np.arange(len(new)))
        hashes = priorities(0, 0, len(old) + len(new))
        self._old_hashes = self._used(self._old, old, hashes[: len(old)])
        self._new_hashes = self._used(self._new, new, hashes[codes])

    def _items(self, run: Run | Result) -> Items:
        return self._context.rows(run).items()

    @staticmethod
    def _used(run: Run | Result, items: Items, hashes: Hashes) -> Hashes:
        roles = roles_used(run)
        dropped = [j for j, name in enumerate(roles.places) if name in roles.left_out]
        return np.where(np.isin(items.column_of, dropped), np.uint64(0), hashes)

    def _hash(self, segment: Segment, item_hashes: Hashes) -> Hashes:
        rows = raw_rows(self._context.files.read_batch(segment.items))
        hashes = rows.sum_over_items(item_hashes)
        for column in [] if rows.numbers is None else rows.numbers.T:
            hashes = mixed(hashes + np.ascontiguousarray(column).view(np.uint64))
        given: list[Array] = (
            self._context.files.read_batch(segment.given).columns if segment.given else []
        )
        for classes in given:
            coded = classes.fill_null("").dictionary_encode()
            texts = [
                xxhash.xxh3_64_intdigest(text.encode()) for text in coded.dictionary.to_pylist()
            ]
            hashes = mixed(hashes + np.array(texts, np.uint64)[coded.indices.to_numpy()])
        return hashes

    def _rows(self, run: Run | Result, item_hashes: Hashes) -> Iterator[pa.RecordBatch]:
        """The key, the hash and the slot of each row."""
        rows = self._context.rows(run)
        for segment, keys in zip(rows.segments, rows.key_batches(), strict=True):
            self._context.control.check()
            slots = rows.labels(segment if run is self._old else replace(segment, labels=None))
            columns = [*keys.columns, pa.array(self._hash(segment, item_hashes)), pa.array(slots)]
            yield pa.record_batch(
                columns, names=[*(f"key{j}" for j in range(keys.num_columns)), "hash", "slot"]
            )

    def _old_rows(self) -> Iterator[pa.RecordBatch]:
        return self._rows(self._old, self._old_hashes)

    def _new_rows(self) -> Iterator[pa.RecordBatch]:
        return self._rows(self._new, self._new_hashes)

    @cached_property
    def in_step(self) -> bool:
        """Whether the same rows came in the same order, which needs no join."""
        if sum(self._sizes) != self._old.read.spool.rows:
            return False
        pairs = zip(recut(self._old_rows(), self._sizes), self._new_rows(), strict=True)
        return all(old.drop_columns("slot").equals(new.drop_columns("slot")) for old, new in pairs)

    def carry_labels(self) -> bool:
        """Write the new rows' starting labels, and return whether nothing at all has changed."""
        run, done = self._new, 0
        run.carried = []
        for segment, slots, same in self._matches():
            segment.labels = write_labels(self._context.files, np.where(same, slots, UNPLACED))
            run.carried.append(segment.labels)
            self._context.control.report("match", done := done + segment.rows, sum(self._sizes))
        run.changes = self.changes
        return not any(self.changes.values()) and (self.in_step or self._keyed)

    def unchanged(self) -> int:
        return sum(int(same.sum()) for _, _, same in self._matches())

    def crossed(self, numbers: Labels) -> tuple[Overlap, int]:
        """The rows that old and new clusters share, and the unchanged rows whose number differs.

        `numbers` are those of the new run's slots.
        """
        rows, before = self._context.rows(), self._context.numbers_of(self._old)
        overlap, relabelled = Overlap(), 0
        for segment, slots, same in self._matches():
            old, new = numbered(before, slots), numbered(numbers, rows.labels(segment))
            overlap.add(old, new)
            relabelled += int(np.sum(same & (old != new)))
        return overlap, relabelled

    def _matches(self) -> Iterator[tuple[Segment, Labels, NDArray[np.bool_]]]:
        """Each new segment, its rows' old slots or UNPLACED, and which rows are unchanged."""
        old, new = self._old.read, self._new.read
        # A refit may take other columns from the very same file.
        aligned = self.in_step or (
            not (roles_used(self._old).key or roles_used(self._new).key)
            and (old.fingerprint, old.spool.rows) == (new.fingerprint, new.spool.rows)
            and old.fingerprint is not None
            and self._old.kind != "append"
        )
        found = (
            self._old_rows() if aligned else self._by_key() if self._keyed else self._by_content()
        )
        added = updated = 0
        for segment, was in zip(new.spool.segments, recut(found, self._sizes), strict=True):
            known = was["slot"].is_valid().to_numpy(zero_copy_only=False)
            hashes = was["hash"].fill_null(0).to_numpy()
            same = known & (hashes == self._hash(segment, self._new_hashes))
            added, updated = added + int(np.sum(~known)), updated + int(np.sum(known & ~same))
            yield segment, was["slot"].fill_null(UNPLACED).to_numpy(), same
        if not (aligned or self._keyed):
            added = self.surplus()
        removed = old.spool.rows + added - new.spool.rows
        self.changes = {"added": added, "updated": updated, "removed": removed}

    def _by_key(self) -> Iterator[pa.RecordBatch]:
        context = self._context
        keys = context.rows().key_batches()
        return look_up(keys, self._old_rows(), context.resources, context.control)

    def surplus(self) -> int:
        """The rows read that no old one accounts for. One more copy of a row is a new row too."""
        read = islice(self._new_rows(), self._new.first_segment, None)
        old, new = ((b.select(["hash"]) for b in rows) for rows in (self._old_rows(), read))
        sql = (
            "SELECT sum(greatest(more, 0))::BIGINT FROM (SELECT sum(sign) AS more FROM ("
            "SELECT hash, 1 AS sign FROM new UNION ALL SELECT hash, -1 FROM old) GROUP BY hash)"
        )
        [total] = query(sql, self._context.resources, self._context.control, old=old, new=new)
        return int(total[0][0].as_py())

    def _by_content(self) -> Iterator[pa.RecordBatch]:
        context = self._context
        old = (batch.select(["hash", "slot"]) for batch in self._old_rows())
        sql = "SELECT hash AS content, hash, min(slot) AS slot FROM old GROUP BY hash"
        distinct = query(sql, context.resources, context.control, old=old)
        new = (batch.select(["hash"]) for batch in self._new_rows())
        return look_up(new, distinct, context.resources, context.control)
