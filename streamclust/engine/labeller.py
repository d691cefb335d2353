"""A model's clusters under their public numbers: labels and scores for rows."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.methods.base import NO_CLUSTER, Labels
from streamclust.methods.shared.merging import merged
from streamclust.runtime.resources import UNBOUNDED
from streamclust.store.model_state import ModelState, numbered

if TYPE_CHECKING:
    from streamclust.engine.confidence import Confidence


class Labeller:
    def __init__(self, model: ModelState) -> None:
        assert model.numbers is not None
        self.model = model
        #: The number of each slot's cluster, and the numbers that there are.
        self.by_slot = model.numbers
        self.numbers = np.unique(self.by_slot[self.by_slot >= 0])
        #: For each slot, the place of its cluster in `numbers`.
        self.places = np.searchsorted(self.numbers, self.by_slot).astype(np.int32)

    def __reduce__(self) -> tuple[Any, ...]:
        """For the way to a worker, since a learner may hold a kernel that cannot be pickled."""
        return _from_arrays, (self.model.to_arrays(),)

    @cached_property
    def features(self) -> Features:
        """With one slot for each of `numbers`."""
        features = self.model.learner.features
        if np.array_equal(self.by_slot, self.numbers):
            return features
        return merged(features, self.places, len(self.numbers))

    @cached_property
    def confidence(self) -> "Confidence":
        from streamclust.engine.confidence import Confidence

        return Confidence(self.model)

    def slots(self, rows: Rows) -> Labels:
        """Each row's best slot."""
        slots = self.model.learner.predict(rows)
        # A lone row that has items, which a service asks for, is spared the look at lengths.
        if not (self.model.codebook.numeric or (len(rows) == 1 and len(rows.items))):
            slots[rows.lengths == 0] = NO_CLUSTER
        return slots

    def label(self, rows: Rows) -> tuple[Labels, NDArray[np.float64]]:
        """Each row's cluster number and score."""
        slots = self.slots(rows)
        return numbered(self.by_slot, slots), self.scores(rows, slots)

    def scores(self, rows: Rows, slots: Labels, *, counted: bool = False) -> NDArray[np.float64]:
        """The mean, over a row's items, of the share of its cluster's rows that hold the item.

        A row that is `counted` in the features is judged against the others.
        """
        own = self.model.learner.score(rows, slots)
        if own is not None:
            return own
        places = numbered(self.places, slots)
        known = rows.lengths
        shared = self.features.shared(rows, places) - counted * known
        others = np.append(self.features.n, 0)[places] - counted
        possible = others * (known if rows.unknown is None else known + rows.unknown)
        return np.where((places >= 0) & (possible > 0), shared / np.maximum(possible, 1), 0.0)


def _from_arrays(arrays: dict[str, Any]) -> Labeller:
    return Labeller(ModelState.from_arrays(arrays, UNBOUNDED))
