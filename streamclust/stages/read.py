"""Reads the source once, encodes it and spools it; and groups lines into baskets."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pyarrow as pa

from streamclust.control import Pause
from streamclust.encoding import keys as key_tools
from streamclust.encoding import screening
from streamclust.encoding.encoder import Encoder
from streamclust.encoding.lines import group_lines
from streamclust.encoding.shape import Shape, require_columns, shape_of
from streamclust.errors import InputError, StreamclustError
from streamclust.methods.base import Method
from streamclust.names import listing
from streamclust.sources.cursor import Batch, Cursor
from streamclust.sources.source import Source
from streamclust.stages.begin import new_run
from streamclust.stages.work import Work, log, shape_used
from streamclust.store.manifest import Spool
from streamclust.store.spool import SpoolWriter, read_encoded, read_keys
from streamclust.units import plural

_ATTEMPTS = 3


class RowsError(InputError):
    """The rows themselves are at fault, so what was read of them is of no use."""


def inspect(source: Source, method: Method, cursor: Cursor) -> Shape:
    shape = shape_of(source, cursor, numeric=method._numeric, unlike=method._unlike)
    method._check_shape(wide=shape.wide)
    return shape


def read(work: Work) -> None:
    if work.source.data is None:
        raise InputError(
            "This job's rows came from memory, and it has to read them again. Pass them to "
            "Job.open as `source`."
        )
    for _ in range(_ATTEMPTS):
        with work.source._reading(work.resources) as cursor:
            fingerprint = cursor.fingerprint()
            if work.run.position is not None and work.run.fingerprint != fingerprint:
                _start_over(work, "The source changed since the read began, so it is read afresh.")
            elif work.run.position is None and work.run.reading:
                _start_over(
                    work, "The last read left no position to go on from, so it starts again."
                )
            work.run.fingerprint = fingerprint
            reading = _Read(work, cursor)
            try:
                reading.all()
            except InputError as error:
                if cursor.fingerprint() == fingerprint:
                    raise RowsError(*error.args) from error
            if cursor.fingerprint() == fingerprint:
                work.enter("group" if work.run.lines else "check")
                return
        _start_over(work, "The source changed while it was read, so it is read afresh.")
    raise StreamclustError(
        f"The source changed during each of {_ATTEMPTS} reads. Earlier results are safe; run again "
        "when nothing is writing to it."
    )


def _start_over(work: Work, why: str) -> None:
    log.warning(why)
    work.manifest.run = new_run(work, work.run.settings, fresh=work.run.kind == "fit")
    work.commit()
    work.writer.tidy()


class _Read:
    def __init__(self, work: Work, cursor: Cursor) -> None:
        self.work, self.cursor, self.run = work, cursor, work.run
        run = self.run
        self.shape = (
            inspect(work.source, work.method, cursor) if run.shape is None else shape_used(run)
        )
        if gone := set(self.shape.needed()) - set(cursor.schema.names):
            raise InputError(
                f"{cursor.name} no longer has the column {listing(sorted(gone))}. Earlier results "
                "are safe; put it back, or start over with --restart."
            )
        if self.shape.lines and run.lines is None:
            run.lines = Spool()
        self.spool = run.lines or run.spool
        self.first = 0 if run.lines else run.first_segment
        self.rows = sum(segment.rows for segment in self.spool.segments[self.first :])
        self.position = run.position
        self.is_new: Callable[[pa.RecordBatch], pa.RecordBatch] = lambda batch: batch
        if run.kind == "append":
            self._only_new_rows()

    def all(self) -> None:
        work, run, cursor = self.work, self.run, self.cursor
        run.reading = True
        work.commit()
        work.control.report("read", self.rows)
        opened = cursor.read(self.shape.needed(), key=self.shape.key, position=self.position)
        with closing(work.control.ahead(iter(opened), cursor.interrupt)) as batches:
            head = self._screen(batches) if run.shape is None else []
            self._spool(head, batches)
        run.reading = False
        if not self.rows and run.kind != "append":
            raise InputError(
                f"There are no rows in {cursor.name}: it is empty. Nothing was changed."
            )
        log.info("Read %s.", plural(self.rows, "line" if run.lines else "row"))

    def _only_new_rows(self) -> None:
        previous, key, cursor = self.work.previous, self.shape.key, self.cursor
        if cursor.appends(key) and previous.position is not None:
            self.position = previous.position if self.position is None else self.position
            return
        if not key:
            raise InputError(
                f"--append-only cannot tell which rows of {cursor.name} are new. It needs a key "
                "that rises, or a folder of Parquet files."
            )
        old = partial(read_keys, self.work.files, previous.spool.segments)
        by_length = key_tools.digit_columns(old())
        last = key_tools.greatest(old(), by_length)

        def above_last(batch: pa.RecordBatch) -> pa.RecordBatch:
            keys = key_tools.key_columns(batch, key, cursor.schema, 0)
            assert keys is not None
            return batch.filter(
                pa.array(key_tools.compare(key_tools.ordering(keys, by_length), last) > 0)
            )

        self.is_new = above_last

    def _screen(self, batches: Iterator[Batch]) -> list[Batch]:
        """Settle the columns on the first rows, and return the batches that this took."""
        work, shape, head = self.work, self.shape, list[Batch]()
        settled = set(shape.columns + shape.numeric) if work.source.columns else set()
        if self.run.kind == "refresh":
            # A column on the borderline must not come and go from one night to the next.
            before = shape_used(work.previous)
            settled |= {*before.item_columns, *before.numeric}
            shape.left_out |= {
                n: why for n, why in before.left_out.items() if n in shape.columns + shape.numeric
            }
            settled |= set(shape.left_out)
        if set(shape.columns + shape.numeric) - settled:
            for batch in batches:
                head.append(batch)
                if sum(len(each.data) for each in head) >= screening.HEAD_ROWS:
                    break
        screening.screen_head(shape, [batch.data for batch in head], settled)
        if any(len(batch.data) for batch in head):
            require_columns(shape, self.cursor.name)
        tell_left_out(work, shape.left_out)
        return head

    def _spool(self, head: list[Batch], batches: Iterator[Batch]) -> None:
        work, control = self.work, self.work.control
        known = work.items_of(self.spool, self.run) if self.spool.vocabulary else None
        encoder = Encoder(self.shape, work.options.memory, known)
        writer = SpoolWriter(work.files)
        # Not every batch has a position, and only one that has can end a checkpoint.
        seekable = False
        try:
            while True:
                try:
                    batch = head.pop(0) if head else next(batches, None)
                except (Pause, StreamclustError):
                    if seekable:
                        self._save(encoder, writer)
                        work.commit()
                    raise
                if batch is None:
                    break
                self._encode(batch, encoder, writer)
                self.position, seekable = batch.position, batch.position is not None
                control.advanced()
                total = round(self.rows / batch.progress) if batch.progress else None
                control.report("read", self.rows, total and max(total, self.rows))
                if seekable and work.wants_checkpoint:
                    self._save(encoder, writer)
                    work.checkpoint()
                elif control.should_pause:
                    raise Pause
            self._save(encoder, writer)
        finally:
            writer.wait()

    def _encode(self, batch: Batch, encoder: Encoder, writer: SpoolWriter) -> None:
        data, before = self.is_new(batch.data), len(encoder.vocabulary)
        for part in encoder.encode(data, self.cursor.schema, self.rows):
            writer.add(part)
        self.rows += len(data)
        grown = len(encoder.vocabulary) > max(before, screening.MOST_VALUES)
        if grown and self.shape.wide and self.run.kind == "fit" and not self.work.source.columns:
            # Stop encoding an identifier that the first rows hid, before it fills the memory.
            sizes = np.bincount(encoder.vocabulary.item_columns())
            for j in np.flatnonzero(sizes > screening.MOST_VALUES):
                self.shape.left_out[self.shape.columns[j]] = screening.IDENTIFIER

    def _save(self, encoder: Encoder, writer: SpoolWriter) -> None:
        self.run.shape, self.run.position = asdict(self.shape), self.position
        _extend(self.work, self.spool, encoder, writer)


def _extend(work: Work, spool: Spool, encoder: Encoder, writer: SpoolWriter) -> None:
    if written := writer.drain():
        spool.segments += written
        spool.vocabulary = work.files.write_table("vocabulary", encoder.items().to_table())
        work.run.items = len(encoder.vocabulary)


def tell_left_out(work: Work, left_out: dict[str, str]) -> None:
    for why in dict.fromkeys(left_out.values()):
        names = [name for name, reason in left_out.items() if reason == why]
        cure = screening.CURES.get(why, "")
        work.notice(f"Left out {listing(names)}: {why}. {cure}".strip())


def group(work: Work) -> None:
    run, control = work.run, work.control
    assert run.lines is not None
    if run.lines.segments:
        known = work.items_of(run.spool, run) if run.spool.vocabulary else None
        encoder = Encoder(replace(shape_used(run), lines=False), work.options.memory, known)
        writer = SpoolWriter(work.files)
        done = sum(segment.rows for segment in run.spool.segments[run.first_segment :])
        control.report("group", done)
        staged = partial(read_encoded, work.files, run.lines.segments)
        baskets = group_lines(
            staged, work.items_of(run.lines, run), encoder, work.resources, control, done
        )
        try:
            for part in baskets:
                writer.add(part)
                done += len(part.rows)
                control.advanced()
                control.report("group", done)
                control.check()
                if control.checkpoint_due:
                    _extend(work, run.spool, encoder, writer)
                    work.commit()
            _extend(work, run.spool, encoder, writer)
        except Pause:
            _extend(work, run.spool, encoder, writer)
            work.commit()
            raise
        finally:
            baskets.close()
            writer.wait()
        log.info("Grouped them into %s.", plural(done, "basket"))
    run.lines = None
    work.enter("check")
