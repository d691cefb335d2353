"""The clusters of the sample: the best of several starts, for a number given or chosen."""

from dataclasses import dataclass, replace

import numpy as np

from streamclust.methods.base import UNPLACED, Labels
from streamclust.methods.shared import steps
from streamclust.methods.shared.choice import MOST_CHOSEN, MOST_TO_SHAKE, SMALL, Choice, Fold, Judge
from streamclust.methods.shared.partition import Criterion
from streamclust.methods.shared.sample import without_gaps


@dataclass(frozen=True)
class Search(Judge):
    #: None is as many as the size of the sample calls for.
    starts: int | None = None

    def given(self, k: int) -> tuple[Labels, Criterion]:
        labels = self._best(k, self.starts or self._usual_starts(), [])
        # The objective would rather halve a huge group than keep a small one. So if that seems
        # to have happened, and the rows do fall into k groups, keep those.
        if (
            self.sample.criterion.shannon
            and 1 < k < min(MOST_CHOSEN, len(self.sample.distinct))
            and self.data.step(f"{self.name} halved", lambda: np.array(self.sample.halved(labels)))
        ):
            again = replace(self, name=f"{self.name} again")
            choice = again.choose(min(MOST_CHOSEN, 2 * k + 2))
            if choice.clusters == k and choice.folds[0].train.criterion.sizes:
                return again.settle(choice)
        return labels, self.sample.criterion

    def settle(self, choice: Choice) -> tuple[Labels, Criterion]:
        """Carry on with the clusters that were judged: the objective may prefer worse ones."""
        folds, k = choice.folds, choice.clusters
        criterion = folds[0].train.criterion if k > 1 else self.sample.criterion
        search = replace(self, sample=self.sample.under(criterion))
        starts = self.starts or (self._usual_starts() if len(folds) > 1 else 0)
        return search._best(k, starts, [search._extend(fold, k) for fold in folds]), criterion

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
