"""minCEntropy from its definitions: try the row in every cluster and recompute the objective."""

import math
from collections import Counter

from streamclust.methods.base import NO_CLUSTER


def members(labels):
    return [[i for i, c in enumerate(labels) if c == own] for own in set(labels) if own >= 0]


def quadratic(similarity, labels):
    return sum(sum(similarity(i, j) for i in m for j in m) / len(m) for m in members(labels))


def overlap(rows):
    return lambda i, j: len(rows[i] & rows[j])


def gaussian(points):
    sigma = sum(math.dist(a, b) for a in points for b in points) / (2 * len(points) ** 2)
    matrix = [[math.exp(-(math.dist(a, b) ** 2) / (4 * sigma**2)) for a in points] for b in points]
    return lambda i, j: matrix[i][j]


def sameness(given, labels):
    """The sum of D over the given clusterings; `given` has a tuple of classes for each row."""
    total = 0
    for rows in members(labels):
        for classes in zip(*(given[i] for i in rows), strict=True):
            total += sum(n * n for c, n in Counter(classes).items() if c >= 0) / len(rows)
    return total


def shannon(rows, labels, sizes=False):
    """Minus the entropy of the item given the cluster, summed over occurrences, in nats.

    With `sizes`, also minus the entropy of the cluster, summed over rows, up to a constant.
    """
    total = 0
    for cluster in members(labels):
        occ = Counter(item for i in cluster for item in rows[i])
        total += sum(n * math.log(n / occ.total()) for n in occ.values())
        total += sizes * len(cluster) * math.log(len(cluster))
    return total


def shannon_of_sample(rows, labels):
    """Less what small counts owe to chance."""
    occs = [Counter(item for i in cluster for item in rows[i]) for cluster in members(labels)]
    return shannon(rows, labels) - sum(1.27 if n == 1 else 0.5 for o in occs for n in o.values())


def scan(objective, labels, *, empty=(), tie=1e-9, inertia=0):
    """On a tie a row stays, or else the oldest cluster wins. No cluster opens or empties."""
    labels = list(labels)
    for i, own in enumerate(labels):
        if i in empty:
            labels[i] = NO_CLUSTER
        elif own < 0 or labels.count(own) > 1:
            best, top = own, objective(labels) + inertia if own >= 0 else -math.inf
            for c in sorted({c for c in labels if c >= 0} - {own}):
                value = objective([*labels[:i], c, *labels[i + 1 :]])
                if value > top + tie:
                    best, top = c, value
            labels[i] = best
    return labels
