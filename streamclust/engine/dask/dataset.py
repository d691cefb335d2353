"""Counts and samples, gathered from the parts."""

from collections.abc import Iterator, Sequence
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


def bundled(context: Context, parts: Sequence[SpoolReader]) -> list[SpoolReader]:
    """Neighbours joined, for a pass whose outcome is the same however the rows are shared."""
    runs = ([s for part in run for s in part.segments] for run in context.workers.bundles(parts))
    return [replace(parts[0], spool=Spool(run, parts[0].spool.vocabulary)) for run in runs]


class PartsDataset(SpoolDataset):
    """Gives the same counts and the same sample as one pass over the whole spool."""

    def _count(self) -> NDArray[np.int64]:
        counting = (partial(tasks.count_part, part, self._codebook) for part in self._parts())
        return self._context.workers.total(counting, np.zeros(self.layout.items, np.int64))

    def _samples(self, empty: Reservoir) -> Iterator[Reservoir]:
        parts = self._parts()
        firsts = accumulate((part.spool.rows for part in parts), initial=0)
        return self._context.workers.ordered(
            partial(tasks.sample_part, part, self._codebook, empty.another(), first)
            for part, first in zip(parts, firsts, strict=False)
        )

    def _parts(self) -> list[SpoolReader]:
        return bundled(self._context, spooled_parts(self._context))
