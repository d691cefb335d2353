"""Compares tonight's rows with the last run's, and gives the unchanged ones their old slots."""

from collections.abc import Iterator
from dataclasses import replace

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
from streamclust.methods.base import UNPLACED
from streamclust.store.manifest import Result, Run, Segment
from streamclust.store.spool import write_labels

Hashes = NDArray[np.uint64]


class Comparison:
    """Rows are compared by key, and by a hash of their content that does not depend on codes."""

    def __init__(self, context: Context) -> None:
        self._context, self._new, self._old = context, context.run, context.previous
        self.in_step = False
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
        dropped = [j for j, name in enumerate(roles.columns) if name in roles.left_out]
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

    def carry_labels(self) -> bool:
        """Write the new rows' starting labels, and return whether nothing at all has changed."""
        run, segments = self._new, self._new.read.spool.segments
        sizes = [segment.rows for segment in segments]
        key, old_key = ([*map(str.casefold, roles_used(r).key)] for r in (run, self._old))
        keyed = bool(key) and key == old_key
        self.in_step = in_step = self._in_step(sizes)
        found = self._old_rows() if in_step else self._by_key() if keyed else self._by_content()
        added = updated = done = 0
        for segment, old in zip(segments, recut(found, sizes), strict=True):
            known = old["slot"].is_valid().to_numpy(zero_copy_only=False)
            same = known & (
                old["hash"].fill_null(0).to_numpy() == self._hash(segment, self._new_hashes)
            )
            slots = np.where(same, old["slot"].fill_null(0).to_numpy(), UNPLACED).astype(np.int32)
            segment.labels = write_labels(self._context.files, slots)
            added, updated = added + int(np.sum(~known)), updated + int(np.sum(known & ~same))
            done += segment.rows
            self._context.control.report("match", done, run.read.spool.rows)
        if not (in_step or keyed):
            added = self._surplus()
        removed = self._old.read.spool.rows + added - run.read.spool.rows
        run.changes = {"added": added, "updated": updated, "removed": removed}
        return not (added or updated or removed) and (in_step or keyed)

    def _in_step(self, sizes: list[int]) -> bool:
        """Whether the same rows came in the same order, which needs no join."""
        if sum(sizes) != self._old.read.spool.rows:
            return False
        pairs = zip(recut(self._old_rows(), sizes), self._new_rows(), strict=True)
        return all(old.drop_columns("slot").equals(new.drop_columns("slot")) for old, new in pairs)

    def _by_key(self) -> Iterator[pa.RecordBatch]:
        context = self._context
        keys = context.rows().key_batches()
        return look_up(keys, self._old_rows(), context.resources, context.control)

    def _surplus(self) -> int:
        """The new rows that no old one accounts for. One more copy of a row is a new row too."""
        old, new = (
            (b.select(["hash"]) for b in rows) for rows in (self._old_rows(), self._new_rows())
        )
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
