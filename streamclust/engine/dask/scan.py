"""A scan in waves: the parts of a wave start from the same clusters, and their changes add up.

Which parts share a wave follows from the data alone, and changes are added in the order of the
parts, so the labels do not depend on the workers. docs/dask.md has the reasoning.
"""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from streamclust.engine.context import Context
from streamclust.engine.dask import tasks
from streamclust.engine.dask.dataset import bundled, spooled_parts
from streamclust.engine.scan import Pass, carry
from streamclust.methods.base import NO_CLUSTER, UNPLACED
from streamclust.runtime.resources import Resources
from streamclust.store.files import FileRef
from streamclust.store.manifest import Result, Scan, ScanPoint, SourceRows, Wave
from streamclust.store.model_state import layout_of
from streamclust.store.spool import SpoolReader, write_labels

_Task = Callable[[SpoolReader, FileRef, Resources], tasks.Scanned]


def wave_size(parts: int, scans: Sequence[Scan]) -> int:
    """All parts at once, halved by each scan that moved no fewer rows than the one before.

    Parts that push rows back and forth thus come to take turns, and then every move is a gain.
    """
    stalls = sum(later.moved >= earlier.moved for earlier, later in pairwise(scans))
    return max(1, parts >> stalls)


def scan_parts(context: Context) -> None:
    # Asking also fixes what such a method goes by in this scan, before any change is taken in.
    _in_waves(context, tasks.scan_part, independent=context.model.learner.proposer() is not None)


def carry_parts(context: Context, before: Result) -> None:
    """As `scan.carry`, in which no row depends on another."""
    at = context.run.at
    if at.wave is None and at.point != ScanPoint():  # begun by a release that carried alone
        return carry(context, before)
    old = replace(before, read=SourceRows())
    _in_waves(context, partial(tasks.carry_part, old), independent=True)
    at.point = ScanPoint()
    return context.save_model()


def _in_waves(context: Context, task: _Task, *, independent: bool) -> None:
    """`independent` is whether no row's label depends on what becomes of another."""
    at, clusters, parts = context.run.at, context.run.clusters, spooled_parts(context)
    starts = [0, *accumulate(len(part.segments) for part in parts)]
    while (first := starts.index(at.point.segment)) < len(parts) or at.wave:
        if at.wave is None:
            context.save_model()
            assert clusters.model is not None
            features = context.model.learner.features
            # With no cluster yet, each part would invent its own.
            size = wave_size(len(parts), clusters.scans) if features.slots else 1
            end = len(parts) if independent else min(len(parts), first + size)
            at.wave = Wave(clusters.model, end, np.flatnonzero(features.n).tolist())
        own = parts[first : at.wave.end]
        _Wave(context, at.wave).run(task, bundled(context, own) if independent else own)
        at.wave = None


class _Wave(Pass):
    def __init__(self, context: Context, wave: Wave) -> None:
        super().__init__(context)
        self._wave, self._model = wave, context.model

    def run(self, task: _Task, parts: Sequence[SpoolReader]) -> None:
        context, resources = self._context, self._context.resources.for_task()
        scans = (partial(task, part, self._wave.model, resources) for part in parts)
        with self._steps() as step, closing(context.workers.ordered(scans)) as results:
            for part, scanned in zip(parts, results, strict=True):
                self._take_in(part, scanned)
                step(context.run.rows_scanned)
        self._settle()

    def _take_in(self, part: SpoolReader, scanned: tasks.Scanned) -> None:
        context, features = self._context, self._model.learner.features
        self._model.learner.take_in(scanned.tallies)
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
                labels = [write_labels(context.files, padded[part.labels(s)]) for s in written]
        for segment, ref in zip(part.segments, labels, strict=True):
            segment.labels = ref
        context.run.at.point.segment += len(labels)
        context.run.at.point.moved += scanned.moved

    def _settle(self) -> None:
        """Rebuild what the learner derives from its features."""
        model, context = self._model, self._context
        layout = layout_of(model.codebook, context.resources)
        model.learner = context.method._restore(
            layout, model.learner.features, model.learner.state()
        )
        super()._settle()
