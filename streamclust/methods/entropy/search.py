"""The clusters of the sample: the best of several starts, for a number given or chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.methods import steps
from streamclust.methods.base import UNPLACED, Dataset, Labels
from streamclust.methods.entropy.likelihood import best_blend, item_scores, number_scores
from streamclust.methods.entropy.partition import Criterion
from streamclust.methods.entropy.sample import Sample, Tree, without_gaps
from streamclust.methods.selection import Scores, select

_ROWS, _ROWS_A_CLUSTER = 40_000, 50
# Long rows make a smaller sample, which says as much.
_OCCURRENCES, _FEWEST_ROWS = 1_000_000, 2_000
_WORTH_A_PASS = 1.2
# What a row of numbers counts as, once the Gaussian kernel has made it a vector.
_VECTOR = 100
# A quarter of the rows are held out. In a small sample, each quarter takes its turn.
_FOLDS, _SMALL = 4, 4_000
_PASSES_TO_JUDGE = 4
# Ward's order of merges is judged only up to this many clusters, to save time.
_MOST_FOR_WARD = 32
# Clusters that gain under this many nats an item must beat a split by length by this many a row.
_FAINT, _BEYOND_LENGTH = 0.01, 0.01
# Random partitions hardly ever find more clusters than this.
_MOST_TO_SHAKE = 12


def draw(data: Dataset, k: int | None) -> Rows:
    """A sample that is large enough for `k` clusters, or to choose their number."""
    layout = data.layout

    def size(length: int) -> int:
        return max(min(_ROWS, _OCCURRENCES // length), _FEWEST_ROWS, _ROWS_A_CLUSTER * (k or 1))

    if layout.numbers:
        return data.sample(size(max(_VECTOR, len(layout.numbers))))
    # Rows are taken to be as long as they can be, lest the sample outgrow memory. A second pass
    # is then needed only for baskets, or where many cells are missing.
    rows = data.sample(size(len(layout.columns) or max(1, layout.items)))
    wanted = size(max(1, rows.items.size // max(1, len(rows))))
    return data.sample(wanted) if wanted > _WORTH_A_PASS * len(rows) else rows


@dataclass(frozen=True)
class Fold:
    """Rows to cluster, and the positions in the sample of those and of the held-out rest."""

    train: Sample
    kept: NDArray[np.intp]
    held: NDArray[np.intp]
    tree: Tree

    def labels(self, k: int) -> steps.Task[Labels]:
        return self.train.moved(self.tree.cut(k), _PASSES_TO_JUDGE)


@dataclass(frozen=True)
class Choice:
    """A number of clusters, and the folds that gave the best clusters of that number."""

    clusters: int
    #: The mean score of each number tried.
    tried: list[dict[str, Any]]
    folds: list[Fold]
    #: The score of each fold's held-out rows in turn.
    scores: Scores


@dataclass(frozen=True)
class Search:
    data: Dataset
    sample: Sample
    seed: int
    #: None is as many as the size of the sample calls for.
    starts: int | None = None
    #: The columns behind the vectors of the Gaussian kernel, on which k is then judged.
    numbers: NDArray[np.float64] | None = None

    def given(self, k: int) -> Labels:
        return self._best(k, self.starts or self._usual_starts(), [])

    def choose(self, most: int) -> Choice:
        size = len(self.sample)
        if most == 1 or size < _FOLDS or len(self.sample.distinct) == 1:
            return Choice(1, [{"clusters": 1, "score": 0.0}], [], np.zeros(0))
        part = np.arange(size) % _FOLDS
        tasks = {
            f"entropy fold {fold}": self._fold(part == fold, most, fold)
            for fold in range(_FOLDS if size < _SMALL else 1)
        }
        ways = [list(folds) for folds in zip(*steps.run(self.data, tasks), strict=True)]
        best: dict[int, tuple[list[Fold], Scores]] = {}

        def judge(ks: Sequence[int]) -> list[Scores]:
            tasks = {f"entropy k {k}": self._best_way(ways, k) for k in ks}
            best.update(zip(ks, steps.run(self.data, tasks), strict=True))
            return [best[k][1] for k in ks]

        k, tried = select(judge, min(most, *(len(fold.tree.merges) + 1 for fold in ways[0])))
        if k > 1 and self._only_length(*best[k]):
            k = 1
        return Choice(k, tried, *best[k])

    def settle(self, choice: Choice) -> tuple[Labels, Criterion]:
        """Carry on with the clusters that were judged: the objective may prefer worse ones."""
        folds, k = choice.folds, choice.clusters
        criterion = folds[0].train.criterion if k > 1 else self.sample.criterion
        search = replace(self, sample=self.sample.under(criterion))
        starts = self.starts or (self._usual_starts() if len(folds) > 1 else 0)
        return search._best(k, starts, [search._extend(fold, k) for fold in folds]), criterion

    def _only_length(self, folds: list[Fold], scores: Scores) -> bool:
        """Whether the clusters just tell long rows from short ones.

        An item counts once in a row, so popular items have a smaller share of long rows even
        where there are no groups.
        """
        rows = self.sample.rows
        if self.numbers is not None or scores.mean() >= _FAINT * rows.lengths.mean():
            return False
        long = rows.lengths > np.median(np.repeat(rows.lengths, rows.lengths))

        def split() -> Scores:
            return np.concatenate(
                [self._held_out(fold, without_gaps(long[fold.kept].astype(int))) for fold in folds]
            )

        by_length = self.data.step("entropy by length", split)
        return bool(
            long.any() and by_length.mean() > 0 and np.mean(scores - by_length) < _BEYOND_LENGTH
        )

    def _usual_starts(self) -> int:
        return 10 if len(self.sample) < _SMALL else 2

    def _fold(self, held: NDArray[np.bool_], most: int, number: int) -> steps.Task[list[Fold]]:
        """The same small clusters, with each way of merging and refining them."""
        kept = np.flatnonzero(~held)
        train = self.sample.take(kept)
        rng = np.random.default_rng([self.seed, 1, number])
        clusters = min(max(2 * most, 32), max(len(train) // 4, min(len(train), 8)))
        labels = yield from train.spread(clusters, rng)
        tree = yield from train.tree(labels, 1, keep_small=True)
        fold = Fold(train, kept, np.flatnonzero(held), tree)
        if not train.criterion.shannon:
            return [fold]
        # That tree keeps small groups, and `sizes` stops a large one from spilling into them.
        # But both run overlapping groups together, which Ward's rule does not.
        ward = yield from train.under(Criterion(shannon=False)).tree(labels, 1, keep_small=False)
        sized = train.under(replace(train.criterion, sizes=True))
        return [replace(fold, train=sized), replace(fold, tree=ward)]

    def _best_way(self, ways: list[list[Fold]], k: int) -> steps.Task[tuple[list[Fold], Scores]]:
        found = []
        for folds in ways if 1 < k <= _MOST_FOR_WARD else ways[:1]:
            work = _PASSES_TO_JUDGE * len(folds) * self.sample.work(k)
            found.append((folds, (yield from steps.fused(self._scores(folds, k), work))))
        return max(found, key=lambda each: each[1].sum())

    def _scores(self, folds: list[Fold], k: int) -> steps.Task[Scores]:
        scores = []
        for fold in folds:
            labels = yield from fold.labels(k)
            scores.append((yield partial(self._held_out, fold, labels)))
        return np.concatenate(scores)

    def _held_out(self, fold: Fold, labels: Labels) -> Scores:
        if self.numbers is not None:
            return number_scores(self.numbers[fold.kept], labels, self.numbers[fold.held])
        features, held = fold.train.features(labels), self.sample.rows.take(fold.held)
        return best_blend(item_scores(features, held, fold.train.rows))

    def _extend(self, fold: Fold, k: int) -> steps.Task[Labels]:
        labels = np.full(len(self.sample), UNPLACED, dtype=np.int32)
        labels[fold.kept] = yield from fold.labels(k)
        return (yield from self.sample.refine(labels))

    def _best(self, k: int, starts: int, others: list[steps.Task[Labels]]) -> Labels:
        sample = self.sample
        if k == 1:
            return np.zeros(len(sample), dtype=np.int32)
        if k >= len(sample.distinct):
            return without_gaps(sample.kinds)
        tries = list(others)
        for start in range(starts):
            rng = np.random.default_rng([self.seed, 0, start])
            shake = start % 3 == 1 and k <= _MOST_TO_SHAKE
            begin = sample.start_by_shaking if shake else sample.start_by_merging
            tries.append(begin(k, rng))

        def valued(task: steps.Task[Labels]) -> steps.Task[tuple[float, Labels]]:
            labels = yield from task
            return (yield from sample.promise(labels)), labels

        name = f"entropy k {k}, {len(others)} judged, try"
        found = steps.run(self.data, {f"{name} {i}": valued(task) for i, task in enumerate(tries)})
        return max(found, key=lambda each: each[0])[1]
