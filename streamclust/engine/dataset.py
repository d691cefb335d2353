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
from streamclust.runtime.threads import in_order
from streamclust.store.model_state import layout_of

#: A sample takes at least so much of the spool, since a method may ask for more rows once it has
#: seen how long they are, and that would cost another pass.
_CHEAP_BYTES = 2 << 20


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
            held = self._reservoir = self._draw(max(size, self._cheap_rows()))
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
        counts, control, done = np.zeros(self.layout.items, np.int64), self._context.control, 0
        with closing(control.ahead(self._context.rows().blocks(self._codebook))) as ahead:
            for block in ahead:
                control.report("sample", done, self.rows)
                control.check()
                block.rows.count_items(counts)
                done += len(block.rows)
        return counts

    def _cheap_rows(self) -> int:
        stored = sum(each.items.size for each in self._context.run.read.spool.segments)
        return _CHEAP_BYTES * self.rows // stored

    def _draw(self, size: int) -> Reservoir:
        share = (1.1 * size + 100) / self.rows
        while True:
            reservoir = Reservoir(size, self._context.method.seed, share)
            reservoir.merge(*self._samples(reservoir))
            if len(reservoir.ranks) == size or share >= 1:
                return reservoir
            share *= 4  # many rows were empty

    def _samples(self, empty: Reservoir) -> Iterator[Reservoir]:
        """Those of the parts of the spool."""
        context = self._context
        control, segments = context.control, context.run.read.spool.segments
        drawing = context.rows().sample(self._codebook, empty)
        with closing(control.ahead(in_order(drawing, context.resources.streams))) as samples:
            for done, drawn in enumerate(samples):
                control.report("sample", done * self.rows // len(segments), self.rows)
                control.check()
                yield drawn
