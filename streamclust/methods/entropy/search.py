"""The clusters of the sample: the best of several starts, for a number given or chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.methods import steps
from streamclust.methods.base import UNPLACED, Dataset, Labels
from streamclust.methods.entropy.likelihood import best_blend, item_scores, number_scores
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
class Found:
    labels: Labels
    clusters: int
    scores: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Search:
    data: Dataset
    sample: Sample
    seed: int
    #: None is as many as the size of the sample calls for.
    starts: int | None = None
    #: The columns behind the vectors of the Gaussian kernel, on which k is then judged.
    numbers: NDArray[np.float64] | None = None

    def given(self, k: int) -> Found:
        return Found(self._best(k, self.starts or self._usual_starts(), []), k)

    def auto(self, most: int) -> Found:
        folds = self.folds(most)
        k, scores = self.choose(folds, most)
        return Found(self.settle(folds, k), k, scores)

    def settle(self, folds: list[Fold], k: int) -> Labels:
        """Carry on with the clusters that were judged: the objective may prefer worse ones."""
        judged = [self._extend(fold, k) for fold in folds]
        starts = self.starts or (self._usual_starts() if len(folds) > 1 else 0)
        return self._best(k, starts, judged)

    def folds(self, most: int) -> list[Fold]:
        size = len(self.sample)
        if most == 1 or size < _FOLDS or len(self.sample.distinct) == 1:
            return []
        part = np.arange(size) % _FOLDS
        tasks = {
            f"entropy fold {fold}": self._fold(part == fold, most, fold)
            for fold in range(_FOLDS if size < _SMALL else 1)
        }
        return steps.run(self.data, tasks)

    def choose(self, folds: list[Fold], most: int) -> tuple[int, list[dict[str, Any]]]:
        if not folds:
            return 1, [{"clusters": 1, "score": 0.0}]

        def judge(ks: Sequence[int]) -> list[Scores]:
            tasks = {f"entropy k {k}": self.scores(folds, k) for k in ks}
            return steps.run(self.data, tasks)

        return select(judge, min(most, *(len(fold.tree.merges) + 1 for fold in folds)))

    def _usual_starts(self) -> int:
        return 10 if len(self.sample) < _SMALL else 2

    def _fold(self, held: NDArray[np.bool_], most: int, number: int) -> steps.Task[Fold]:
        kept = np.flatnonzero(~held)
        train = self.sample.take(kept)
        rng = np.random.default_rng([self.seed, 1, number])
        clusters = min(max(2 * most, 32), max(len(train) // 4, min(len(train), 8)))
        tree = yield from train.tree(clusters, 1, rng, keep_small=True)
        return Fold(train, kept, np.flatnonzero(held), tree)

    def scores(self, folds: list[Fold], k: int) -> steps.Task[Scores]:
        """The score of each fold's held-out rows in turn."""

        def each_fold() -> steps.Task[Scores]:
            scores = []
            for fold in folds:
                labels = yield from fold.labels(k)
                scores.append((yield partial(self._held_out, fold, labels)))
            return np.concatenate(scores)

        return steps.fused(each_fold(), _PASSES_TO_JUDGE * len(folds) * self.sample.work(k))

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
