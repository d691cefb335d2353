"""Reads groups from the searches' peaks, which the paper leaves to the eye.

Peaks come from groups, from unions and parts of groups, and from chance. They are told apart by
evidence: how much shorter the sample's description gets if a subset has item shares of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.methods.base import Dataset, Labels
from streamclust.methods.forward.evidence import Evidence
from streamclust.methods.forward.geometry import BORDERLINE, Centres, Flags, Floats, Metric
from streamclust.methods.forward.searches import SMALLEST_GROUP, Peak

# A group's radius is this many standard deviations above the mean distance of its rows,
# both taken without the rows that are beyond _TRIM of them.
_FENCE = 4.5
_TRIM = 3
# Rows that no group admits are outliers up to this share, and beyond it a diffuse group.
_MOST_OUTLIERS = 0.25
_MOST_ROUNDS = 10
# A group is tried together with this many of its nearest.
_NEIGHBOURS = 3


@dataclass(frozen=True)
class Group:
    #: A flag for each row of the sample.
    members: Flags
    #: None for a group made of the rows left over, or of all rows.
    peak: Peak | None


def choose(peaks: list[Peak], evidence: Floats) -> NDArray[np.intp]:
    """Which peaks overlap little and have the most evidence between them.

    Going from small to large, a peak displaces those that lie mostly within it if it has more
    evidence than they have. The evidence of rows that it shares with the others counts once.
    """
    chosen: list[tuple[int, NDArray[np.intp], float]] = []
    for new in np.flatnonzero(evidence > 0):
        peak, worth, displaced, kept = peaks[new], evidence[new], 0.0, []
        for old in chosen:
            share = np.count_nonzero(peak.subset[old[1]]) / len(old[1])
            if share > 0.5:
                displaced += old[2]
            else:
                worth -= share * old[2]
                kept.append(old)
        if worth > displaced:
            chosen = [*kept, (int(new), np.flatnonzero(peak.subset), worth)]
    return np.array([index for index, _, _ in chosen], dtype=np.intp)


class Reader:
    def __init__(self, data: Dataset, sample: Rows, metric: Metric, evidence: Evidence) -> None:
        self._data, self._steps = data, count()
        self._sample, self._metric, self._evidence = sample, metric, evidence
        self._usual_weight = metric.usual_weight(sample)

    def read(self, peaks: list[Peak]) -> list[Group]:
        """The sample's groups, the largest first."""
        groups = self._join(self._settle([Group(peak.subset, peak) for peak in peaks]))
        if groups:
            groups = self._settle([groups[g] for g in self._step(self._compact, groups)])
        if (left := self._left(groups)).mean() > _MOST_OUTLIERS:
            groups = self._join(self._settle([*groups, Group(left, None)]))
        parts = [*(group.members for group in groups), self._left(groups)]
        if not groups or self._step(self._weigh, parts) <= 0:
            groups = self._settle([Group(self._left([]), None)])
        return sorted(groups, key=lambda group: -np.count_nonzero(group.members))

    def bounds(self, groups: list[Group]) -> tuple[Centres, Floats]:
        """The groups' centres and radii, and the distances of the sample's rows from them."""
        members = [np.flatnonzero(group.members) for group in groups]
        centres = Centres.around(self._metric, [self._sample.take(own) for own in members])
        distances = centres.distances(self._sample)
        # Where rows hardly vary, a change in one or two items must not make an outlier.
        shares = centres.shares
        one_item = (shares**3).sum(axis=0) / (shares**2).sum(axis=0) * self._usual_weight
        # Nor is a row far if it is only a small part of the way to the next group.
        near = BORDERLINE * np.sort(centres.apart)[:, min(1, len(groups) - 1)]
        moments = [
            _moments(distances[own, g], one_item[g], near[g]) for g, own in enumerate(members)
        ]
        mean, spread = np.transpose(moments)
        return replace(centres, typical=mean, radii=mean + _FENCE * spread), distances

    def _step(self, compute: Callable[[Any], NDArray[Any]], given: Any) -> NDArray[Any]:
        return self._data.step(f"forward-reading-{next(self._steps)}", lambda: compute(given))

    def _weigh(self, parts: list[Flags]) -> Floats:
        return np.array(sum(map(self._evidence, parts)))

    def _labels(self, groups: list[Group]) -> Labels:
        centres, distances = self.bounds(groups)
        return centres.place(distances)[0]

    def _compact(self, groups: list[Group]) -> NDArray[np.intp]:
        """Which are more than scatter, whose centre would fit a larger group about as well."""
        centres = self.bounds(groups)[0]
        sizes = np.array([np.count_nonzero(group.members) for group in groups])
        # [g, h]: how much farther from g's centre the rows of h are than its own, on average.
        farther = centres.apart + centres.typical - centres.typical[:, None]
        scatter = ((farther < BORDERLINE * centres.apart) & (sizes > sizes[:, None])).any(axis=1)
        return np.flatnonzero(~scatter)

    def _left(self, groups: list[Group]) -> Flags:
        left = np.ones(len(self._sample), dtype=bool)
        for group in groups:
            left[group.members] = False
        return left

    def _settle(self, groups: list[Group]) -> list[Group]:
        """Fit groups to their rows and give rows to their groups, until the two agree."""
        for _ in range(_MOST_ROUNDS if groups else 0):
            labels = self._step(self._labels, groups)
            if all(np.array_equal(group.members, labels == g) for g, group in enumerate(groups)):
                break
            sizes = np.bincount(labels[labels >= 0])
            kept = np.flatnonzero(sizes >= min(SMALLEST_GROUP, sizes.max()))
            groups = [Group(labels == g, groups[g].peak) for g in kept]
        return groups

    def _join(self, groups: list[Group]) -> list[Group]:
        while len(groups) > 1 and len(pairs := self._step(self._pairs, groups)):
            single = [group for g, group in enumerate(groups) if g not in pairs]
            joined = [
                Group(groups[a].members | groups[b].members, groups[a].peak) for a, b in pairs
            ]
            groups = self._settle([*single, *joined])
        return groups

    def _pairs(self, groups: list[Group]) -> NDArray[np.intp]:
        """Neighbours that have more evidence as one group than as two, the stronger one first."""
        own = [self._evidence(group.members) for group in groups]
        nearest = np.argsort(self.bounds(groups)[0].apart, kind="stable")[:, : _NEIGHBOURS + 1]
        pairs = {(min(a, b), max(a, b)) for a, near in enumerate(nearest.tolist()) for b in near}
        losses = sorted(
            (own[a] + own[b] - self._evidence(groups[a].members | groups[b].members), a, b)
            for a, b in pairs
            if a != b
        )
        paired: list[int] = []
        for loss, a, b in losses:
            if loss <= 0 and a not in paired and b not in paired:
                paired += [a, b] if own[a] >= own[b] else [b, a]
        return np.array(paired, dtype=np.intp).reshape(-1, 2)


def _moments(distances: Floats, least_spread: float, near: float) -> tuple[float, float]:
    """The mean and standard deviation of a group's distances, less its far rows.

    Rows are taken in outwards from those at most `near` beyond the median, so that outliers
    cannot hide each other.
    """
    # A row pulls the centre towards itself; the factor gives its distance from the others'.
    ordered = np.sort(distances) * (len(distances) / max(1, len(distances) - 1)) ** 2
    taken = int(np.searchsorted(ordered, ordered[len(ordered) // 2] + max(near, 0), side="right"))
    while True:
        mean, spread = ordered[:taken].mean(), max(ordered[:taken].std(), least_spread)
        within = int(np.searchsorted(ordered, mean + _TRIM * spread, side="right"))
        if within <= taken:
            return mean, spread
        taken = within
