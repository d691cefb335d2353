"""The scan loop. Every method gets its checkpoints from here."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import closing
from functools import partial

import numpy as np

from streamclust._ext.rows import Rows
from streamclust.control import Pause
from streamclust.encoding.projection import Projection, translator
from streamclust.methods.base import UNPLACED, Labels
from streamclust.stages.blocks import Block, blocks
from streamclust.stages.work import Work, log
from streamclust.store.files import FileRef
from streamclust.store.manifest import Place, Run, Scan
from streamclust.store.spool import write_labels
from streamclust.threads import in_thread
from streamclust.units import plural

#: A kernel is given about this much work at a time, so that a pause is never long in coming.
_SLICE_SECONDS = 0.05


def scan(work: Work) -> Scan:
    """Do the next scan, or the rest of it. The run is then either done or ready for another."""
    learner = work.current_model().learner
    _Sweep(work, learner.assign).run()
    return record_scan(work, settled=learner.end_scan())


def reporter(work: Work) -> Callable[[int], None]:
    """Tells how many rows the pass in hand has done."""
    run = work.run
    return partial(work.control.report, run.stage, total=run.new_rows, scan=run.scan_in_hand)


def used_up(run: Run, max_scans: int) -> bool:
    """Whether the limit, which may have been lowered, allows no more. A scan under way may end."""
    return len(run.scans) >= max_scans and run.place == Place(run.first_segment) and not run.wave


def record_scan(work: Work, *, settled: bool) -> Scan:
    run, learner = work.run, work.current_model().learner
    clusters = int(np.count_nonzero(learner.features.n))
    done = Scan(
        len(run.scans) + 1,
        run.place.moved,
        learner.objective(),
        round(run.place.seconds, 4),
        clusters,
    )
    run.scans.append(done)
    run.place = Place(run.first_segment)
    run.converged = settled or done.moved <= work.options.tolerance * run.spool.rows
    if run.kind == "append":
        run.converged = work.previous.converged
    log.info(
        f"Scan {done.number}: {plural(done.moved, 'row')} moved, {plural(clusters, 'cluster')}, "
        f"objective {done.objective:.6g}, {done.seconds:.2f} s."
    )
    if run.converged or run.kind == "append" or used_up(run, work.options.max_scans):
        run.stage = "done"
    else:
        work.save_model()
        work.commit()
    return done


def carry(work: Work) -> None:
    """Fill a refresh's empty clusters: old rows where they were, new ones by the old model."""
    model, before = work.current_model(), work.load_model(work.previous)
    translate = translator(model.space, before.space)

    def adopt(rows: Rows, labels: Labels) -> int:
        if len(new := np.flatnonzero(labels < 0)):
            inherited = before.learner.inherit(translate(rows.take(new)))
            # A row that the old model cannot place may yet have items that the new one knows.
            labels[new] = np.where(inherited < 0, UNPLACED, inherited)
        if not model.space.numeric:
            labels[rows.lengths == 0] = UNPLACED  # its items may have fallen below --min-support
        model.learner.adopt(rows, labels)
        return 0

    _Sweep(work, adopt).run()
    work.run.place = Place()
    work.save_model()
    work.enter("scan")


class _Sweep:
    """One pass over the spool from the run's place, in which `apply` may change labels."""

    def __init__(self, work: Work, apply: Callable[[Rows, Labels], int]) -> None:
        self._work, self._apply = work, apply
        self._segments = work.run.spool.segments
        self._writing: tuple[int, Future[FileRef]] | None = None
        #: A block of the segment whose labels in memory are newer than those on disk.
        self._unsaved: Block | None = None
        self._slice_items = 2_000.0
        self._done, self._report = work.run.rows_scanned, reporter(work)
        self._clock = time.monotonic()

    def run(self) -> None:
        work, run = self._work, self._work.run
        projection = Projection(work.items_of(run.spool, run), work.current_model().space)
        self._report(self._done)
        try:
            with closing(
                work.control.ahead(blocks(work.files, self._segments, projection, run.place))
            ) as stream:
                for block in stream:
                    self._through(block)
            self._settle()
        except Pause:
            self._checkpoint()
            raise
        finally:
            if self._writing:
                self._writing[1].exception()

    def _through(self, block: Block) -> None:
        control, place = self._work.control, self._work.run.place
        work_a_row = 1 + len(block.rows.items) / len(block.rows)
        at = 0
        while at < len(block.rows):
            control.check()
            if control.checkpoint_due and self._unsaved:
                self._checkpoint()
            stop = min(len(block.rows), at + 1 + int(self._slice_items / work_a_row))
            labels = block.labels[block.start + at : block.start + stop]
            began = time.monotonic()
            place.moved += self._apply(block.rows.slice(at, stop), labels)
            rate = (stop - at) * work_a_row / max(time.monotonic() - began, 1e-6)
            self._slice_items = min(4 * self._slice_items, rate * _SLICE_SECONDS, 1e9)
            self._done, at, self._unsaved = self._done + stop - at, stop, block
            place.segment, place.row = block.segment, block.start + stop
            if place.row == len(block.labels):
                place.segment, place.row = block.segment + 1, 0
                self._write_labels()
                if control.checkpoint_due:
                    self._checkpoint()
            control.advanced()
            self._report(self._done)

    def _write_labels(self) -> None:
        self._collect()
        if block := self._unsaved:
            self._writing = (
                block.segment,
                in_thread(lambda: write_labels(self._work.files, block.labels)),
            )
            self._unsaved = None

    def _collect(self) -> None:
        if self._writing:
            (index, written), self._writing = self._writing, None
            self._segments[index].labels = written.result()

    def _settle(self) -> None:
        """Bring the run's record up to the last row done."""
        self._write_labels()
        self._collect()
        now = time.monotonic()
        self._work.run.place.seconds += now - self._clock
        self._clock = now

    def _checkpoint(self) -> None:
        self._settle()
        self._work.save_model()
        self._work.commit()
