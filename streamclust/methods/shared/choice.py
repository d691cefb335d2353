"""How many clusters a sample has, judged on rows that are held out of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust.methods.base import Dataset, Labels
from streamclust.methods.shared import steps
from streamclust.methods.shared.likelihood import (
    best_blend,
    item_scores,
    number_scores,
)
from streamclust.methods.shared.partition import Criterion
from streamclust.methods.shared.sample import Sample, Tree, draw, without_gaps
from streamclust.methods.shared.selection import Scores, select

MOST_CHOSEN = 100
# A quarter of the rows are held out. In a small sample, each quarter takes its turn.
_FOLDS, SMALL = 4, 4_000
_PASSES_TO_JUDGE = 4
# Ward's order of merges is judged only up to this many clusters, to save time.
_MOST_FOR_WARD = 32
# Clusters that gain under this many nats an item must beat a split by length by this many a row.
_FAINT, _BEYOND_LENGTH = 0.01, 0.01
# Random partitions hardly ever find more clusters than this.
MOST_TO_SHAKE = 12


@dataclass(frozen=True)
class Fold:
    """Rows to cluster, and the positions in the sample of those and of the held-out rest."""

    train: Sample
    kept: NDArray[np.intp]
    held: NDArray[np.intp]
    #: None is to begin from random partitions.
    tree: Tree | None
    #: The most clusters to try this way.
    most: int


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
class Judge:
    data: Dataset
    sample: Sample
    seed: int
    #: The columns behind the vectors of the Gaussian kernel, on which k is then judged.
    numbers: NDArray[np.float64] | None = None
    #: Keeps the steps of two searches in one run apart.
    name: str = "entropy"

    def choose(self, most: int) -> Choice:
        size = len(self.sample)
        if most == 1 or size < _FOLDS or len(self.sample.distinct) == 1:
            return Choice(1, [{"clusters": 1, "score": 0.0}], [], np.zeros(0))
        part = np.arange(size) % _FOLDS
        tasks = {
            f"{self.name} fold {fold}": self._fold(part == fold, fold)
            for fold in range(_FOLDS if size < SMALL else 1)
        }
        ways = [list(folds) for folds in zip(*steps.run(self.data, tasks), strict=True)]
        best: dict[int, tuple[list[Fold], Scores]] = {}

        def judge(ks: Sequence[int]) -> list[Scores]:
            tasks = {f"{self.name} k {k}": self._best_way(ways, k) for k in ks}
            best.update(zip(ks, steps.run(self.data, tasks), strict=True))
            return [best[k][1] for k in ks]

        k, tried = select(judge, min(most, *(fold.most for fold in ways[0])))
        if k > 1 and self._only_length(*best[k]):
            k = 1
        return Choice(k, tried, *best[k])

    def _fold(self, held: NDArray[np.bool_], number: int) -> steps.Task[list[Fold]]:
        """The fold once for each way of clustering it."""
        kept = np.flatnonzero(~held)
        train = self.sample.take(kept)
        rng = np.random.default_rng([self.seed, 1, number])
        clusters = min(2 * MOST_CHOSEN, max(len(train) // 4, min(len(train), 8)))
        labels = yield from train.spread(clusters, rng)
        tree = yield from train.tree(labels, 1, keep_small=True)
        fold = Fold(train, kept, np.flatnonzero(held), tree, len(tree.merges) + 1)
        if train.criterion.classes and self.numbers is None:
            # Merging tends to end in a strong given clustering.
            return [fold, replace(fold, tree=None, most=MOST_TO_SHAKE)]
        if not train.criterion.shannon:
            return [fold]
        # That tree keeps small groups, and `sizes` stops a large one from spilling into them.
        # But both run overlapping groups together, which Ward's rule does not.
        ward = yield from train.under(Criterion(shannon=False)).tree(labels, 1, keep_small=False)
        sized = train.under(replace(train.criterion, sizes=True))
        return [replace(fold, train=sized), replace(fold, tree=ward, most=_MOST_FOR_WARD)]

    def _best_way(self, ways: list[list[Fold]], k: int) -> steps.Task[tuple[list[Fold], Scores]]:
        found = []
        for folds in ways if k > 1 else ways[:1]:
            if k > folds[0].most:
                continue
            task = self._scores(folds, k)
            if folds[0].tree:
                task = steps.fused(task, _PASSES_TO_JUDGE * len(folds) * self.sample.work(k))
            found.append((folds, (yield from task)))
        return max(found, key=lambda each: each[1].sum())

    def _scores(self, folds: list[Fold], k: int) -> steps.Task[Scores]:
        scores = []
        for fold in folds:
            labels = yield from self._labels(fold, k)
            scores.append((yield partial(self._held_out, fold, labels)))
        return np.concatenate(scores)

    def _labels(self, fold: Fold, k: int) -> steps.Task[Labels]:
        if fold.tree:
            return fold.train.moved(fold.tree.cut(k), _PASSES_TO_JUDGE)
        return fold.train.start_by_shaking(k, np.random.default_rng([self.seed, 2, k]))

    def _held_out(self, fold: Fold, labels: Labels) -> Scores:
        if self.numbers is not None:
            return number_scores(self.numbers[fold.kept], labels, self.numbers[fold.held])
        features, held = fold.train.features(labels), self.sample.rows.take(fold.held)
        return best_blend(item_scores(features, held, fold.train.rows))

    def _only_length(self, folds: list[Fold], scores: Scores) -> bool:
        """Whether the clusters just tell long rows from short ones.

        An item counts once in a row, so popular items have a smaller share of long rows even
        where there are no groups.
        """
        rows = self.sample.rows
        if self.numbers is not None or scores.mean() >= _FAINT * rows.lengths.mean():
            return False
        long = rows.lengths > np.median(np.repeat(rows.lengths, rows.lengths))
        if not long.any():
            return False

        def split() -> Scores:
            return np.concatenate(
                [self._held_out(fold, without_gaps(long[fold.kept].astype(int))) for fold in folds]
            )

        by_length = self.data.step(f"{self.name} by length", split)
        return bool(by_length.mean() > 0 and np.mean(scores - by_length) < _BEYOND_LENGTH)


def choose_clusters(data: Dataset, *, seed: int, most: int) -> tuple[int, list[dict[str, Any]]]:
    """The k, at most `most` and 100, that best explains held-out rows, and the scores."""
    sample = Sample.of(draw(data, None), Criterion(shannon=True), data.layout.memory)
    choice = Judge(data, sample, seed).choose(min(most, MOST_CHOSEN))
    return choice.clusters, choice.tried
