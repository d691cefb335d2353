"""A seeded sample of a result's rows, at a cost that does not grow with the table."""

from collections.abc import Iterator

import numpy as np

from streamclust._ext.rows import Rows
from streamclust.encoding.projection import Codebook, Projection
from streamclust.encoding.reservoir import priorities
from streamclust.methods.base import Labels
from streamclust.runtime.control import Control
from streamclust.store.result import ResultReader

_SEGMENTS = 8


def sample_of(
    reader: ResultReader, codebook: Codebook, size: int, control: Control
) -> tuple[Rows, Labels]:
    """About `size` rows in the table's order, with their slots.

    They come from a few segments all over the spool, and from others only while a cluster lacks
    its share of the sample. So a table that is sorted gives every cluster its due.
    """
    spool, n = reader.rows, reader.model.learner.features.n
    total, seed = spool.spool.rows, reader.model.settings.get("seed", 0)
    # The last place is for the rows that are in no cluster.
    quotas = np.ceil(np.append(n, max(0, total - n.sum())) * min(1, size / total)).astype(np.int64)
    firsts = np.cumsum([0, *(segment.rows for segment in spool.segments)])
    numbers, slots, ranks = np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0, np.uint64)
    for visit, index in enumerate(scattered(len(spool.segments), _SEGMENTS)):
        short = np.bincount(slots % len(quotas), minlength=len(quotas)) < quotas
        if visit >= _SEGMENTS and not short[:-1].any():
            break
        control.check()
        labels = np.maximum(spool.labels(spool.segments[index]), -1)
        drawn = priorities(seed, int(firsts[index]), len(labels))
        # Rows of a rank above this cannot be among the lowest of a cluster that has enough.
        bars = np.zeros(len(quotas), np.uint64)
        if visit < _SEGMENTS:
            np.maximum.at(bars, slots, ranks)
        bars[short] = np.iinfo(np.uint64).max
        new = np.flatnonzero(drawn <= bars[labels])
        numbers, slots = np.append(numbers, firsts[index] + new), np.append(slots, labels[new])
        ranks = np.append(ranks, drawn[new])
        order = np.lexsort((ranks, slots))
        place = np.arange(len(order)) - np.searchsorted(slots[order], slots[order])
        kept = order[place < quotas[slots[order]]]
        numbers, slots, ranks = numbers[kept], slots[kept], ranks[kept]

    order = np.argsort(numbers)
    projection, parts = Projection(spool.items(), codebook), []
    own_rows = np.split(numbers[order], np.searchsorted(numbers[order], firsts[1:-1]))
    for segment, first, own in zip(spool.segments, firsts, own_rows, strict=False):
        if len(own):
            control.check()
            wanted = segment.given if codebook.classes else None
            given = spool.files.read_batch(wanted).take(own - first) if wanted else None
            parts.append(
                projection.rows(spool.files.read_batch(segment.items).take(own - first), given)
            )
    return Rows.concatenate(parts), slots[order]


def scattered(size: int, spread: int) -> Iterator[int]:
    """Every index below `size`, with so many that are evenly `spread` first."""
    first = np.linspace(0, size - 1, min(size, spread)).astype(int).tolist()
    return iter(dict.fromkeys([*first, *range(size)]))
