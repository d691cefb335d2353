"""A seeded uniform sample of a stream of rows."""

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows

#: Their priorities stay in the processor's cache.
_ROWS_AT_ONCE = 1 << 15


def priorities(seed: int, first: int, count: int) -> NDArray[np.uint64]:
    """A random rank for each of `count` rows from row number `first` (SplitMix64).

    It depends on the seed and the row number alone, and no two rows share one.
    """
    offset = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return mixed(
        np.arange(first, first + count, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15) + offset
    )


def mixed(x: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Scramble `x` in place, one to one."""
    x ^= x >> np.uint64(30)
    x *= np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> np.uint64(27)
    x *= np.uint64(0x94D049BB133111EB)
    x ^= x >> np.uint64(31)
    return x


class Reservoir:
    """Keeps the `size` rows of lowest priority, in order of priority.

    So the sample does not depend on how the stream was cut up, samples of parts merge into
    the sample of the whole, and the front of a sample is the smaller sample.
    """

    def __init__(self, size: int, seed: int, share: float = 1.0) -> None:
        """Rows whose priority is not in the lowest `share` of all possible ones are passed over."""
        self.size = size
        self.seed = seed
        self.rows: Rows | None = None
        self.ranks: NDArray[np.uint64] = np.zeros(0, dtype=np.uint64)
        self._ceiling = np.uint64(min(2**64 - 1, int(share * 2**64)))

    def another(self) -> "Reservoir":
        """An empty one, for another part of the stream."""
        other = Reservoir(self.size, self.seed)
        other._ceiling = self._ceiling
        return other

    def candidates(self, first: int, count: int) -> tuple[NDArray[np.intp], NDArray[np.uint64]]:
        """Of so many rows from number `first`: the places of those that may be kept, and ranks."""
        places, ranks = [], []
        for start in range(0, count or 1, _ROWS_AT_ONCE):
            some = priorities(self.seed, first + start, min(_ROWS_AT_ONCE, count - start))
            chosen = np.flatnonzero(some <= self._ceiling)
            places.append(chosen + start)
            ranks.append(some[chosen])
        return np.concatenate(places), np.concatenate(ranks)

    def keep(self, rows: Rows, ranks: NDArray[np.uint64]) -> None:
        """Take in candidates, but not the empty ones."""
        usable = rows.lengths > 0
        if rows.numbers is not None:
            usable |= ~np.isnan(rows.numbers).all(axis=1)
        chosen = np.flatnonzero(usable)
        self._add([(rows.take(chosen), ranks[chosen])])

    def merge(self, *others: "Reservoir") -> None:
        """Take in the samples of other parts of the stream."""
        self._add([(other.rows, other.ranks) for other in others])

    def _add(self, parts: list[tuple[Rows | None, NDArray[np.uint64]]]) -> None:
        parts.append((self.rows, self.ranks))
        if some := [rows for rows, _ in parts if rows is not None]:
            ranks = np.concatenate([ranks for _, ranks in parts])
            kept = np.argsort(ranks)[: self.size]
            self.rows, self.ranks = Rows.concatenate(some).take(kept), ranks[kept]
            if 0 < self.size == len(kept):
                self._ceiling = self.ranks[-1]
