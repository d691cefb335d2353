"""The forward search as the paper defines it. A row is a set of items."""

import math
from collections import Counter
from fractions import Fraction


def vectors(rows, items, length=None):
    """Dummy coding; exact unless the rows are scaled to a common `length`."""
    scales = [math.sqrt(length / len(row)) if length else Fraction(1) for row in rows]
    return [[s * (i in row) for i in range(items)] for row, s in zip(rows, scales, strict=True)]


def distances(points, subset, weights):
    centre = [sum(column) / len(subset) for column in zip(*subset, strict=True)]
    return [
        sum(w * (x - p) ** 2 for w, x, p in zip(weights, point, centre, strict=True))
        for point in points
    ]


def search(points, start, weights):
    """Yields each subset that leaves a row out, and every row's distance from it."""
    subset = sorted(start)
    while len(subset) < len(points):
        away = distances(points, [points[i] for i in subset], weights)
        yield subset, away
        subset = sorted(sorted(range(len(points)), key=away.__getitem__)[: len(subset) + 1])


def evidence(rows, subset, column_of, prior):
    """By predicting the subset's items one by one, from those seen so far and from all rows."""
    overall = Counter(item for row in rows for item in row)
    overall = {item: count for item, count in overall.items() if count > 1}
    seen, total = Counter(), len(subset) * math.log(len(subset) / len(rows))
    for item in (item for i in subset for item in rows[i] if item in overall):
        rivals = [other for other in overall if column_of[other] == column_of[item]]
        own = {other: seen[other] + prior * overall[other] / len(rows) for other in rivals}
        total += math.log(own[item] / sum(own.values()))
        total -= math.log(overall[item] / sum(overall[other] for other in rivals))
        seen[item] += 1
    return total
