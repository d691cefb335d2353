"""The mixture's formulas, a row and a cluster at a time."""

import math

import numpy as np


def lift(count, length, share, smoothing):
    return (count / share + smoothing) / (length + smoothing)


def item_scores(counts, row, smoothing):
    """For each cluster of `counts`, a matrix by cluster and item. Items that none holds pass."""
    totals = counts.sum(axis=0)
    return [
        sum(
            math.log(lift(own[item], own.sum(), totals[item] / totals.sum(), smoothing))
            for item in row
            if totals[item]
        )
        for own in counts
    ]


def log_density(numbers, means, covariance):
    """That of a normal distribution on the numbers that are present, less its constant."""
    present = ~np.isnan(numbers)
    gaps, covariance = (numbers - means)[present], covariance[np.ix_(present, present)]
    return -(gaps @ np.linalg.solve(covariance, gaps) + np.linalg.slogdet(covariance)[1]) / 2


def soft_pass(sets, members, priors, smoothing, items, weight):
    """Share each row in turn among the clusters, judged on the other rows. Changes `members`."""
    held = np.array(
        [[weight * (item in row) for item in range(items)] for row in sets], dtype=float
    )
    fits = []
    for i, row in enumerate(sets):
        others = np.arange(len(sets)) != i
        counts, totals = members[others].T @ held[others], held[others].sum(axis=0)
        shares = totals / totals.sum()
        odds = [
            math.exp(prior)
            * math.prod(lift(own[j], own.sum(), shares[j], smoothing) for j in row) ** weight
            for own, prior in zip(counts, priors, strict=True)
        ]
        members[i] = np.array(odds) / sum(odds)
        fits.append(math.log(sum(odds)))
    return fits


def standardised(value, rule, grid):
    low, high, shift, centre, spread, *codes = rule
    if not math.isfinite(value) or (value in codes and not low <= value <= high):
        return math.nan
    value = min(max(value, low), high)
    value = value if math.isnan(shift) else math.log(value + shift)
    return round((value - centre) / spread * grid) / grid
