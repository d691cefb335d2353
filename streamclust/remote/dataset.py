"""Counts and samples, gathered from the parts."""

from functools import partial
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from streamclust.encoding.reservoir import Reservoir
from streamclust.remote import tasks
from streamclust.stages.dataset import SpoolDataset
from streamclust.stages.work import Work, shape_used


def spooled_parts(work: Work) -> list[tasks.Spooled]:
    run = work.run
    assert run.parts is not None
    assert run.spool.vocabulary is not None
    columns = shape_used(run).columns
    return [
        tasks.Spooled(work.files, run.spool.segments[start:stop], run.spool.vocabulary, columns)
        for start, stop in pairwise([0, *accumulate(run.parts)])
    ]


class PartsDataset(SpoolDataset):
    """Gives the same counts and the same sample as one pass over the whole spool."""

    def _count(self) -> NDArray[np.int64]:
        counts = np.zeros(self.layout.items, np.int64)
        counting = (
            partial(tasks.count_part, part, self._space) for part in spooled_parts(self._work)
        )
        for more in self._work.workers().ordered(counting):
            counts += more
        return counts

    def _draw(self, size: int) -> Reservoir:
        parts, seed = spooled_parts(self._work), self._work.method.seed
        firsts = [0, *accumulate(sum(segment.rows for segment in part.segments) for part in parts)]
        share = (1.1 * size + 100) / self.rows
        while True:
            merged = Reservoir(size, seed)
            drawing = (
                partial(tasks.sample_part, part, self._space, size, seed, first, share)
                for part, first in zip(parts, firsts, strict=False)
            )
            for drawn in self._work.workers().ordered(drawing):
                merged.merge(drawn)
            if len(merged.ranks) == size or share >= 1:
                return merged
            share *= 4  # many rows were empty
