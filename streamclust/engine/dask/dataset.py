"""Counts and samples, gathered from the parts."""

from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from streamclust.encoding.reservoir import Reservoir
from streamclust.engine.context import Context
from streamclust.engine.dask import tasks
from streamclust.engine.dataset import SpoolDataset
from streamclust.store.manifest import Spool
from streamclust.store.spool import SpoolReader


def spooled_parts(context: Context) -> list[SpoolReader]:
    whole, parts = context.rows(), context.run.read.parts
    assert parts is not None
    return [
        replace(whole, spool=Spool(whole.segments[start:stop], whole.spool.vocabulary))
        for start, stop in pairwise([0, *accumulate(parts)])
        if start < stop  # a filter may have left a part no rows
    ]


class PartsDataset(SpoolDataset):
    """Gives the same counts and the same sample as one pass over the whole spool."""

    def _count(self) -> NDArray[np.int64]:
        counts = np.zeros(self.layout.items, np.int64)
        counting = (
            partial(tasks.count_part, part, self._codebook) for part in spooled_parts(self._context)
        )
        for more in self._context.workers.ordered(counting):
            counts += more
        return counts

    def _draw(self, size: int) -> Reservoir:
        parts, seed = spooled_parts(self._context), self._context.method.seed
        firsts = [0, *accumulate(part.spool.rows for part in parts)]
        share = (1.1 * size + 100) / self.rows
        while True:
            merged = Reservoir(size, seed)
            drawing = (
                partial(tasks.sample_part, part, self._codebook, size, seed, first, share)
                for part, first in zip(parts, firsts, strict=False)
            )
            for drawn in self._context.workers.ordered(drawing):
                merged.merge(drawn)
            if len(merged.ranks) == size or share >= 1:
                return merged
            share *= 4  # many rows were empty
