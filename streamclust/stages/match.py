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
from streamclust.errors import JobDamagedError
from streamclust.methods.base import UNPLACED
from streamclust.stages.drift import measure_drift
from streamclust.stages.finish import conclude
from streamclust.stages.work import Work, log, shape_used
from streamclust.store.manifest import Place, Run, Segment
from streamclust.store.spool import key_schema, read_batch, read_keys, read_labels, write_labels

Hashes = NDArray[np.uint64]


def match(work: Work) -> None:
    run, in_step = work.run, False
    work.control.report("match")
    if run.kind == "append":
        added = run.spool.rows - work.previous.spool.rows
        run.changes = {"added": added, "updated": 0, "removed": 0}
        same = not added
    else:
        try:
            comparison = _Comparison(work)
            # An append placed its rows without scanning them again, which a refresh now does.
            same = comparison.carry_labels() and not work.previous.appended
            in_step = comparison.in_step
        except JobDamagedError as error:
            same = _without_old_rows(work, error)
    if same:
        _unchanged(work, in_step=in_step)
        return
    log.info(
        "Rows since the last run: %s.", ", ".join(f"{n:,} {how}" for how, n in run.changes.items())
    )
    measure_drift(work)
    work.enter("start")


def _without_old_rows(work: Work, error: JobDamagedError) -> bool:
    """Go on from the last model alone, if the damage is only to the rows that it replaces."""
    run = work.run
    work.load_model(work.previous)
    for segment in run.spool.segments:
        for ref in filter(None, (segment.items, segment.keys, run.spool.vocabulary)):
            work.files.read(ref)
        segment.labels = None
    work.notice(
        f"{str(error).split('. ')[0]}. The last run's rows cannot be compared with these, so every "
        "row starts where the last model puts it."
    )
    run.changes = {"added": run.spool.rows, "updated": 0, "removed": work.previous.spool.rows}
    return False


def _unchanged(work: Work, *, in_step: bool) -> None:
    run, before, options = work.run, work.previous, work.options
    model = work.load_model(before)
    looser = options.max_scans > before.limits["max_scans"] and not before.converged
    stricter = (
        options.tolerance < before.limits["tolerance"]
        and len(before.scans) < options.max_scans
        and before.scans[-1].moved > options.tolerance * before.spool.rows
    )
    if run.kind == "refresh" and (looser or stricter):
        log.info("The rows are unchanged, and the new limits allow more scans.")
        work.model, run.scans, run.place = replace(model, numbers=None), list(before.scans), Place()
        work.save_model()
        work.enter("scan")
        return
    log.info("The rows and settings are unchanged, and so are the labels.")
    kept = replace(
        before, settings=run.settings, position=run.position, fingerprint=run.fingerprint
    )
    # Keeping the old files where they will do lets an open reader of the labels go on.
    if not in_step or _key_schema(work, run) != _key_schema(work, before):
        kept = replace(kept, shape=run.shape, spool=run.spool, parts=run.parts)
    conclude(work, kept, unchanged=True)


def _key_schema(work: Work, run: Run) -> pa.Schema:
    return key_schema(work.files, run.spool.segments)


class _Comparison:
    """Rows are compared by key, and by a hash of their content that does not depend on codes."""

    def __init__(self, work: Work) -> None:
        self._work, self._new, self._old = work, work.run, work.previous
        self.in_step = False
        old, new = (self._items(run) for run in (self._old, self._new))
        codes = new.codes_in(old).astype(np.int64)
        # An item of a column that the last run did not use is as new as any other.
        codes = np.where(codes >= 0, codes, len(old) + np.arange(len(new)))
        hashes = priorities(0, 0, len(old) + len(new))
        self._old_hashes = self._used(self._old, old, hashes[: len(old)])
        self._new_hashes = self._used(self._new, new, hashes[codes])

    def _items(self, run: Run) -> Items:
        return self._work.items_of(run.spool, run)

    @staticmethod
    def _used(run: Run, items: Items, hashes: Hashes) -> Hashes:
        shape = shape_used(run)
        dropped = [j for j, name in enumerate(shape.columns) if name in shape.left_out]
        return np.where(np.isin(items.column_of, dropped), np.uint64(0), hashes)

    def _hash(self, segment: Segment, item_hashes: Hashes) -> Hashes:
        rows = raw_rows(read_batch(self._work.files, segment.items))
        hashes = rows.sum_over_items(item_hashes)
        for column in [] if rows.numbers is None else rows.numbers.T:
            hashes = mixed(hashes + np.ascontiguousarray(column).view(np.uint64))
        given: list[Array] = (
            read_batch(self._work.files, segment.given).columns if segment.given else []
        )
        for classes in given:
            coded = classes.fill_null("").dictionary_encode()
            texts = [
                xxhash.xxh3_64_intdigest(text.encode()) for text in coded.dictionary.to_pylist()
            ]
            hashes = mixed(hashes + np.array(texts, np.uint64)[coded.indices.to_numpy()])
        return hashes

    def _rows(self, run: Run, item_hashes: Hashes) -> Iterator[pa.RecordBatch]:
        """The key, the hash and the slot of each row."""
        files, segments = self._work.files, run.spool.segments
        for segment, keys in zip(segments, read_keys(files, segments), strict=True):
            self._work.control.check()
            slots = read_labels(
                files, segment if run is self._old else replace(segment, labels=None)
            )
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
        run, segments = self._new, self._new.spool.segments
        sizes = [segment.rows for segment in segments]
        key, old_key = ([*map(str.casefold, shape_used(r).key)] for r in (run, self._old))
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
            segment.labels = write_labels(self._work.files, slots)
            added, updated = added + int(np.sum(~known)), updated + int(np.sum(known & ~same))
            done += segment.rows
            self._work.control.report("match", done, run.spool.rows)
        # Without a key, more copies of an old row are new rows too.
        added = max(added, run.spool.rows - self._old.spool.rows)
        removed = self._old.spool.rows + added - run.spool.rows
        run.changes = {"added": added, "updated": updated, "removed": removed}
        return not (added or updated or removed) and (in_step or keyed)

    def _in_step(self, sizes: list[int]) -> bool:
        """Whether the same rows came in the same order, which needs no join."""
        if sum(sizes) != self._old.spool.rows:
            return False
        pairs = zip(recut(self._old_rows(), sizes), self._new_rows(), strict=True)
        return all(old.drop_columns("slot").equals(new.drop_columns("slot")) for old, new in pairs)

    def _by_key(self) -> Iterator[pa.RecordBatch]:
        work = self._work
        keys = read_keys(work.files, self._new.spool.segments)
        return look_up(keys, self._old_rows(), work.resources, work.control)

    def _by_content(self) -> Iterator[pa.RecordBatch]:
        work = self._work
        old = (batch.select(["hash", "slot"]) for batch in self._old_rows())
        sql = "SELECT hash AS content, hash, min(slot) AS slot FROM old GROUP BY hash"
        distinct = query(sql, work.resources, work.control, old=old)
        new = (batch.select(["hash"]) for batch in self._new_rows())
        return look_up(new, distinct, work.resources, work.control)
