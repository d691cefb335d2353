"""SUBCAD as the paper defines it, in exact fractions. A row is a tuple; -1 is a missing cell."""

from collections import Counter
from fractions import Fraction
from itertools import combinations


def spread(cluster, columns):
    """The mean share of `columns` in which two rows of the cluster differ."""
    agreeing = sum(f * f for j in columns for f in Counter(row[j] for row in cluster).values())
    return 1 - Fraction(agreeing, len(columns) * len(cluster) ** 2)


def cost(cluster, inside):
    outside = [j for j in range(len(cluster[0])) if j not in inside]
    return spread(cluster, inside) + 1 - (spread(cluster, outside) if outside else 1)


def subspace(cluster):
    """By trying every subset of the columns. Of equally good ones, the largest."""
    columns = list(range(len(cluster[0])))
    if len({spread(cluster, [j]) for j in columns}) == 1:
        return columns
    proper = [list(each) for size in columns[1:] for each in combinations(columns, size)]
    return min(proper, key=lambda inside: (cost(cluster, inside), -len(inside)))


def distance(a, b):
    return sum(x != y for x, y in zip(a, b, strict=True))


def most_dissimilar(rows, k):
    seeds, swapped = list(range(k)), k > 1
    while swapped:
        swapped = False
        for i, row in enumerate(rows):
            closest, s, r = min(
                (distance(rows[seeds[a]], rows[seeds[b]]), b, a)
                for a, b in combinations(range(k), 2)
            )
            for out in (s, r):
                if all(distance(row, rows[seeds[a]]) > closest for a in range(k) if a != out):
                    seeds[out], swapped = i, True
                    break
    return seeds


def nearest_seed(row, seeds):
    return min(range(len(seeds)), key=lambda c: distance(row, seeds[c]))


def joining(cluster, row):
    """How much the cost rises if the row joins, the subspace staying as it is."""
    inside = subspace(cluster)
    return cost([*cluster, row], inside) - cost(cluster, inside)


def scan(rows, labels):
    """Move each row in turn to the cluster that lowers the cost most."""
    labels = list(labels)
    for i, row in enumerate(rows):
        clusters = {
            c: [other for other, label in zip(rows, labels, strict=True) if label == c]
            for c in sorted(set(labels))
            if c >= 0
        }
        own = clusters.pop(labels[i], None)
        if max(row) < 0:
            labels[i] = -1
        elif clusters and (own is None or len(own) > 1):
            rise, best = min((joining(cluster, row), c) for c, cluster in clusters.items())
            if own is None or rise + leaving(own, row) < 0:
                labels[i] = best
    return labels


def leaving(cluster, row):
    rest, inside = list(cluster), subspace(cluster)
    rest.remove(row)
    return cost(rest, inside) - cost(cluster, inside)
