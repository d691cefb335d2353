"""How many clusters to make, from how well each number explains rows that were held out."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.mixture import log
from streamclust.methods.base import UNPLACED, Dataset, Labels
from streamclust.methods.entropy import search
from streamclust.methods.entropy.sample import Fits, Mixture, Sample
from streamclust.methods.shared import steps
from streamclust.methods.shared.selection import clearly_positive

# A quarter of the rows are held out. In a small sample, each quarter takes its turn.
_FOLDS, _FEW_ROWS = 4, 2_000
#: Most tables need no more clusters than the first. Only the others pay for the second, which
#: leaves spare clusters for a hundred groups, and whose labels still fit in a byte.
_FIRST_REACH, FULL_REACH = 32, 170
# The second is skipped for a large sample unless a scout, with so many rows and passes, finds
# gains that rise by this many nats a row over two rungs and then level off.
_ROWS_TO_SCOUT, _PASSES_TO_SCOUT, _RISE = 10_000, 3, 0.1
# Even a tiny table is given room for this many groups.
_LEAST_REACH = 8
# Where no number is natural, more clusters than this are more than a reader can keep apart.
_MOST_UNNATURAL = 12
# Then the choice is the fewest that explain this share of what that many do.
_ENOUGH = 0.75
# A number is natural if its last cluster gains this many times what any further one would.
_KNEE = 4.0
# It must also be found again from other seeds, with this adjusted Rand index.
_AGREEMENT = 0.8
# A gain counts if it is this many standard errors above this many nats a row. A knee needs more,
# since it is picked from dozens of candidates.
_ERRORS, _ERRORS_OF_KNEE, _LEAST_GAIN = 2.0, 3.5, 0.005
# Clusters of noise lose on held-out rows, so any structure at all needs less.
_ERRORS_OF_ANY = 1.0
# Cutting up numbers that are spread evenly gains 0.12 nats for each nat in the clusters' names.
_EVEN_SPREAD = 0.13


@dataclass(frozen=True)
class Choice:
    #: Of the sample's rows.
    labels: Labels
    clusters: int
    natural: bool
    #: The mean gain over one cluster of each number tried.
    tried: list[dict[str, Any]]


@dataclass(frozen=True)
class _Rung:
    """A fold's clusters at one number."""

    labels: Labels
    held_labels: Labels
    held_fits: Fits


class _Fold:
    def __init__(self, sample: Sample, number: int) -> None:
        self.is_held = np.arange(len(sample)) % _FOLDS == number
        self.train = sample.part(np.flatnonzero(~self.is_held))
        self.held = self.train.prepared(sample.rows.take(np.flatnonzero(self.is_held)))
        self.rungs: dict[int, _Rung] = {}

    def descend(
        self, ladder: list[int], rng: np.random.Generator | None, passes: int = search.PASSES
    ) -> steps.Task[None]:
        """Judge each number of a falling ladder. Without `rng`, the first has been judged."""
        train = self.train
        labels = (
            (yield from search.grown(train, ladder[0], rng))
            if rng
            else self.rungs[ladder[0]].labels
        )
        for k, fewer in zip(ladder, [*ladder[1:], ladder[-1]], strict=True):
            packed = yield partial(self._judge, labels, k, fewer, passes)
            ends = np.cumsum([len(train), len(self.held.rows), k])
            own, held, groups = (part.astype(np.int32) for part in np.split(packed, ends)[:3])
            if rng or k not in self.rungs:
                self.rungs[k] = _Rung(own, held, packed[ends[-1] :].copy().view(np.float32))
            labels = groups[own]

    def _judge(self, labels: Labels, k: int, fewer: int, passes: int) -> NDArray[np.uint8]:
        """As bytes, since a step has one result and a checkpoint holds them all."""
        mixture = Mixture(self.train, labels, k)
        labels = mixture.move(passes)[0]
        held, fits = mixture.judge(self.held)
        small = np.concatenate([labels, held, mixture.merged(fewer)]).astype(np.uint8)
        return np.concatenate([small, fits.view(np.uint8)])

    def labels(self, k: int) -> Labels:
        """Those of the whole sample."""
        labels = np.full(len(self.is_held), UNPLACED, np.int32)
        labels[~self.is_held], labels[self.is_held] = (
            self.rungs[k].labels,
            self.rungs[k].held_labels,
        )
        return labels

    def by_length(self) -> Fits:
        """The held-out fits if the clusters just told long rows from short ones."""
        lengths = self.train.rows.lengths
        long = lengths > np.median(np.repeat(lengths, lengths))
        mixture = Mixture(self.train, long.astype(np.int32), 2)
        return mixture.judge(self.held)[1]


