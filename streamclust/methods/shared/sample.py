"""Clustering rows that fit in memory: make too many clusters, merge them, and refine."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.methods.base import UNPLACED, Dataset, Labels
from streamclust.methods.shared import steps
from streamclust.methods.shared.compact import compacted
from streamclust.methods.shared.partition import MERGE_WORK, Criterion, Partition
from streamclust.methods.shared.steps import Task
from streamclust.methods.shared.ward import Merges, cut

# Passes end when fewer than this share of the rows move.
_ROUGHLY, _CLOSELY = 0.02, 0.001
_ROUGH_PASSES, _CLOSE_PASSES = 6, 20
_ROWS_TO_MERGE, _ROWS_A_CLUSTER = 16_000, 600
_ROWS_TO_SHAKE, _SHAKES, _SHAKE_PASSES = 2_000, 30, 10
# Passes are made in rounds of this much work, and so are all the shakes of a start.
_WORK_IN_A_ROUND = 2_000_000_000


@dataclass(frozen=True)
class Tree:
    """Many small clusters, and the order in which they merge."""

    labels: Labels
    merges: Merges

    def cut(self, k: int) -> Labels:
        """The labels for at most `k` clusters, numbered without gaps."""
        slots = int(self.labels.max()) + 1
        return without_gaps(cut(self.merges[: max(0, slots - k)], slots, 1)[self.labels])


def without_gaps(labels: NDArray[np.integer]) -> Labels:
    numbers = np.cumsum(np.bincount(labels) > 0) - 1
    return np.asarray(numbers[labels], dtype=np.int32)


@dataclass(frozen=True)
class Sample:
    """Rows in random order, none of them empty, recoded to the items that they hold."""

    rows: Rows
    #: The table's code for each of the sample's.
    codes: NDArray[np.intp]
    criterion: Criterion
    memory: int

    @classmethod
    def of(cls, rows: Rows, criterion: Criterion, memory: int) -> "Sample":
        return cls(*compacted(rows), criterion, memory)

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, indices: NDArray[np.intp]) -> "Sample":
        return replace(self, rows=self.rows.take(indices))

    @cached_property
    def kinds(self) -> NDArray[np.intp]:
        """For each row, the position of the first row that equals it."""
        rng, rows = np.random.default_rng(0), self.rows
        if rows.numbers is not None:
            keys = np.sum(rows.numbers * rng.random(rows.numbers.shape[1]), axis=1)
        else:
            salts = rng.integers(1 << 63, size=len(self.codes), dtype=np.uint64)
            keys = np.add.reduceat(salts[rows.items], rows.offsets[:-1])
        _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return firsts[inverse]

    @cached_property
    def distinct(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.kinds == np.arange(len(self)))

    def _empty(self, labels: Labels) -> Features:
        return Features(len(self.codes), int(labels.max()) + 1, self.memory)

    def features(self, labels: Labels) -> Features:
        features = self._empty(labels)
        features.add(self.rows, labels)
        return features

    def partition(self, labels: Labels) -> Partition:
        partition = self.criterion.partition(self._empty(labels))
        partition.add(self.rows, labels)
        return partition

    def work(self, clusters: int) -> int:
        """That of one pass."""
        cells = self.rows.items.size + len(self) * (4 + self.criterion.dimensions)
        return cells * (clusters + 16)

    def moved(self, labels: Labels, passes: int, tolerance: float = _CLOSELY) -> Task[Labels]:
        """The labels after some passes of moving rows one at a time. UNPLACED rows are placed."""
        work = self.work(int(labels.max()) + 1)
        task = steps.passes(
            self.rows,
            labels,
            lambda labels: self.partition(labels).assign,
            most=passes,
            tolerance=tolerance,
            work=work,
            # Sums of vectors must round alike whether or not the job pauses between steps.
            afresh=bool(self.criterion.dimensions) and passes * work > steps.WORK,
        )
        return steps.fused(task, passes * work)

    def refine(
        self, labels: Labels, passes: int = _CLOSE_PASSES, tolerance: float = _CLOSELY
    ) -> Task[Labels]:
        """Rounds of passes, until a whole round changes few labels."""
        each = max(1, _WORK_IN_A_ROUND // self.work(int(labels.max()) + 1))
        for done in range(0, passes, each):
            before = labels
            labels = yield from self.moved(before, min(each, passes - done), tolerance)
            if np.count_nonzero(labels != before) <= tolerance * len(self):
                break
        return labels

    def under(self, criterion: Criterion) -> "Sample":
        return replace(self, criterion=criterion)

    def _broad(self) -> "Sample":
        """Shannon's entropy sets hard too early; the quadratic one finds the broad shape."""
        return (
            self.under(Criterion(shannon=False, unit_rows=True)) if self.criterion.shannon else self
        )

    def spread(self, clusters: int, rng: np.random.Generator) -> Task[Labels]:
        """Rough clusters, grown from distinct random rows."""
        seeds = rng.choice(self.distinct, min(clusters, len(self.distinct)), replace=False)
        labels = np.full(len(self), UNPLACED, dtype=np.int32)
        labels[seeds] = np.arange(len(seeds))
        if self.criterion.shannon:
            labels = yield from self._broad().refine(labels, _ROUGH_PASSES, _ROUGHLY)
        even = self.under(replace(self.criterion, sizes=False))  # or a few would swallow the rest
        return (yield from even.refine(labels, _ROUGH_PASSES, _ROUGHLY))

    def tree(self, labels: Labels, fewest: int, *, keep_small: bool) -> Task[Tree]:
        def merges() -> Task[Merges]:
            return (yield from self.partition(labels).merges(fewest, keep_small=keep_small))

        work = MERGE_WORK * self.work(int(labels.max()) + 1)
        return Tree(labels, (yield from steps.fused(merges(), work)))

    def start_by_merging(self, k: int, rng: np.random.Generator) -> Task[Labels]:
        """One try at `k` clusters. Spare ones let every group be found before any is merged."""
        some = self._first(max(_ROWS_TO_MERGE, _ROWS_A_CLUSTER * k))
        some = some if len(some.distinct) > k else self
        spare = min(max(2 * k + 4, 32), 128, len(some) // 8)
        labels = yield from some.spread(k + spare, rng)
        tree = yield from some.tree(labels, k, keep_small=False)
        return (yield from self._carry_on(tree.cut(k)))

    def start_by_shaking(self, k: int, rng: np.random.Generator) -> Task[Labels]:
        """One try at `k` clusters, as the best of many random partitions of a few rows.

        Where rows can be grouped in several ways, merging tends to end in a mix of them.
        """
        few = self._first(_ROWS_TO_SHAKE)._broad()
        work = _SHAKE_PASSES * few.work(k)
        shakes = max(1, min(_SHAKES, _WORK_IN_A_ROUND // work))
        labels = yield from steps.fused(few._shaken(k, shakes, rng), shakes * work)
        return (yield from self._carry_on(labels))

    def _first(self, size: int) -> "Sample":
        return self if size >= len(self) else replace(self, rows=self.rows.slice(0, size))

    def _carry_on(self, labels: Labels) -> Task[Labels]:
        """From the labels of the first rows to those of all. On few, small clusters overfit."""
        return self.refine(np.pad(labels, (0, len(self) - len(labels)), constant_values=UNPLACED))

    def promise(self, labels: Labels) -> Task[float]:
        return float((yield lambda: np.array(self.partition(labels).value())))

    def _shaken(self, k: int, shakes: int, rng: np.random.Generator) -> Task[Labels]:
        best, top = np.zeros(len(self), dtype=np.int32), -np.inf
        for shake in range(shakes):
            labels = (rng.permutation(len(self)) % k).astype(np.int32)
            if shake % 2:
                # A trace of the best so far leads to its better neighbours.
                labels = without_gaps(np.where(rng.random(len(self)) < 0.1, best, labels))
            labels = yield from self.moved(labels, _SHAKE_PASSES, 5 * _CLOSELY)
            if labels.max() == k - 1 and (value := (yield from self.promise(labels))) > top:
                best, top = labels, value
        return best


_ROWS, _ROWS_A_CLUSTER = 40_000, 50
# Long rows make a smaller sample, which says as much.
_OCCURRENCES, _FEWEST_ROWS = 1_000_000, 2_000
# A sample is drawn again only to make it this many times larger.
_WORTH_A_PASS = 1.2
# What a row of numbers counts as, once the Gaussian kernel has made it a vector.
_VECTOR = 100


def draw(data: Dataset, k: int | None, *, as_vectors: bool = True) -> Rows:
    """A sample that is large enough for `k` clusters, or to choose their number.

    `as_vectors` is whether numbers will go through the Gaussian kernel.
    """
    layout = data.layout

    def size(length: int) -> int:
        return max(min(_ROWS, _OCCURRENCES // length), _FEWEST_ROWS, _ROWS_A_CLUSTER * (k or 1))

    numbers = len(layout.numbers)
    if numbers and as_vectors:
        return data.sample(size(max(_VECTOR, numbers)))
    # Rows are taken to be as long as they can be, lest the sample outgrow memory. A second pass
    # is then needed only for baskets, or where many cells are missing.
    rows = data.sample(size(max(1, numbers + (len(layout.columns) or layout.items))))
    wanted = size(max(1, numbers + rows.items.size // max(1, len(rows))))
    return data.sample(wanted) if wanted > _WORTH_A_PASS * len(rows) else rows
