"""Whether each cluster comes back when random halves of the rows are clustered afresh.

A cluster's stability (Hennig, 2007) is its mean Jaccard similarity to the most similar cluster of
such a fit. The halves are of a sample, so the cost does not grow with the table.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.engine.options import RunOptions
from streamclust.errors import InputError
from streamclust.explain.sample import sample_of
from streamclust.methods.base import UNPLACED, Labels, Learner, Method, RowLayout
from streamclust.methods.registry import method_from
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.store.model_state import layout_of, numbered
from streamclust.store.result import ResultReader

#: The usual reading: stable from the first, and not to be trusted below the second.
STABLE, DOUBTFUL = 0.75, 0.6

# The sample has this many rows, or fewer if they would hold more items and numbers than this.
_ROWS, _CELLS = 40_000, 1_200_000
# However long the rows, it has this many for each cluster, if that is within `_ROWS`.
_ROWS_A_CLUSTER = 200
# Each round fits both halves of one split. A small table gets fewer, since its own rows are as much
# a matter of chance, and so does one whose cells times clusters would exceed the work.
_ROUNDS_IF_SMALL, _MOST_ROUNDS, _SMALL, _WORK = 5, 10, 2_000, 100_000_000
# A fit costs as if it had this many clusters more.
_SPARE = 32
# The rounds end once no standard error is above this, times the rounds beyond the first two.
# Fits that agree at first may be lucky, so the bar starts at 0.
_SETTLED = 0.003
# Two unrelated clusters have this similarity if each holds half of the rows.
_LARGE = 1 / 3


def word(value: float) -> str:
    """What a stability means, as it reads when shown to two places."""
    value = round(value, 2)
    return "stable" if value >= STABLE else "doubtful" if value >= DOUBTFUL else "unstable"


def stabilities(reader: ResultReader, resources: Resources, control: Control) -> dict[int, float]:
    """Each cluster's stability, from 0 to 1, by its public number."""
    model, learner = reader.model, reader.model.learner
    assert model.numbers is not None
    occupied = model.numbers >= 0
    # A merged cluster is made of several that the method found.
    found = np.unique(np.column_stack([model.numbers, learner.identities()])[occupied], axis=0)
    numbers, parts = np.unique(found[:, 0], return_counts=True)
    if not len(numbers):
        return {}
    cells = learner.features.s.sum() / learner.features.n.sum() + len(model.codebook.numeric)
    size = min(_ROWS, max(int(_CELLS / max(1, cells)), _ROWS_A_CLUSTER * len(found)))
    with reader.watching():
        rows, slots = sample_of(reader, model.codebook, size, control)
    places = numbered(np.searchsorted(numbers, model.numbers).astype(np.int32), slots)
    method = _as_settled(method_from(model.settings), learner, len(found))
    layout, rng = layout_of(model.codebook, resources), np.random.default_rng([method.seed, 1])

    similar: list[NDArray[np.float64]] = []
    most = _ROUNDS_IF_SMALL if len(rows) < _SMALL else _MOST_ROUNDS
    rounds = min(most, math.ceil(_WORK / (len(rows) * cells * (len(found) + _SPARE) + 1)))
    for done in range(1, rounds + 1):
        for half in _halves(len(rows), rng):
            control.report("stability", len(similar), 2 * rounds, "fits")
            anew = replace(method, seed=int(rng.integers(1 << 31)))
            labels = _Half(rows.take(half), layout, rng, control).fit(anew)
            similar.append(_similarities(places[half], parts, labels))
        known = np.maximum(np.isfinite(similar).sum(axis=0), 1)
        means = np.nansum(similar, axis=0) / known
        errors = np.sqrt(np.nansum(np.square(similar - means), axis=0)) / known
        if errors.max() <= _SETTLED * (done - 2):
            break
    return dict(zip(numbers.tolist(), means.tolist(), strict=True))


