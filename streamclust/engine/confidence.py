"""The probability that a row's cluster is the right one, from the model alone.

Whichever method made them, the clusters are read as a mixture, and Bayes' rule weighs a row's own
against the others. docs/trust.md says how well that is calibrated.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.placing import Scorer
from streamclust._ext.rows import Rows
from streamclust.engine.lifts import Floats, Lifts
from streamclust.engine.numeric import NumberSums
from streamclust.methods.base import Labels
from streamclust.methods.entropy.sample import smoothing_for
from streamclust.methods.entropy.table import priors
from streamclust.runtime.resources import UNBOUNDED
from streamclust.store.model_state import ModelState, layout_of

Scores = NDArray[np.float32]

# The commonest items get a score for every cluster, up to this many scores in all.
_CELLS = 1 << 20
# So many scores of rows stay in the processor's cache.
_SCORES_AT_ONCE = 1 << 17
# Below this many rows, two columns may well have the same counts by chance.
_ROWS_TO_REPEAT = 100


class Confidence:
    """Make one for a model and keep it: its tables are built at first use. It can be shared."""

    def __init__(self, model: ModelState) -> None:
        assert model.numbers is not None
        self._model, self._by_slot = model, model.numbers
        numbers, self._slot_of, sizes = np.unique(
            self._by_slot, return_index=True, return_counts=True
        )
        self._numbers, self._merged = numbers, bool((sizes[numbers >= 0] > 1).any())

    def __call__(self, rows: Rows, clusters: Labels, *, counted: bool = False) -> Floats:
        """For each row, the probability of its public cluster number; 0 if it has none.

        Rows that the model was fitted on are `counted` in it, and are judged by the other rows.
        """
        found = np.zeros(len(rows))
        for part, scores, own in self._scores(rows, clusters, counted):
            scores -= scores.max(axis=0)
            chances = np.exp(scores, out=scores)
            if self._merged:
                mine = (chances * (self._by_slot[:, None] == clusters[part])).sum(axis=0)
            else:
                mine = chances[own, np.arange(len(own))]
            found[part] = mine / chances.sum(axis=0)
        return np.where(clusters >= 0, np.minimum(found, 1), 0.0)

    def gains(self, rows: Rows, clusters: Labels) -> Floats:
        """For counted lists: the nats by which their likeliest cluster beats the whole table."""
        found = np.zeros(len(rows))
        for part, scores, _ in self._scores(rows, clusters, True):
            found[part] = scores.max(axis=0)
        # Naming a cluster costs every list about the same, which must not count against short ones.
        n = self._model.learner.features.n
        shares = n[n > 0] / n.sum()
        return np.asarray((found - shares @ np.log(shares)) / self._tables.weight)

    def _scores(
        self, rows: Rows, clusters: Labels, counted: bool
    ) -> Iterator[tuple[slice, Scores, NDArray[np.intp]]]:
        """Part by part: log chances as [slot, row], and each row's own slot."""
        slots, scale = len(self._by_slot), self._tables.numbers.scale
        step = max(1, _SCORES_AT_ONCE // max(1, slots))
        for start in range(0, len(rows) if slots else 0, step):
            part, block = slice(start, start + step), rows.slice(start, start + step)
            numbers, wanted, each = scale(block), clusters[part], np.arange(len(block))
            scorer = self._tables.others if counted else self._tables.new
            scores = scorer.scores(block, numbers)[:, :slots].T.copy()
            own = self._slot_of[np.searchsorted(self._numbers[:-1], wanted)]
            if counted:
                if self._merged:
                    own = np.where(self._by_slot[:, None] == wanted, scores, -np.inf).argmax(axis=0)
                inside = self._tables.own.scores(block, numbers)[each, own]
                scores[own, each] = np.where(wanted >= 0, inside, scores[own, each])
            yield part, scores, own

    @cached_property
    def _tables(self) -> "_Tables":
        return _Tables(self._model)


class _Tables:
    """Scores for a `new` row, and for a counted one in its `own` cluster and in the `others`."""

    def __init__(self, model: ModelState) -> None:
        features = model.learner.features
        self.numbers = NumberSums.of(model.learner)
        self._n, self._s = features.n.astype(np.float64), features.s.astype(np.float64)
        clusters, items, counts = features.entries()
        totals = np.bincount(items, counts, features.items)
        common = np.sort(np.argsort(-totals, kind="stable")[: _CELLS // len(priors(self._n, True))])
        self._line_of = np.full(features.items, -1, np.int32)
        self._line_of[common] = np.arange(len(common))
        lined = self._line_of[items] >= 0
        table = np.zeros((len(common), features.slots))
        table[self._line_of[items[lined]], clusters[lined]] = counts[lined]
        self._lifts = Lifts(table, self._s / max(1, self._s.sum()))
        # A list's items may count for less than the attributes beside it.
        self.weight = 1 / model.learner.state().values.get("balance", 1)
        listed = layout_of(model.codebook, UNBOUNDED).listed
        self._weights = np.ones(len(common))
        if listed is not None:
            self._weights[listed[common]] = self.weight
        if model.codebook.items.columns and self._n.sum() >= _ROWS_TO_REPEAT:
            self._weights /= _copies(table, model.codebook.items.column_of[common])
        rest = np.flatnonzero(~lined)[np.argsort(items[~lined], kind="stable")]
        self._rest = clusters[rest], counts[rest], totals[items[rest]]
        self._starts = np.searchsorted(items[rest], np.arange(features.items + 1))
        self._smoothing = smoothing_for(features.w.astype(np.float64), self._n, features.items)

    @cached_property
    def new(self) -> Scorer:
        return self._scorer(without=0, own=0)

    @cached_property
    def others(self) -> Scorer:
        return self._scorer(without=1, own=0)

    @cached_property
    def own(self) -> Scorer:
        return self._scorer(without=1, own=1)

    def _scorer(self, *, without: int, own: int) -> Scorer:
        """In the form that ext/entropy/placing.pyx describes."""
        sizes = np.where(self._n > 0, np.maximum(self._n - own, 0.5), 0)
        line = priors(sizes, True)
        padding = (0, len(line) - len(sizes))
        lines = self._lifts.logs(without=without, own=own) * self._weights[:, None]
        # The rare items are smoothed as the default method does it.
        clusters, counts, totals = self._rest
        expected = np.maximum(totals - without, 1) * self._smoothing / max(1, self._s.sum())
        gains = np.log1p((counts - own) / expected) * self.weight
        floors = -np.log1p(self._s / self._smoothing) * self.weight
        arrays: dict[str, NDArray[Any]] = {
            "priors": line,
            "floors": np.pad(floors, padding).astype(np.float32),
            "lines": np.pad(lines, ((0, 0), padding)).astype(np.float32),
            "line_of": self._line_of if len(lines) < len(self._line_of) else self._line_of[:0],
            "clusters": clusters,
            "gains": gains.astype(np.float32),
        }
        arrays["starts"] = self._starts[: len(arrays["line_of"]) + 1].astype(np.uint32)
        return Scorer(arrays, self.numbers.normals())


def _copies(counts: Floats, column_of: NDArray[np.int32]) -> NDArray[np.int64]:
    """For each item, how many columns have the very counts of its own, as a code and its name do.

    They are one piece of evidence, and not several.
    """
    order = np.argsort(column_of, kind="stable")
    _, starts, places = np.unique(column_of[order], return_index=True, return_inverse=True)
    prints = [
        frozenset(Counter(map(bytes, counts[items])).items())
        for items in np.split(order, starts[1:])
    ]
    alike = Counter(prints)
    copies = np.empty(len(order), np.int64)
    copies[order] = np.array([alike[each] for each in prints])[places]
    return copies
