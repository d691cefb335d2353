"""A given number of clusters of a sample: grow more than are wanted, and merge them by stages."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray

from streamclust.methods.base import UNPLACED, Dataset, Labels
from streamclust.methods.entropy.sample import Mixture, Sample
from streamclust.methods.shared import steps
from streamclust.methods.shared.steps import Task

# One try at a sample below this size is quick, and much a matter of luck, so it gets more.
_SMALL, _STARTS, _STARTS_IF_SMALL = 4_000, 2, 3
_LARGE = 30_000
#: A cluster that is to be merged needs about this many rows to point anywhere.
ROWS_A_CLUSTER = 10
# Seeds fall at random, so it takes three clusters for each group to miss none. The limits give
# small groups a chance when few clusters are wanted, and save time when many are.
_SPARE_A_CLUSTER, _LEAST_SPARE, _MOST_SPARE = 2, 32, 128
# Quick tries use this many rows, and are as many as fit in a step, up to this many.
_ROWS_TO_TRY, _MOST_TRIES = 1_000, 30
# A seed is one row. Against more imagined rows than this it would attract nothing.
_IMAGINED_ROWS = 30
#: Passes after seeding or a merge, by when most rows have settled; and at the end, nearly all.
PASSES, _LAST_PASSES = 5, 20
# Passes are made in rounds of this much work, a step each. Shares of rows are lost in between.
_WORK_AT_ONCE = 200_000_000
# Clusters stand apart if a row's likeliest cluster has this chance on average.
_SURE = 0.85

#: Each gives a mean fit, and the labels that have it.
_Tries = dict[str, Task[tuple[float, Labels]]]


def spare_for(k: int) -> int:
    return min(_MOST_SPARE, max(_LEAST_SPARE, _SPARE_A_CLUSTER * k))


def best_of(
    data: Dataset, name: str, sample: Sample, k: int, seed: int, starts: int | None, *rivals: Labels
) -> Labels:
    """The likeliest `k` clusters of so many starts, and of any `rivals` once they are refined."""
    # Where starts take long, a rival stands for one.
    usual = _STARTS - bool(rivals and len(sample) > _LARGE)
    starts = starts or (_STARTS_IF_SMALL if len(sample) < _SMALL else usual)
    tasks = {
        f"{name} try {start}": _by_merging(sample, k, np.random.default_rng([seed, start]))
        for start in range(starts)
    }
    few = min(len(sample), _ROWS_TO_TRY)
    tries = min(_MOST_TRIES, _WORK_AT_ONCE * len(sample) // (3 * PASSES * sample.work(k) * few + 1))
    if tries and (k * ROWS_A_CLUSTER <= _ROWS_TO_TRY):
        tasks[f"{name} direct"] = _directly(sample, k, tries, np.random.default_rng([seed, starts]))
    return _likeliest(data, tasks | _refinements(name, sample, k, rivals))


def likeliest(data: Dataset, name: str, sample: Sample, k: int, *rivals: Labels) -> Labels:
    """The best of some labellings, once each is refined."""
    return _likeliest(data, _refinements(f"{name} last", sample, k, rivals))


def _refinements(name: str, sample: Sample, k: int, rivals: Sequence[Labels]) -> _Tries:
    return {f"{name} rival {n}": _refined(sample, k, labels) for n, labels in enumerate(rivals)}


def _likeliest(data: Dataset, tries: _Tries) -> Labels:
    return max(steps.run(data, tries), key=lambda found: found[0])[1]


def grown(sample: Sample, k: int, rng: np.random.Generator, *, split: bool = True) -> Task[Labels]:
    """Rough clusters around random rows. To `split` is to grow half of them and halve those.

    Small groups that had no seed tend to share a cluster, and the split parts them.
    """
    smoothing = min(len(sample.items), _IMAGINED_ROWS * sample.length)

    def run(k: int, labels: Labels, passes: int) -> Labels:
        mixture = Mixture(sample, labels, k, smoothing)
        return mixture.move(passes, hard=True, by_size=False)[0]

    seeds = (k + 1) // 2 if split else k
    labels = np.full(len(sample), UNPLACED, np.int32)
    # From the later rows, so that each has company by the time that its own turn comes.
    labels[-1 - rng.choice(max(seeds, len(sample) // 2), seeds, replace=False)] = np.arange(seeds)
    labels = yield from _in_steps(sample, labels, seeds, PASSES, partial(run, seeds))
    if seeds == k:
        return labels
    labels = np.where(
        (labels + seeds < k) & (rng.random(len(labels)) < 0.5), labels + seeds, labels
    )
    return (yield from _in_steps(sample, labels, k, PASSES, partial(run, k)))


def settled(sample: Sample, labels: Labels, k: int) -> Task[tuple[Labels, bool]]:
    """The labels that the scans start from, and whether the clusters' sizes should count.

    Where clusters stand apart, sizes stop a huge one from spilling into small ones. Where they
    overlap, scans would give every doubtful row to the largest, until it had swallowed the rest.
    """

    def stand_apart() -> NDArray[np.bool_]:
        mixture = Mixture(sample, labels, k)
        sizes = np.bincount(mixture.move(2)[0], minlength=k)
        return np.array(sizes.all() and mixture.kernel.sureness() >= _SURE)

    def evened(labels: Labels, passes: int) -> Labels:
        return Mixture(sample, labels, k).move(passes, by_size=False)[0]

    if np.bincount(labels, minlength=k).all() and (yield stand_apart):
        return labels, True
    labels = yield from _in_steps(sample, labels, k, _LAST_PASSES, evened)
    return (yield partial(_filled, sample, labels, k)), False


def _passes_a_step(sample: Sample, k: int) -> int:
    return max(1, _WORK_AT_ONCE // sample.work(k))


def _in_steps(
    sample: Sample, labels: Labels, k: int, passes: int, run: Callable[[Labels, int], Labels]
) -> Task[Labels]:
    """`run` so many passes, in as few steps as will do. Between steps, a row has one cluster."""
    each = _passes_a_step(sample, k)
    for done in range(0, passes, each):
        labels = yield partial(run, labels, min(each, passes - done))
    return labels


def _directly(
    sample: Sample, k: int, tries: int, rng: np.random.Generator
) -> Task[tuple[float, Labels]]:
    """The best of many quick tries on a few rows, with nothing to merge.

    Where the rows can be grouped in several ways, merges tend to end in a mix of them.
    """

    few = sample.part(np.arange(min(len(sample), _ROWS_TO_TRY)))

    def best() -> Labels:
        found = []
        for _ in range(tries):
            labels = steps.at_once(grown(few, k, rng, split=False))
            found.append(Mixture(few, labels, k).move(2 * PASSES))
        labels = max(found, key=lambda each: each[1].sum(dtype=np.float64))[0]
        return np.pad(labels, (0, len(sample) - len(few)), constant_values=UNPLACED)

    return (yield from _refined(sample, k, (yield best)))


def _by_merging(sample: Sample, k: int, rng: np.random.Generator) -> Task[tuple[float, Labels]]:
    def merged(labels: Labels, size: int, fewer: int) -> Labels:
        mixture = Mixture(sample, labels, size)
        labels = mixture.move(min(PASSES, _passes_a_step(sample, size)))[0]
        return mixture.merged(fewer)[labels]

    def rough(size: int) -> Task[Labels]:
        labels = yield from grown(sample, size, rng, split=size > 2 * k)
        while size > k:
            # A third at a time, so that rows can leave a bad merge before the next builds on it.
            fewer = max(k, size * 2 // 3)
            labels, size = (yield partial(merged, labels, size, fewer)), fewer
        return labels

    size = max(k, min(k + spare_for(k), len(sample) // ROWS_A_CLUSTER))
    labels = yield from steps.fused(rough(size), 5 * PASSES * sample.work(size))
    return (yield from _refined(sample, k, labels))


def _refined(sample: Sample, k: int, labels: Labels) -> Task[tuple[float, Labels]]:
    """The labels once they have settled, after their mean fit."""

    def run(labels: Labels, passes: int) -> Labels:
        return Mixture(sample, labels, k).move(passes)[0]

    labels = yield from _in_steps(sample, labels, k, _LAST_PASSES, run)
    fit = yield lambda: np.array(Mixture(sample, labels, k).move(2)[1].mean(dtype=np.float64))
    return float(fit), labels


def _filled(sample: Sample, labels: Labels, k: int) -> Labels:
    """With each empty cluster given the rows of one kind, those that fit worst first."""
    if np.bincount(labels, minlength=k).all():
        return labels
    kinds, fits = sample.kinds(), Mixture(sample, labels, k).judge(sample.own)[1]
    labels = labels[kinds]
    sizes, copies = np.bincount(labels, minlength=k), np.bincount(kinds, minlength=len(kinds))
    empty = np.flatnonzero(sizes == 0).tolist()
    for row in np.argsort(fits, kind="stable"):
        if empty and 0 < copies[row] < sizes[labels[row]]:
            sizes[labels[row]] -= copies[row]
            labels[row] = empty.pop()
    return labels[kinds]
