"""The spool as a method sees it before the first scan: counts, a sample, and resumable steps."""

from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.projection import Codebook
from streamclust.encoding.reservoir import Reservoir
from streamclust.engine.context import Context
from streamclust.methods.base import Dataset, Learner
from streamclust.store.model_state import layout_of


class SpoolDataset:
    """Implements methods.base.Dataset. A pass is made only if the method asks for what it gives."""

    def __init__(self, context: Context, codebook: Codebook) -> None:
        self._context = context
        self._codebook = codebook
        self.layout = layout_of(codebook, context.resources)
        self.rows = context.run.read.spool.rows
        self._counts: NDArray[np.int64] | None = None
        self._reservoir = Reservoir(0, context.method.seed)
        at = context.run.at
        saved = context.files.read_arrays(at.steps) if at.steps else {}
        self._steps = {name: saved[f"step{j}"] for j, name in enumerate(at.step_names)}
        self._stepped: Callable[[], None] = lambda: None

    def initialise(self, start: Callable[[Dataset], Learner]) -> Learner:
        try:
            with self._context.steps("start", self._save) as self._stepped:
                return start(self)
        finally:
            self._stepped = lambda: None  # a cycle, which would keep the sample and the model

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
            self._context.control.report("start")
            self._steps[name] = np.asarray(compute())
            self._stepped()
        return self._steps[name].copy()

    def _save(self) -> None:
        at = self._context.run.at
        if len(self._steps) > len(at.step_names):
            arrays = {f"step{j}": array for j, array in enumerate(self._steps.values())}
            at.steps = self._context.files.write_arrays("steps", arrays)
            at.step_names = list(self._steps)

    def _count(self) -> NDArray[np.int64]:
        counts = np.zeros(self.layout.items, np.int64)
        for _, rows in self._pass():
            rows.count_items(counts)
        return counts

    def _draw(self, size: int) -> Reservoir:
        reservoir = Reservoir(size, self._context.method.seed)
        for first, rows in self._pass():
            reservoir.offer(rows, first)
        return reservoir

    def _pass(self) -> Iterator[tuple[int, Rows]]:
        control, first = self._context.control, 0
        with closing(control.ahead(self._context.rows().blocks(self._codebook))) as ahead:
            for block in ahead:
                control.report("sample", first, self.rows)
                control.check()
                yield first, block.rows
                first += len(block.rows)
