"""CARE in plain Python, with nothing but an eigensolver borrowed. A table is a list of rows."""

import itertools
import math
from statistics import fmean, pstdev

import numpy as np

NEAR = 16


def fit(rows, rank):
    """The objective, the means, the deviations and the minor directions."""
    columns = list(zip(*rows, strict=True))
    means, deviations = [*map(fmean, columns)], [*map(pstdev, columns)]
    z = [[(x - m) / d for x in c] for c, m, d in zip(columns, means, deviations, strict=True)]
    matrix = [[dot(a, b) / len(rows) for b in z] for a in z]
    values, vectors = np.linalg.eigh(matrix)
    return sum(values[:rank]) / sum(values), means, deviations, vectors.T[:rank].tolist()


def dot(one, other):
    return sum(x * y for x, y in zip(one, other, strict=True))


def tame(rows):
    return [row for row in rows if dot(row, row) <= NEAR * len(row)]


def complete(rows):
    return [row for row in rows if not any(map(math.isnan, row))]


def delete_by_distance(rows, rank, keep, gate):
    """The least objective reached, keeping the rows of least ratio while that gains enough."""
    rows = complete(rows)
    plane, best = fit(tame(rows), rank), math.inf
    for turn in itertools.count():
        now, means, deviations, normals = plane
        gains = turn < 2 or (turn < 30 and now < best * (0.98 if now < 3 * gate else 0.93))
        best = min(best, now)
        if now <= gate or not gains:
            break
        ratios = []
        for row in rows:
            z = [(x - m) / d for x, m, d in zip(row, means, deviations, strict=True)]
            minor = sum(dot(z, normal) ** 2 for normal in normals)
            ratios.append(minor / (dot(z, z) - minor))
        plane = fit([row for _, row in sorted(zip(ratios, rows, strict=True))[:keep]], rank)
    return best


def delete_successively(rows, rank, keep, gate):
    rows = tame(complete(rows))
    while fit(rows, rank)[0] > gate and len(rows) > keep:
        fewer = (rows[:i] + rows[i + 1 :] for i in range(len(rows)))
        rows = min(fewer, key=lambda each: fit(each, rank)[0])
    return fit(rows, rank)[0]


RULES = {"distance": delete_by_distance, "successive": delete_successively}


def minimal_sets(rows, *, rank, epsilon, delta, max_size, deletion):
    """The paper's search: the sets that pass and have no subset that does."""
    found = []
    for size in range(rank + 1, max_size + 1):
        for columns in itertools.combinations(range(len(rows[0])), size):
            if not any(set(smaller) <= set(columns) for smaller in found):
                part = [[row[column] for column in columns] for row in rows]
                if RULES[deletion](part, rank, math.ceil(delta * len(rows)), epsilon) <= epsilon:
                    found.append(columns)
    return found
