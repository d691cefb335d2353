"""Which clusters a refresh opens and closes, judged on tonight's sample.

Tonight's sample is clustered afresh. One of its groups is born as a cluster if it is not just an
old cluster found again, and if the old clusters explain its held-out rows much worse. An old
cluster is retired if its rows have gone; left open, it would fill with strays from the others.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.methods.base import NO_CLUSTER, Labels, Previous
from streamclust.methods.entropy.published.search import Search
from streamclust.methods.shared import steps
from streamclust.methods.shared.choice import Fold
from streamclust.methods.shared.likelihood import best_blend, item_scores
from streamclust.methods.shared.partition import product_lines
from streamclust.methods.shared.sample import Sample
from streamclust.methods.shared.selection import Scores, clearly_positive

# A birth must gain, for each of its rows, this many nats and this share of what the old clusters
# gain over a single one. Otherwise real data, which can always be cut finer, would grow nightly.
_LEAST_GAIN, _SHARE_OF_GAIN, _ERRORS = 1.5, 0.3, 3.0
# A cluster has gone if the sample has under this share of its rows, and should have had this many.
_REMNANT, _ENOUGH_TO_MISS = 0.05, 30
_UNCHANGED = 0.2
# Scoring a row costs as much as this many moves.
_SCORING_WORK = 4


@dataclass(frozen=True)
class Changes:
    #: The slot of each row of the sample; negative for a row that the guide should leave out.
    labels: Labels
    born: list[int]
    retired: list[int]


def changes(search: Search, previous: Previous, labels: Labels, most: int, room: int) -> Changes:
    """Given the old cluster of each sample row, keeping at most `room` clusters open."""
    sample, before = search.sample, previous.learner.features
    groups = labels
    new: list[int] = []
    gone = (expected := before.n * len(sample) / search.data.rows) >= _ENOUGH_TO_MISS
    missing = _sizes(labels, before.slots) < _REMNANT * expected
    if not sample.criterion.dimensions:
        old = _recoded(previous, sample)
        groups, new = _better_explained(search, old, most)
        near = steps.run_one(search.data, "entropy near", _nearness(old, sample, groups))
        heirs = {int(line.argmin()) for line in near if line.min() < 1}
        new = [group for group in new if group not in heirs]
        # A new group can hide that an old one has gone, if its rows land in that cluster.
        others = np.where(np.isin(groups, new), NO_CLUSTER, labels)
        own = _nearness(old, sample, labels, old.slots)
        drift = steps.run_one(search.data, "entropy drift", own).diagonal()
        missing |= (drift >= 1) & (_sizes(others, before.slots) < _REMNANT * expected)
        # What is left of a cluster may be few rows, and yet its own rows and not strays.
        gone &= (near.min(axis=1) >= 1) & (drift >= _UNCHANGED)
    gone &= missing
    labels = np.where(np.isin(labels, np.flatnonzero(gone)), NO_CLUSTER, labels)
    new = sorted(new[: max(0, room - int(np.sum((before.n > 0) & ~gone)))])
    born = list(range(before.slots, before.slots + len(new)))
    for group, slot in zip(new, born, strict=True):
        labels[groups == group] = slot
    return Changes(labels, born, np.flatnonzero(gone).tolist())


def _sizes(labels: Labels, slots: int) -> NDArray[np.intp]:
    return np.bincount(labels[labels >= 0], minlength=slots)


def _recoded(previous: Previous, sample: Sample) -> Features:
    """The old features over the sample's items."""
    before, size = previous.learner.features, len(sample.codes)
    each = previous.translate(Rows(np.arange(size + 1), sample.codes))
    code = np.full(before.items, -1)
    code[each.items] = np.flatnonzero(each.lengths)
    clusters, items, counts = before.entries()
    kept = code[items] >= 0
    entries = clusters[kept], code[items[kept]], counts[kept]
    return Features.from_entries(size, before.n, *entries, sample.memory)


def _better_explained(search: Search, old: Features, most: int) -> tuple[Labels, list[int]]:
    """Tonight's groups, and those that the old clusters explain badly, the worst first."""
    choice = search.choose(most)
    k, folds, groups = choice.clusters, choice.folds, search.settle(choice)
    if k == 1 or not old.n.any():
        return groups, []
    tasks = {f"entropy old {i}": _old_scores(search, old, fold) for i, fold in enumerate(folds)}
    before = np.concatenate(steps.run(search.data, tasks))
    gains = choice.scores - before
    held = groups[np.concatenate([fold.held for fold in folds])]
    margin = max(_LEAST_GAIN, _SHARE_OF_GAIN * float(np.median(before)))
    new = [g for g in range(k) if clearly_positive(gains[held == g], _ERRORS, margin)]
    return groups, sorted(new, key=lambda g: -gains[held == g].sum())


def _old_scores(search: Search, old: Features, fold: Fold) -> steps.Task[Scores]:
    held = search.sample.take(fold.held)
    work = _SCORING_WORK * held.work(old.slots)
    scores = yield from steps.by_rows(
        held.rows, work, lambda rows: item_scores(old, rows, fold.train.rows)
    )
    return best_blend(scores)


def _nearness(
    old: Features, sample: Sample, groups: Labels, slots: int = 0
) -> steps.Task[NDArray[np.float64]]:
    """From each old cluster to each group; under 1 is well nearer than any other old cluster."""
    tonight = Features(old.items, max(slots, int(groups.max()) + 1), sample.memory)
    tonight.add(sample.rows, groups)
    ours, theirs = old.entries(), tonight.entries()
    n = np.concatenate([old.n, tonight.n])
    clusters = np.concatenate([ours[0], theirs[0] + old.slots])
    items, counts = np.concatenate([ours[1], theirs[1]]), np.concatenate([ours[2], theirs[2]])
    both = Features.from_entries(old.items, n, clusters, items, counts, sample.memory)
    sizes = np.maximum(n, 1).astype(np.float64)
    products = (yield from product_lines(both, old.slots)) / (sizes[: old.slots, None] * sizes)
    squares = np.bincount(clusters, counts.astype(np.float64) ** 2, len(n)) / sizes**2
    distances = squares[: old.slots, None] + squares - 2 * products
    distances[:, n == 0] = np.inf
    np.fill_diagonal(distances, np.inf)
    reach = distances[:, : old.slots].min(axis=1).clip(1e-12, 1e12) / 2
    # A mean of few rows is off by chance; a single row's says nothing.
    chance = (tonight.s / np.maximum(tonight.n, 1) - squares[old.slots :]) / (tonight.n - 1).clip(1)
    near = (distances[:, old.slots :] - chance) / reach[:, None]
    return np.where((old.n[:, None] > 0) & (tonight.n > 1), near, np.inf)
