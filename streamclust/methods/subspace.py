"""The columns on which a cluster's rows agree, by the rule of Gan and Wu (2004)."""

from fractions import Fraction
from itertools import accumulate

import numpy as np

from streamclust._ext.features import Features
from streamclust.methods.base import Layout


def subspaces(features: Features, layout: Layout) -> list[list[int]]:
    """Each slot's subspace, as rising indices into `layout.columns`; empty for an empty slot."""
    if layout.column_of is None:
        return [[] for _ in range(features.slots)]
    _, items, counts = features.entries()
    result = []
    for n, w, end in zip(features.n.tolist(), features.w, np.cumsum(features.w), strict=True):
        own = counts[end - w : end].astype(np.int64 if n < 1 << 31 else object)
        columns = layout.column_of[items[end - w : end]]
        filled, squares = np.zeros((2, len(layout.columns)), dtype=own.dtype)
        np.add.at(filled, columns, own)
        np.add.at(squares, columns, own * own)
        result.append(_choose((squares + (n - filled) ** 2).tolist()) if n else [])
    return result


def _choose(q: list[int]) -> list[int]:
    ranked, d, total = sorted(q, reverse=True), len(q), sum(q)
    cuts = [
        (Fraction(inside * d - total * p, p * (d - p)), p)
        for p, inside in enumerate(accumulate(ranked[:-1]), 1)
        if ranked[p - 1] > ranked[p]
    ]
    least = ranked[max(cuts)[1] - 1] if cuts else 0
    return [j for j in range(d) if q[j] >= least]