def _as_settled(method: Method, learner: Learner, k: int) -> Method:
    """With what the job chose for itself now given, so that a half makes the same kind of fit."""
    settings, chosen = vars(method), dict[str, Any]()
    if settings.get("clusters") == "auto":
        chosen["clusters"] = min(k, settings.get("max_clusters", k))
    if settings.get("repulsion", 0) is None:
        chosen["repulsion"] = learner.details()["repulsion"]
    return replace(method, **chosen)


def _halves(rows: int, rng: np.random.Generator) -> list[NDArray[np.intp]]:
    """Each keeps the table's order, on which CLOPE depends."""
    order = rng.permutation(rows)
    return [np.sort(half) for half in (order[::2], order[1::2]) if len(half)]


class _Half:
    """Rows in memory as a method's `Dataset`, and the scans that a job would make of them."""

    def __init__(
        self, rows: Rows, layout: RowLayout, rng: np.random.Generator, control: Control
    ) -> None:
        self._rows, self._control = rows, control
        self.layout, self.rows = layout, len(rows)
        usable = rows.lengths > 0
        if rows.numbers is not None:
            usable |= ~np.isnan(rows.numbers).all(axis=1)
        self._shuffled = rng.permutation(np.flatnonzero(usable))

    def counts(self) -> NDArray[np.int64]:
        counts = np.zeros(self.layout.items, np.int64)
        self._rows.count_items(counts)
        return counts

    def sample(self, size: int) -> Rows:
        return self._rows.take(self._shuffled[:size])

    def step(self, name: str, compute: Callable[[], NDArray[Any]]) -> NDArray[Any]:
        self._control.check()
        return np.array(compute())

    def fit(self, method: Method) -> NDArray[np.int64]:
        """The identity of each row's cluster, or -1."""
        try:
            learner = method._start(self)
        except InputError:  # a half of a tiny table may have nothing to cluster by
            return np.full(self.rows, -1, np.int64)
        slots = np.full(self.rows, UNPLACED, np.int32)
        for _ in range(RunOptions.max_scans):
            self._control.check()
            moved = learner.assign(self._rows, slots)
            if learner.end_scan() or moved <= RunOptions.tolerance * self.rows:
                break
        learner.finish()
        return np.append(learner.identities(), [-1, -1])[slots]


def _similarities(
    places: Labels, parts: NDArray[np.intp], labels: NDArray[np.int64]
) -> NDArray[np.float64]:
    """Each cluster's best Jaccard similarity to the new ones, or NaN if it has no row here.

    A cluster that was merged from so many `parts` is compared with unions of as many.
    """
    labels = np.unique(np.append(labels, -1), return_inverse=True)[1][:-1] - 1
    sizes = np.bincount(labels[labels >= 0])
    similar = np.full(len(parts), np.nan)
    order = np.argsort(places, kind="stable")
    groups = np.split(labels[order], np.searchsorted(places[order], np.arange(len(parts))))[1:]
    for place, own in enumerate(groups):
        if not len(own):
            continue
        theirs, shared = np.unique(own[own >= 0], return_counts=True)
        beyond, both, either, similar[place] = sizes[theirs] - shared, 0, len(own), 0
        for _ in range(min(parts[place], len(theirs))):
            best = int(np.argmax((both + shared) / (either + beyond)))
            both, either = both + shared[best], either + beyond[best]
            similar[place] = max(similar[place], _jaccard(both, either, len(own), len(places)))
            shared, beyond = np.delete(shared, best), np.delete(beyond, best)
    return similar


def _jaccard(both: int, either: int, own: int, rows: int) -> float:
    """Held down where chance explains it: any two clusters of nearly all rows look alike."""
    theirs, similarity = both + either - own, both / either
    expected = own * theirs / rows
    by_chance = expected / (own + theirs - expected)
    if by_chance <= _LARGE or own == rows:
        return similarity
    return min(similarity, max(_LARGE, 2 * (similarity - by_chance) / (1 - by_chance)))
