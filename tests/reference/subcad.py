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
