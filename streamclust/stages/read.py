"""Reads the source once, encodes it and spools it."""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import asdict
from functools import partial

import pyarrow as pa

from streamclust.control import Pause
from streamclust.encoding import keys as key_tools
from streamclust.encoding import screening
from streamclust.encoding.encoder import Encoder
from streamclust.encoding.values import is_text
from streamclust.errors import InputError, StreamclustError
from streamclust.names import listing
from streamclust.sources.cursor import Batch, Cursor
from streamclust.stages.begin import new_run
from streamclust.stages.columns import may_drop_columns, screen, shape_for
from streamclust.stages.work import Work, log
from streamclust.store.manifest import Spool
from streamclust.store.spool import SpoolWriter, alike, key_schema, read_keys
from streamclust.units import plural

_ATTEMPTS = 3


class RowsError(InputError):
    """The rows themselves are at fault, or the settings that they were read with."""


def read_in_order(work: Work, cursor: Cursor) -> None:
    _Read(work, cursor).all()


def read(work: Work, spool: Callable[[Work, Cursor], None] = read_in_order) -> None:
    """Have `spool` do the reading, again if the source changes under it."""
    for _ in range(_ATTEMPTS):
        with work.source._reading(work.resources, work.control) as cursor:
            fingerprint = cursor.fingerprint()
            if work.run.resumable and work.run.fingerprint != fingerprint:
                _start_over(work, "The source changed since the read began, so it is read afresh.")
            elif work.run.reading and not work.run.resumable:
                _start_over(
                    work, "The last read left no position to go on from, so it starts again."
                )
            work.run.fingerprint = fingerprint
            try:
                spool(work, cursor)
                _count(work, cursor)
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


def _count(work: Work, cursor: Cursor) -> None:
    run = work.run
    rows = run.lines.rows if run.lines else run.new_rows
    if not rows and run.kind != "append":
        raise InputError(f"There are no rows in {cursor.name}: it is empty. Nothing was changed.")
    log.info("Read %s.", plural(rows, "line" if run.lines else "row"))


def _start_over(work: Work, why: str) -> None:
    log.warning(why)
    old = work.run
    work.manifest.run = new_run(work, old.settings, old.kind, in_parts=old.parts is not None)
    work.commit()
    work.writer.tidy()


class _Read:
    def __init__(self, work: Work, cursor: Cursor) -> None:
        self.work, self.cursor, self.run = work, cursor, work.run
        run = self.run
        self.shape = shape_for(work, cursor)
        if self.shape.lines and run.lines is None:
            run.lines = Spool()
        self.spool = run.lines or run.spool
        self.rows = run.lines.rows if run.lines else run.new_rows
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
            head = screen(work, self.shape, batches, cursor.name) if run.shape is None else []
            self._spool(head, batches)
        run.reading = False

    def _only_new_rows(self) -> None:
        previous, key, cursor = self.work.previous, self.shape.key, self.cursor
        if cursor.appends(key) and previous.position is not None:
            if self.work.source._is_database and (
                len(key) > 1 or is_text(cursor.schema.field(key[0]).type)
            ):
                self.work.notice(
                    f"--append-only takes only the rows that the database sorts after the last "
                    f"{listing(key)}. Text and composite keys often do not rise in that order: "
                    "'1000' comes before '999'."
                )
            self.position = previous.position if self.position is None else self.position
            return
        if not key:
            raise InputError(
                f"--append-only cannot tell which rows of {cursor.name} are new. It needs a key "
                "that rises, or a folder of Parquet files."
            )
        old = partial(read_keys, self.work.files, previous.spool.segments)
        schema = key_schema(self.work.files, previous.spool.segments)
        by_length = key_tools.digit_columns(old())
        last = key_tools.greatest(old(), by_length)

        def above_last(batch: pa.RecordBatch) -> pa.RecordBatch:
            keys = key_tools.key_columns(batch, key, cursor.schema, 0)
            assert keys is not None
            keys = alike([keys], schema)[0]
            return batch.filter(
                pa.array(key_tools.compare(key_tools.ordering(keys, by_length), last) > 0)
            )

        self.is_new = above_last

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
                if seekable:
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
        if len(encoder.vocabulary) > before and may_drop_columns(self.work, self.shape):
            screening.drop_overgrown(self.shape, encoder.vocabulary)

    def _save(self, encoder: Encoder, writer: SpoolWriter) -> None:
        self.run.shape, self.run.position = asdict(self.shape), self.position
        extend(self.work, self.spool, encoder, writer)


def extend(work: Work, spool: Spool, encoder: Encoder, writer: SpoolWriter) -> None:
    if written := writer.drain():
        spool.segments += written
        spool.vocabulary = work.files.write_table("vocabulary", encoder.items().to_table())
        work.run.items = len(encoder.vocabulary)
