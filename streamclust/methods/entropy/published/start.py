"""How a first fit and a refresh begin under the published objective."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.errors import InputError
from streamclust.methods.base import Dataset, Labels, Learner, Previous, State
from streamclust.methods.entropy.published import gaussian, lengths, refresh
from streamclust.methods.entropy.published.gaussian import Embedding
from streamclust.methods.entropy.published.learner import PublishedLearner, guide_arrays
from streamclust.methods.entropy.published.search import Search
from streamclust.methods.entropy.settings import Settings
from streamclust.methods.shared import steps, unlike
from streamclust.methods.shared.likelihood import beyond_classes
from streamclust.methods.shared.partition import Criterion, QuadraticPartition
from streamclust.methods.shared.sample import Sample, draw


class Start:
    """One run's sample, and the way from its clusters to a learner."""

    def __init__(self, method: Settings, data: Dataset) -> None:
        self._method, self._data = method, data
        self._k = method.clusters
        self.rows = self._plain = self._usable(draw(data, self._k))
        self._values: dict[str, Any] = {
            "sample_rows": len(self.rows),
            "unlike": [name for name, _ in data.layout.given],
        }
        self._embedding = None
        if method.gaussian:
            exact = method.landmarks is None and data.rows <= gaussian.MOST_LANDMARKS
            landmarks = method.landmarks or (data.rows if exact else gaussian.USUAL_LANDMARKS)
            fitting = Embedding.fit(self.rows, data.layout.numbers, landmarks)
            self._embedding = steps.run_one(data, "entropy landmarks", fitting)
            self._values |= {"exact": exact, "dominant": self._embedding.dominant(self.rows)}

    def _usable(self, rows: Rows) -> Rows:
        if self._method.gaussian and len(rows):
            rows = rows.take(np.flatnonzero(gaussian.usable(rows, self._data.layout.numbers)))
        if not len(rows):
            raise InputError(
                "No row has a value to cluster by. Check --columns, --missing and --min-support."
            )
        return rows

    def _old_labels(self, previous: Previous) -> Labels:
        rows = previous.translate(self._plain)
        work = (rows.items.size + len(rows) * 4) * previous.learner.features.slots
        if self._embedding:
            work += self._embedding.work(len(rows))
            work += len(rows) * len(self._embedding.landmarks) * previous.learner.features.slots
        task = steps.by_rows(rows, work, previous.learner.predict)
        return steps.run_one(self._data, "entropy old labels", task)

    def search(self, before: dict[str, Any] | None = None) -> Search:
        """A refresh keeps the constants of the run `before`."""
        method, layout, rows, numbers = self._method, self._data.layout, self.rows, None
        if before:
            edges = before.get("lengths", [])
        else:
            baskets = layout.given and not (layout.columns or self._embedding)
            edges = lengths.edges_of(rows) if baskets else []
        self._values["lengths"] = edges
        rows = self.rows = lengths.in_rows(self._plain, edges, len(layout.given))
        classes = unlike.class_codes(lengths.in_layout(layout, edges))
        criterion = Criterion(shannon=False, classes=classes, unit_rows=bool(edges))
        if self._embedding:
            coarse = self._embedding.coarse()
            rows, numbers = coarse(rows), beyond_classes(coarse.filled(rows), rows.given)
            criterion = replace(criterion, dimensions=len(coarse.landmarks))
        sample = Sample.of(rows, criterion, layout.memory)
        if criterion.classes:
            penalty = before["criterion"]["penalty"] if before else self._penalty(sample)
            sample = sample.under(replace(criterion, penalty=penalty))
        return Search(self._data, sample, method.seed, numbers, starts=method.starts)

    def _penalty(self, sample: Sample) -> float:
        """Lambda / M, fixed on a random partition. The sample's order is random already."""
        partition = sample.partition(np.arange(len(sample), dtype=np.int32) % (self._k or 2))
        assert isinstance(partition, QuadraticPartition)
        sameness = partition.sameness()
        # The ranges of length are one more clustering, which must not thin out the rest.
        sameness /= 1 + bool(self._values["lengths"]) / len(self._data.layout.given)
        return partition.quality() / (self._method.quality_weight * sameness) if sameness else 0.0

    def first(self, search: Search, first_slot: int) -> Learner:
        """Begin from nothing, leaving the slots before `first_slot` empty."""
        values: dict[str, Any] = {"born": [], "retired": list(range(first_slot))}
        if self._k is None:
            choice = search.choose(self._method.most)
            labels = search.settle(choice)
            values |= {"most": self._method.most, "k_scores": choice.tried}
            values["clusters"] = choice.clusters
        else:
            labels = search.given(self._k)
            values["clusters"] = self._k
            if self._k > 1 and self._data.layout.given and not self._embedding:
                values["empty"] = not search.has_content(self._k)
        values["guided"] = not first_slot
        labels = labels + first_slot
        return self.learner(search.sample.criterion, labels, int(labels.max()) + 1, values)

    def refreshed(self, previous: Previous) -> Learner:
        before, slots = previous.learner.state().values, previous.learner.features.slots
        most, labels = self._method.most, self._old_labels(previous)
        search = self.search(before)
        changes = refresh.changes(search, previous, labels, most, self._k or most)
        if changes.labels.max() < 0:
            return self.first(replace(search, name="entropy anew"), first_slot=slots)
        values = before | {"born": changes.born, "retired": changes.retired}
        if self._k is None:
            occupied = int(np.count_nonzero(previous.learner.features.n))
            values["clusters"] = occupied + len(changes.born) - len(changes.retired)
        slots += len(changes.born)
        return self.learner(search.sample.criterion, changes.labels, slots, values)

    def learner(
        self, criterion: Criterion, labels: Labels, slots: int, values: dict[str, Any]
    ) -> Learner:
        layout = self._data.layout
        counting = replace(criterion, dimensions=0)
        guide = counting.partition(Features(layout.items, slots, layout.memory))
        guide.add(self.rows, labels)
        if self._embedding:
            criterion = replace(criterion, dimensions=len(self._embedding.landmarks))
            adding = self._embedding.sums(self.rows, labels, slots)
            sums = steps.run_one(self._data, "entropy guide", adding)
            arrays = guide_arrays(guide, {"sums": sums}) | self._embedding.arrays()
        else:
            arrays = guide_arrays(guide, {})
        state = State(values | self._values | {"criterion": asdict(criterion)}, arrays)
        return PublishedLearner(layout, Features(layout.items, slots, layout.memory), state)