def _ladder(top: int) -> list[int]:
    """Every number that may be chosen without being natural, and then steps of a quarter."""
    rungs = [1]
    while rungs[-1] < top:
        rungs.append(min(top, rungs[-1] + (1 if rungs[-1] <= _MOST_UNNATURAL else rungs[-1] // 4)))
    return [k for k in rungs[::-1] if k == top or k <= max(_MOST_UNNATURAL, top - top // 10)]


class Chooser:
    def __init__(
        self, data: Dataset, sample: Sample, seed: int, starts: int | None, name: str = "mixture"
    ) -> None:
        self._name = name
        self._data, self._sample, self._seed, self._starts = data, sample, seed, starts
        self._folds: list[_Fold] = []
        self._most_natural = FULL_REACH

    def groups(self) -> Labels:
        """The rows in as many groups as gain anything, natural or not."""
        if len(self._sample) < _FOLDS:
            return np.zeros(len(self._sample), np.int32)
        self._survey(FULL_REACH)
        return self._folds[0].labels(max(self._knee(), self._enough()))

    def finds_groups(self, nats: float) -> bool:
        """Whether the rows have any that gain so much more than they must."""
        if len(self._sample) < _FOLDS:
            return False
        self._survey(1)
        return self._has_structure(_LEAST_GAIN + nats)

    def choose(self, most: int) -> Choice:
        sample = self._sample
        one = np.zeros(len(sample), np.int32)
        if most == 1 or len(sample) < _FOLDS:
            return Choice(one, 1, True, [{"clusters": 1, "score": 0.0}])
        self._survey(most)
        gains = self._gains()
        tried = [{"clusters": k, "score": round(gain, 4)} for k, gain in gains.items()]
        if not self._has_structure():
            return Choice(one, 1, True, tried)
        enough = _ENOUGH * max(gain for k, gain in gains.items() if k <= _MOST_UNNATURAL)
        if (knee := self._knee()) and gains[knee] >= enough:
            k = min(knee, most)
            labels = self._best(k)
            if k < knee or _agreement(labels, self._folds[0].labels(k)) >= _AGREEMENT:
                rivals = labels, self._folds[0].labels(k)
                best = search.likeliest(self._data, f"mixture of {k}", sample, k, *rivals)
                return Choice(best, k, True, tried)
        # A cluster should have some ten times as many rows as there are clusters.
        few = max(2, min(_MOST_UNNATURAL, math.isqrt(len(sample) // 10)))
        k = min(few, most, *(k for k, gain in gains.items() if gain >= enough and k > 1))
        return Choice(self._best(k, self._folds[0].labels(k)), k, False, tried)

    def _best(self, k: int, *rivals: Labels) -> Labels:
        name, sample = f"mixture of {k}", self._sample
        return search.best_of(self._data, name, sample, k, self._seed, self._starts, *rivals)

    def _descend(
        self,
        name: str,
        ladder: list[int],
        *,
        afresh: bool,
        beside: dict[str, steps.Task[bool]] | None = None,
    ) -> list[Any]:
        tasks: dict[str, steps.Task[Any]] = {
            f"{self._name} {name} {ladder[0]} fold {n}": fold.descend(
                ladder, np.random.default_rng([self._seed, 1, n]) if afresh else None
            )
            for n, fold in enumerate(self._folds)
        }
        return steps.run(self._data, tasks | (beside or {}))

    def _survey(self, most: int) -> None:
        """Judge a ladder of numbers, and then each one just below where the gains end."""
        turns = _FOLDS if len(self._sample) < _FEW_ROWS else 1
        self._folds = [_Fold(self._sample, number) for number in range(turns)]
        rows = len(self._folds[0].train)
        room = min(rows, max(_LEAST_REACH, rows // search.ROWS_A_CLUSTER))
        top = min(room, _FIRST_REACH)
        scouting = most > top // 2 and len(self._sample) > 2 * _ROWS_TO_SCOUT
        scouts = {f"{self._name} scout": self._scout()} if scouting else {}
        *_, bends = self._descend("ladder", _ladder(top), afresh=True, beside=scouts)
        # Seeds miss some groups unless there are about twice as many of them.
        self._most_natural = top // 2 if scouting and not bends else FULL_REACH
        if top < room and most > self._levelled() > top // 2 < self._most_natural:
            for fold in self._folds:
                fold.rungs.clear()
            self._descend("ladder", _ladder(min(room, FULL_REACH)), afresh=True)
        knee = self._knee()
        below = max((k for k in self._gains() if k < knee), default=0)
        if knee - below > 1:
            self._descend("rungs", list(range(knee, below - 1, -1)), afresh=False)

    def _scout(self) -> steps.Task[bool]:
        """Whether many groups may be natural, by a quick look at a few of the rows."""
        fold = _Fold(self._sample.part(np.arange(_ROWS_TO_SCOUT)), 0)
        ladder = [k for k in _ladder(FULL_REACH) if k >= _MOST_UNNATURAL]
        yield from fold.descend(ladder, np.random.default_rng([self._seed, 2]), _PASSES_TO_SCOUT)
        fits = [fold.rungs[k].held_fits.mean(dtype=np.float64) for k in ladder[::-1]]
        return any(
            fits[at] - fits[at - 2] > max(_RISE, _KNEE * (max(fits[at : at + 3]) - fits[at]))
            for at in range(2, len(fits) - 2)
        )

    def _fits(self, k: int) -> NDArray[np.float64]:
        return np.concatenate([fold.rungs[k].held_fits for fold in self._folds], dtype=np.float64)

    def _gains(self) -> dict[int, float]:
        one = self._fits(1).mean()
        return {k: float(self._fits(k).mean() - one) for k in sorted(self._folds[0].rungs)}

    def _beats(self, k: int, other: int, errors: float = _ERRORS) -> bool:
        return clearly_positive(self._fits(k) - self._fits(other), errors, _LEAST_GAIN)

    def _enough(self) -> int:
        """The fewest clusters that the best number does not clearly beat."""
        gains = self._gains()
        best = max(gains, key=gains.__getitem__)
        return min(k for k in gains if not self._beats(best, k))

    def _levelled(self) -> int:
        return self._knee() or self._enough()

    def _knee(self) -> int:
        """The largest number after which the gains fall away sharply, or 0."""
        gains = self._gains()
        for k in sorted(gains, reverse=True)[1:-1]:
            fewer = [other for other in gains if other < k]
            last = min((gains[k] - gains[other]) / (k - other) for other in fewer)
            further = max((gains[more] - gains[k]) / (more - k) for more in gains if more > k)
            if (
                k <= self._most_natural
                and last > _KNEE * further
                and all(self._beats(k, other, _ERRORS_OF_KNEE) for other in fewer)
            ):
                return k
        return 0

    def _has_structure(self, margin: float = _LEAST_GAIN) -> bool:
        """Whether some clusters explain more than the lengths and shapes of the rows would."""
        gains, fold = self._gains(), self._folds[0]
        if np.ptp(self._sample.rows.lengths) and not self._data.layout.columns:
            # An item counts once in a row, so popular items are a smaller share of long rows.
            by_length = self._data.step(
                f"{self._name} by length",
                lambda: np.concatenate([f.by_length() for f in self._folds]),
            )
            margin += 2 * max(0.0, float(np.mean(by_length - self._fits(1))))
        even = _EVEN_SPREAD if len(self._sample.scale) else 0
        return any(
            gains[k] > margin + even * _entropy(fold.labels(k))
            and self._beats(k, 1, _ERRORS_OF_ANY)
            for k in gains
        )


def _entropy(labels: Labels) -> float:
    shares = np.unique(labels, return_counts=True)[1] / len(labels)
    return -float(np.sum(shares * log(shares)))


def _agreement(first: Labels, second: Labels) -> float:
    """The adjusted Rand index."""

    def pairs(labels: NDArray[np.integer]) -> int:
        counts = np.bincount(labels)
        return int(np.sum(counts * (counts - 1)))

    both, a, b = pairs(first * (second.max() + 1) + second), pairs(first), pairs(second)
    chance = a * b / (len(first) * (len(first) - 1))
    return (both - chance) / ((a + b) / 2 - chance) if (a + b) / 2 > chance else 1.0
