"""The spool as a method sees it before the first scan: counts, a sample, and resumable steps."""

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.projection import Projection, Space
from streamclust.encoding.reservoir import Reservoir
from streamclust.stages.blocks import blocks
from streamclust.stages.work import Work
from streamclust.store.snapshot import layout_of


class SpoolDataset:
    """Implements methods.base.Dataset. A pass is made only if the method asks for what it gives."""

    def __init__(self, work: Work, space: Space) -> None:
        self._work = work
        self._space = space
        self.layout = layout_of(space, work.resources)
        self.rows = work.run.spool.rows
        self._counts: NDArray[np.int64] | None = None
        self._reservoir = Reservoir(0, work.method.seed)
        run = work.run
        saved = work.files.read_arrays(run.steps) if run.steps else {}
        self._steps = {name: saved[f"step{j}"] for j, name in enumerate(run.step_names)}

    def counts(self) -> NDArray[np.int64]:
        if self._counts is None:
            self._counts = self._count()
        return self._counts

    def sample(self, size: int) -> Rows:
        held = self._reservoir
        if held.rows is None or (size > held.size == len(held.rows)):
            held = self._reservoir = self._draw(size)
        assert held.rows is not None
        return held.rows.slice(0, size)

    def step(self, name: str, compute: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        if name not in self._steps:
            self._work.control.report("start")
            self._steps[name] = np.asarray(compute())
            self._work.control.advanced()
            if self._work.wants_checkpoint:
                self.save()
                self._work.checkpoint()
        return self._steps[name].copy()

    def save(self) -> None:
        run = self._work.run
        if len(self._steps) > len(run.step_names):
            arrays = {f"step{j}": array for j, array in enumerate(self._steps.values())}
            run.steps, run.step_names = (
                self._work.files.write_arrays("steps", arrays),
                list(self._steps),
            )

    def _count(self) -> NDArray[np.int64]:
        counts = np.zeros(self.layout.items, np.int64)
        for _, rows in self._pass():
            rows.count_items(counts)
        return counts

    def _draw(self, size: int) -> Reservoir:
        reservoir = Reservoir(size, self._work.method.seed)
        for first, rows in self._pass():
            reservoir.offer(rows, first)
        return reservoir

    def _pass(self) -> Iterator[tuple[int, Rows]]:
        work, spool, first = self._work, self._work.run.spool, 0
        projection = Projection(work.items_of(spool, work.run), self._space)
        with closing(work.control.ahead(blocks(work.files, spool.segments, projection))) as ahead:
            for block in ahead:
                work.control.report("sample", first, self.rows)
                work.control.check()
                yield first, block.rows
                first += len(block.rows)
