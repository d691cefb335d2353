"""Runs all the searches side by side, merging those that meet, and notes their peaks."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.forward import Search, products
from streamclust._ext.rows import Rows
from streamclust.methods.base import Dataset
from streamclust.methods.forward.geometry import Flags, Metric

#: Fewer rows than this are outliers, however alike.
SMALLEST_GROUP = 5

# A peak is the highest point from m / _WINDOW to m * _WINDOW. No stretch is longer, so each peak
# is the top of its stretch, which is the one subset that the kernel keeps.
_WINDOW = 1.2
# Rows times steps times searches between two chances to pause.
_STEP_WORK = 100_000_000


@dataclass(frozen=True)
class Peak:
    #: The subset just before the peak, as a flag for each row of the sample.
    subset: Flags
    #: The distance of the nearest row outside it.
    height: float
    #: The first search to reach this subset, and how many did.
    start: int
    searches: int

    @property
    def size(self) -> int:
        return int(np.count_nonzero(self.subset))


def memory_needed(rows: int, starts: int) -> int:
    """Bytes for the products of the rows, and for each search's sums and curves."""
    return rows * (4 * rows + 32 * min(starts, rows))


class Searches:
    def __init__(self, sample: Rows, metric: Metric, starts: int, seed: int) -> None:
        self.size, starts = len(sample), min(starts, len(sample))
        # The paper starts from two rows. One is far likelier to lie within a small group.
        self.first_rows = np.random.default_rng(seed).permutation(self.size)[:starts]
        rows, scales = Rows(sample.offsets, metric.line_of[sample.items]), metric.scales(sample)
        norms = scales**2 * np.add.reduceat(metric.weights[rows.items], rows.offsets[:-1])
        #: The kernel's integers count this fraction of a distance; a power of 4 keeps ties exact.
        self.unit = 4.0 ** -((30 - int(np.frexp(max(norms.max(), 1))[1])) // 2)
        self._products = products(rows, metric.weights, scales / np.sqrt(self.unit))
        self._grain = metric.usual_weight(sample) / 4 / self.unit
        #: [start, m]: the least distance outside the subset of m rows; NaN before the start.
        self.minimum = np.full((starts, self.size), np.nan, dtype=np.float32)
        #: [start, m]: the first start that is known to have the same subset.
        self.leader = np.zeros((starts, self.size), dtype=np.int32)
        self._standardised = np.full((starts, self.size), -np.inf, dtype=np.float32)
        self._tops: list[tuple[int, int, NDArray[np.uint8]]] = []

    def search(self) -> Search:
        return Search(self._products, self._grain)

    def first_subset(self, start: int) -> NDArray[np.uint8]:
        subset = np.zeros(self.size, dtype=np.uint8)
        subset[self.first_rows[start]] = 1
        return subset

    def run(self, data: Dataset) -> None:
        leader = np.arange(len(self.minimum))
        live = {start: (self.search(), self.first_subset(start)) for start in range(len(leader))}
        m = 1
        while m < self.size:
            steps = min(int(m * (_WINDOW - 1)), _STEP_WORK // (len(live) * self.size))
            steps = min(max(1, steps), self.size - m)
            advance = partial(self._advance, list(live.values()), steps, data.layout.threads)
            stretches = data.step(f"forward-{m}", advance).view(self._record(steps))
            own = stretches[np.searchsorted(list(live), leader)]
            self.minimum[:, m : m + steps] = own["minimum"] * self.unit
            self._standardised[:, m : m + steps] = own["standardised"]
            self.leader[:, m : m + steps] = leader[:, None]
            first: dict[bytes, int] = {}
            for start, stretch in zip(list(live), stretches, strict=True):
                top = m + int(stretch["standardised"].argmax())
                self._tops.append((start, top, stretch["top"]))
                twin = first.setdefault(stretch["end"].tobytes(), start)
                if twin == start:
                    live[start] = live[start][0], np.unpackbits(stretch["end"], count=self.size)
                else:
                    del live[start]
                    leader[leader == start] = twin
            m += steps

    def _record(self, steps: int) -> np.dtype[Any]:
        """One search's stretch: its two curves, and as bits its subsets at the top and the end."""
        curve, subset = ("<f4", (steps,)), ("u1", ((self.size + 7) // 8,))
        fields = {"minimum": curve, "standardised": curve, "top": subset, "end": subset}
        return np.dtype(list(fields.items()))

    def _advance(
        self, live: list[tuple[Search, NDArray[np.uint8]]], steps: int, threads: int
    ) -> NDArray[np.uint8]:
        stretches = np.zeros(len(live), dtype=self._record(steps))

        def advance(thread: int) -> None:
            for i in range(thread, len(live), threads):
                search, subset = live[i][0], live[i][1].copy()
                minimum, standardised, top = search.advance(subset, steps)
                stretches[i] = minimum, standardised, np.packbits(top), np.packbits(subset)

        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(advance, range(threads)))
        return stretches.view(np.uint8)

    def peaks(self) -> list[Peak]:
        """Every distinct peak of the standardised minimum distance, the smallest subset first."""
        found: dict[bytes, tuple[int, int, int]] = {}
        for start, m, bits in self._tops:
            curve = self._standardised[start]
            near = curve[int(m / _WINDOW) : int(m * _WINDOW) + 2]
            if m >= SMALLEST_GROUP and curve[m] >= near.max():
                first, _, searches = found.get(bits.tobytes(), (start, m, 0))
                searches += int(np.count_nonzero(self.leader[:, m] == start))
                found[bits.tobytes()] = first, m, searches
        peaks = []
        for key, (start, m, searches) in found.items():
            subset = np.unpackbits(np.frombuffer(key, dtype=np.uint8), count=self.size)
            peaks.append(Peak(subset.view(bool), float(self.minimum[start, m]), start, searches))
        return sorted(peaks, key=lambda peak: peak.size)
