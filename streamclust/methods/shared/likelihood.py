"""How well clusters explain rows that they were not made from."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from streamclust._ext import mixture
from streamclust._ext.features import Features
from streamclust._ext.gaussian import squared_distances
from streamclust._ext.rows import Rows
from streamclust.methods.base import Labels
from streamclust.methods.shared.selection import Scores

# Hard clusters overstate their differences, by an amount that depends on how much they overlap.
# So each is blended with the whole table, by whichever of these shares explains the rows best.
_BLENDS = (0.0, 0.15, 0.5)
# No cluster is taken to be narrower than this share of a column's variance.
_LEAST_VARIANCE = 1e-4
# Smaller given classes than these are too small to have a cluster echo them.
_MOST_CLASSES = 100


def best_blend(scores: NDArray[np.float64]) -> Scores:
    return scores[:, int(scores.sum(axis=0).argmax())]


def item_scores(features: Features, rows: Rows, known: Rows) -> NDArray[np.float64]:
    """[row, blend]: the log-likelihood under a mixture of multinomials, less that under one.

    That one is the item counts of `known`, and items that it lacks are passed over. If the rows
    have given classes, only what the clusters add to those counts.
    """
    overall = np.bincount(known.items, minlength=features.items)
    clusters, items, counts = features.entries()
    order = np.argsort(items, kind="stable")
    order = order[overall[items[order]] > 0]
    clusters, items, counts = clusters[order], items[order], counts[order]
    starts = np.searchsorted(items, np.arange(features.items + 1))
    occupied = features.n > 0
    s = np.maximum(features.s, 1)
    lift = counts * float(overall.sum()) / (overall[items] * s[clusters].astype(np.float64))
    # Good and Turing: unseen items will be about as common as those that were seen once.
    unseen = (np.bincount(clusters[counts == 1], minlength=features.slots) + 1) / (s + 2)
    lengths = np.diff(np.concatenate([[0], np.cumsum(overall[rows.items] > 0)])[rows.offsets])
    echoes = list(_echoes(features, rows, known, overall))
    prior = np.where(occupied, mixture.log(np.maximum(features.n, 1) / features.n.sum()), -np.inf)

    def blended(blend: float) -> Scores:
        floor = unseen + blend * (1 - unseen)
        sums = lengths[:, None] * mixture.log(floor) + prior
        for echo, classes in echoes:
            sums -= lengths[:, None] * mixture.log(floor + (1 - floor) * echo)[classes]
        gains = mixture.log(1 + lift * ((1 - floor) / floor)[clusters])
        mixture.add_by_item(sums, rows, starts, clusters, gains)
        return mixture.log_sum_exp(sums)

    return np.column_stack([blended(blend) for blend in _BLENDS])


def _echoes(
    features: Features, rows: Rows, known: Rows, overall: NDArray[np.int64]
) -> Iterator[tuple[NDArray[np.float64], NDArray[np.intp]]]:
    """For each given clustering, a matrix by class and cluster, and each row's line of it.

    A row's items are taken to follow its cluster's shares times its class's lifts. The matrix
    holds what that product sums to, which is above 1 where the cluster only echoes the class.
    """
    if rows.given is None or known.given is None:
        return
    clusters, items, counts = features.entries()
    for theirs, ours in zip(known.given.T, rows.given.T, strict=True):
        largest = np.argsort(-np.bincount(theirs[theirs >= 0]), kind="stable")[:_MOST_CLASSES]
        echo, lines = np.ones((len(largest) + 1, features.slots)), np.full(len(rows), -1)
        for line, given in enumerate(largest):
            if (held := known.take(np.flatnonzero(theirs == given)).items).size:
                lift = np.bincount(held, minlength=features.items) / np.maximum(overall, 1)
                total = np.bincount(clusters, counts * lift[items], features.slots)
                echo[line] = total * (overall.sum() / held.size) / np.maximum(features.s, 1)
                lines[ours == given] = line
        yield echo, lines


def beyond_classes(
    numbers: NDArray[np.float64], given: NDArray[np.int32] | None
) -> NDArray[np.float64]:
    """The numbers less their given classes' means, so that echoing a class explains nothing."""
    numbers = numbers.copy()
    for classes in () if given is None else given.T + 1:
        for column in numbers.T:
            column -= (np.bincount(classes, column) / np.maximum(np.bincount(classes), 1))[classes]
    return numbers


def number_scores(known: NDArray[np.float64], labels: Labels, held: NDArray[np.float64]) -> Scores:
    """Each held row's log-likelihood, up to a constant, under normals of independent columns."""
    varied = known.var(axis=0) > 0
    known, held = known[:, varied], held[:, varied]
    members = [known[labels == c] for c in np.unique(labels)]
    pooled = sum(len(rows) * rows.var(axis=0) for rows in members) / len(known)
    pooled += _LEAST_VARIANCE * known.var(axis=0)
    sums = np.empty((len(held), len(members)))
    for c, rows in enumerate(members):
        # Ten imagined rows of the usual spread steady a small cluster's.
        spread = np.sqrt((len(rows) * rows.var(axis=0) + 10 * pooled) / (len(rows) + 10))
        gaps = np.ascontiguousarray((held - rows.mean(axis=0)) / spread)
        squares = squared_distances(gaps, np.zeros((1, gaps.shape[1])))[:, 0]
        sums[:, c] = mixture.log(len(rows) / len(known)) - mixture.log(spread).sum() - squares / 2
    return mixture.log_sum_exp(sums)
