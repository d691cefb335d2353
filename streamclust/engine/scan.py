"""Passes over the spool in which a method may change labels."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager, closing
from functools import partial

import numpy as np

from streamclust._ext.rows import Rows
from streamclust.encoding.projection import translator
from streamclust.engine.context import Context
from streamclust.engine.loop import log
from streamclust.methods.base import UNPLACED, Labels
from streamclust.runtime.threads import in_order, in_thread
from streamclust.runtime.units import plural
from streamclust.store.files import FileRef
from streamclust.store.manifest import Result, Run, Scan, ScanPoint
from streamclust.store.model_state import ModelState
from streamclust.store.spool import Block, write_labels

#: A kernel is given about this much work at a time, so that a pause is never long in coming.
_SLICE_SECONDS = 0.05


def scan_in_order(context: Context) -> None:
    """Do the next scan, or the rest of it."""
    learner = context.model.learner
    if propose := learner.proposer():
        _Sweep(context, learner.move, propose).run()
    else:
        _Sweep(context, learner.assign).run()


def used_up(run: Run, max_scans: int) -> bool:
    """Whether the limit, which may have been lowered, allows no more. A scan under way may end."""
    between = run.at.point == ScanPoint(run.first_segment) and not run.at.wave
    return len(run.clusters.scans) >= max_scans and between


def record_scan(context: Context) -> None:
    run, learner, point = context.run, context.model.learner, context.run.at.point
    settled = learner.end_scan()
    clusters = int(np.count_nonzero(learner.features.n))
    number = len(run.clusters.scans) + 1
    done = Scan(number, point.moved, learner.objective(), round(point.seconds, 4), clusters)
    run.clusters.scans.append(done)
    run.clusters.converged = (
        settled or done.moved <= context.options.tolerance * run.read.spool.rows
    )
    run.at.point, context.scanned = ScanPoint(run.first_segment), done
    log.info(
        f"Scan {done.number}: {plural(done.moved, 'row')} moved, {plural(clusters, 'cluster')}, "
        f"objective {done.objective:.6g}, {done.seconds:.2f} s."
    )


def carry(context: Context, before: Result) -> None:
    """Fill a refresh's empty clusters: old rows where they were, new ones by the old model."""
    _Sweep(context, adopter(context.model, context.load_model(before))).run()
    context.run.at.point = ScanPoint()
    context.save_model()


def adopter(model: ModelState, before: ModelState) -> Callable[[Rows, Labels], int]:
    """It keeps only the old model's learner, since two whole models are a refresh's peak."""
    translate, inherit = translator(model.codebook, before.codebook), before.learner.inherit

    def adopt(rows: Rows, labels: Labels) -> int:
        if len(new := np.flatnonzero(labels < 0)):
            inherited = inherit(translate(rows.take(new)))
            # A row that the old model cannot place may yet have items that the new one knows.
            labels[new] = np.where(inherited < 0, UNPLACED, inherited)
        if not model.codebook.numeric:
            labels[rows.lengths == 0] = UNPLACED  # its items may have fallen below --min-support
        model.learner.adopt(rows, labels)
        return 0

    return adopt


class Pass:
    """What a pass on this machine and one on workers share: its steps, and its clock."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._clock = time.monotonic()

    def _steps(self) -> AbstractContextManager[Callable[[int], None]]:
        def save() -> None:
            self._settle()
            context.save_model()

        context, run = self._context, self._context.run
        return context.steps(
            run.stage, save, done=run.rows_scanned, total=run.new_rows, scan=run.scan_number
        )

    def _settle(self) -> None:
        """Bring the run's record up to the last row done."""
        now = time.monotonic()
        self._context.run.at.point.seconds += now - self._clock
        self._clock = now


class _Sweep(Pass):
    """One pass from the run's scan point, in which `apply` may change rows' labels.

    It also gets the labels from `propose`, if there is one, which runs ahead on several threads.
    """

    def __init__(
        self,
        context: Context,
        apply: Callable[..., int],
        propose: Callable[[Rows, Labels], Labels] | None = None,
    ) -> None:
        super().__init__(context)
        self._apply, self._propose = apply, propose
        self._writing: tuple[int, Future[FileRef]] | None = None
        #: A block of the segment whose labels in memory are newer than those on disk.
        self._unsaved: Block | None = None
        self._slice_items = 2_000.0
        self._done = context.run.rows_scanned

    def run(self) -> None:
        context = self._context
        makers = context.rows().block_makers(context.model.codebook, context.run.at.point)
        tasks = (partial(self._prepared, make) for make in makers)
        blocks = in_order(tasks, context.resources.streams if self._propose else 1)
        try:
            with self._steps() as step, closing(context.control.ahead(blocks)) as stream:
                context.control.check()
                for block, labels in stream:
                    self._through(block, labels, step)
            self._settle()
        finally:
            if self._writing:
                self._writing[1].exception()

    def _prepared(self, make: Callable[[], Block]) -> tuple[Block, list[Labels]]:
        block = make()
        own = block.labels[block.start : block.start + len(block.rows)]
        return block, [own, self._propose(block.rows, own)] if self._propose else [own]

    def _through(self, block: Block, labels: list[Labels], step: Callable[[int], None]) -> None:
        point = self._context.run.at.point
        numbers = 0 if block.rows.numbers is None else block.rows.numbers.size
        work_a_row = 1 + (len(block.rows.items) + numbers) / len(block.rows)
        at = 0
        while at < len(block.rows):
            stop = min(len(block.rows), at + 1 + int(self._slice_items / work_a_row))
            began = time.monotonic()
            point.moved += self._apply(
                block.rows.slice(at, stop), *(each[at:stop] for each in labels)
            )
            rate = (stop - at) * work_a_row / max(time.monotonic() - began, 1e-6)
            self._slice_items = min(4 * self._slice_items, rate * _SLICE_SECONDS, 1e9)
            self._done, at, self._unsaved = self._done + stop - at, stop, block
            point.segment, point.row = block.segment, block.start + stop
            if point.row == len(block.labels):
                point.segment, point.row = block.segment + 1, 0
                self._write_labels()
            step(self._done)

    def _write_labels(self) -> None:
        self._collect()
        if block := self._unsaved:
            written = in_thread(lambda: write_labels(self._context.files, block.labels))
            self._writing, self._unsaved = (block.segment, written), None

    def _collect(self) -> None:
        if self._writing:
            (index, written), self._writing = self._writing, None
            self._context.run.read.spool.segments[index].labels = written.result()

    def _settle(self) -> None:
        self._write_labels()
        self._collect()
        super()._settle()
