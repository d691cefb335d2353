"""The clusters of the sample: the best of several starts, for a number given or chosen."""

from dataclasses import dataclass

import numpy as np

from streamclust.methods.base import UNPLACED, Labels
from streamclust.methods.shared import steps
from streamclust.methods.shared.choice import MOST_TO_SHAKE, SMALL, Choice, Fold, Judge
from streamclust.methods.shared.sample import without_gaps

# Enough rows to measure a gain of this many nats a row, which is next to none.
_ROWS_FOR_CONTENT, _LEAST_CONTENT = 16_000, 0.01


@dataclass(frozen=True)
class Search(Judge):
    #: None is as many as the size of the sample calls for.
    starts: int | None = None

    def given(self, k: int) -> Labels:
        return self._best(k, self.starts or self._usual_starts(), [])

    def settle(self, choice: Choice) -> Labels:
        """Carry on with the clusters that were judged: the objective may prefer worse ones."""
        folds, k = choice.folds, choice.clusters
        starts = self.starts or (self._usual_starts() if len(folds) > 1 else 0)
        return self._best(k, starts, [self._extend(fold, k) for fold in folds])

    def has_content(self, k: int) -> bool:
        """Whether clusters explain held-out rows beyond their given classes and their lengths."""
        size, k = min(len(self.sample), _ROWS_FOR_CONTENT), min(k, MOST_TO_SHAKE)
        kept, held = np.arange(size // 2), np.arange(size // 2, size)
        if len(kept) < 2 * k:
            return True  # too few to tell
        fold = Fold(self.sample.take(kept), kept, held, None, k)
        gain = steps.run_one(self.data, f"{self.name} content", self._scores([fold], k)).mean()
        return bool(gain > _LEAST_CONTENT)

    def _usual_starts(self) -> int:
        return 10 if len(self.sample) < SMALL else 2

    def _extend(self, fold: Fold, k: int) -> steps.Task[Labels]:
        labels = np.full(len(self.sample), UNPLACED, dtype=np.int32)
        labels[fold.kept] = yield from self._labels(fold, k)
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
            # Merging finds many clusters, and shaking a few where several groupings compete.
            shake = start % 3 == 1 and k <= MOST_TO_SHAKE
            begin = sample.start_by_shaking if shake else sample.start_by_merging
            tries.append(begin(k, rng))

        def valued(task: steps.Task[Labels]) -> steps.Task[tuple[float, Labels]]:
            labels = yield from task
            return (yield from sample.promise(labels)), labels

        found = steps.run(
            self.data, {f"{self.name} try {i}": valued(task) for i, task in enumerate(tries)}
        )
        return max(found, key=lambda each: each[0])[1]
