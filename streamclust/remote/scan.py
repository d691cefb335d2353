"""A scan in waves: the parts of a wave start from the same clusters, and their changes add up.

Which parts share a wave follows from the data alone, and changes are added in the order of the
parts, so the labels do not depend on the workers. docs/dask.md has the reasoning.
"""

import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from streamclust.control import Pause
from streamclust.methods.base import NO_CLUSTER, UNPLACED
from streamclust.remote import tasks
from streamclust.remote.dataset import spooled_parts
from streamclust.stages.scan import record_scan, reporter
from streamclust.stages.work import Work
from streamclust.store.manifest import Place, Scan, Wave
from streamclust.store.snapshot import layout_of
from streamclust.store.spool import read_labels, write_labels


def wave_size(parts: int, scans: Sequence[Scan]) -> int:
    """All parts at once, halved by each scan that moved no fewer rows than the one before.

    Parts that push rows back and forth thus come to take turns, and then every move is a gain.
    """
    stalls = sum(later.moved >= earlier.moved for earlier, later in pairwise(scans))
    return max(1, parts >> stalls)


def scan_parts(work: Work) -> Scan:
    run, parts = work.run, spooled_parts(work)
    starts = [0, *accumulate(len(part.segments) for part in parts)]
    while (first := starts.index(run.place.segment)) < len(parts) or run.wave:
        if run.wave is None:
            features = work.current_model().learner.features
            # With no cluster yet, each part would invent its own.
            size = wave_size(len(parts), run.scans) if features.slots else 1
            work.save_model()
            assert run.model is not None
            run.wave = Wave(
                run.model, min(len(parts), first + size), np.flatnonzero(features.n).tolist()
            )
        _Wave(work, run.wave).run(parts[first : run.wave.end])
        run.wave = None
    return record_scan(work, settled=work.current_model().learner.end_scan())


class _Wave:
    def __init__(self, work: Work, wave: Wave) -> None:
        self._work, self._wave, self._model = work, wave, work.current_model()
        self._clock = time.monotonic()

    def run(self, parts: Sequence[tasks.Spooled]) -> None:
        work, run, control = self._work, self._work.run, self._work.control
        resources = work.resources.for_task()
        scans = (partial(tasks.scan_part, part, self._wave.model, resources) for part in parts)
        done, report = run.rows_scanned, reporter(work)
        report(done)
        try:
            with closing(work.workers().ordered(scans)) as results:
                for part, scanned in zip(parts, results, strict=True):
                    self._take_in(part, scanned)
                    done += sum(segment.rows for segment in part.segments)
                    control.advanced()
                    report(done)
                    control.check()
                    if control.checkpoint_due:
                        self._checkpoint()
        except Pause:
            self._checkpoint()
            raise
        self._settle()

    def _take_in(self, part: tasks.Spooled, scanned: tasks.Scanned) -> None:
        work, features = self._work, self._model.learner.features
        slots = np.arange(scanned.joined.slots, dtype=np.int32)
        features.change(scanned.left, np.where(scanned.left.n > 0, slots, -1), -1)
        slots[scanned.opened] = -1
        features.change(scanned.joined, slots, 1)
        labels = scanned.labels
        if len(scanned.opened):
            self._settle()
            slots[scanned.opened] = self._model.learner.admit(
                scanned.joined, scanned.opened, self._wave.occupied
            )
            if (slots[scanned.opened] != scanned.opened).any():
                # Not left to a worker: a pause must not part it from the change to the features.
                padded = np.append(slots, [UNPLACED, NO_CLUSTER])
                written = [
                    replace(s, labels=ref) for s, ref in zip(part.segments, labels, strict=True)
                ]
                labels = [
                    write_labels(work.files, padded[read_labels(work.files, s)]) for s in written
                ]
        for segment, ref in zip(part.segments, labels, strict=True):
            segment.labels = ref
        place = work.run.place
        work.run.place = Place(
            place.segment + len(labels), 0, place.moved + scanned.moved, place.seconds
        )

    def _settle(self) -> None:
        """Rebuild what the learner derives from its features, and account for the time."""
        model, work = self._model, self._work
        layout = layout_of(model.space, work.resources)
        model.learner = work.method._restore(layout, model.learner.features, model.learner.state())
        now = time.monotonic()
        work.run.place.seconds += now - self._clock
        self._clock = now

    def _checkpoint(self) -> None:
        self._settle()
        self._work.save_model()
        self._work.commit()
