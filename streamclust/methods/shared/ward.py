"""Ward's rule on cluster features: merge the pair that adds least to the sum of squares."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.products import all_products, products_with

Floats = NDArray[np.float64]
#: Pairs of slots, cheapest first, down to one group. The second of a pair joins the first.
Merges = NDArray[np.int64]

# A matrix for this many clusters takes 72 MB. Beyond, products are computed as they are needed.
_MOST_FOR_MATRIX = 3_000


def gram(features: Features) -> Floats:
    """The dot products of the slots' Occ/N vectors; an empty slot's are 0."""
    products = all_products(features)
    n = np.maximum(features.n, 1).astype(np.float64)
    for slot, line in enumerate(products):
        line /= n[slot] * n
    return products


def vectors(features: Features) -> list[tuple[NDArray[np.uint32], NDArray[np.int64]]]:
    """Each slot's items and their counts, as `products_with` takes them."""
    _, items, counts = features.entries()
    ends = np.cumsum(features.w)[:-1]
    return list(zip(np.split(items, ends), np.split(counts, ends), strict=True))


def ward(features: Features, k: int) -> NDArray[np.int64]:
    """The group of each slot once the occupied ones are merged down to `k`.

    A group is named by its lowest slot, and an empty slot names itself.
    """
    if np.count_nonzero(features.n) <= k:
        return np.arange(features.slots, dtype=np.int64)
    if features.slots <= _MOST_FOR_MATRIX:
        return cut(merge_order(all_products(features), features.n), features.slots, k)
    return cut(_follow_chains(_Sparse(features), features.n), features.slots, k)


def merge_order(products: Floats, sizes: NDArray[np.int64]) -> Merges:
    """Ward's merges, from the dot products of the clusters' summed vectors. Overwrites those."""
    return _follow_chains(_Matrix(products), sizes)


def cut(merges: Merges, slots: int, k: int) -> NDArray[np.int64]:
    """The lowest slot of each slot's group, when the merges have left `k` groups."""
    group = np.arange(slots, dtype=np.int64)
    for into, other in reversed(merges[: max(0, len(merges) + 1 - k)].tolist()):
        group[other] = group[into]
    return group


class _Sums(Protocol):
    """The groups' summed vectors, seen through their dot products."""

    squares: Floats

    def products(self, group: int) -> Floats: ...

    def merge(self, into: int, other: int) -> None: ...


class _Matrix:
    def __init__(self, products: Floats) -> None:
        self._matrix = products
        self.squares = products.diagonal()  # a view, so it follows each merge

    def products(self, group: int) -> Floats:
        return self._matrix[group, :]

    def merge(self, into: int, other: int) -> None:
        self._matrix[into] += self._matrix[other]
        self._matrix[:, into] += self._matrix[:, other]


class _Sparse:
    def __init__(self, features: Features) -> None:
        clusters, _, counts = features.entries()
        self._features = features
        self._vectors = dict(enumerate(vectors(features)))
        self._group = np.arange(features.slots)
        self.squares = self._total(clusters, counts.astype(np.float64) ** 2)

    def _total(self, groups: NDArray[np.integer], values: Floats) -> Floats:
        return np.bincount(groups, values, self._group.size).astype(np.float64)

    def products(self, group: int) -> Floats:
        return self._total(self._group, products_with(self._features, *self._vectors[group]))

    def merge(self, into: int, other: int) -> None:
        a, b = self._vectors[into], self._vectors.pop(other)
        items, counts = np.concatenate([a[0], b[0]]), np.concatenate([a[1], b[1]])
        order = np.argsort(items, kind="stable")
        firsts = np.flatnonzero(np.diff(items[order], prepend=-1))
        counts = np.add.reduceat(counts[order], firsts)
        self._vectors[into] = items[order[firsts]], counts
        self._group[self._group == other] = into
        self.squares[into] = np.square(counts, dtype=np.float64).sum()


def _follow_chains(sums: _Sums, sizes: NDArray[np.int64]) -> Merges:
    """Step to the nearest neighbour until two are each other's nearest, and merge those."""
    gone = sizes <= 0
    n = np.where(gone, 1, sizes).astype(np.float64)
    height = np.full(len(sizes), -np.inf)
    merges: list[tuple[float, int, int]] = []
    chain: list[int] = []
    for _ in range(np.count_nonzero(~gone) - 1):
        chain = chain or [int(gone.argmin())]
        while True:
            last = chain[-1]
            spread = sums.squares / (n * n)
            distance = spread + spread[last] - 2 * sums.products(last) / (n * n[last])
            cost = distance * (n * n[last] / (n + n[last]))
            back = cost[chain[-2]] if len(chain) > 1 else np.inf
            cost[gone] = cost[chain] = np.inf
            nearest = int(cost.argmin())
            if back <= cost[nearest]:
                break
            chain.append(nearest)
        into, other = sorted((chain.pop(), chain.pop()))
        # Rounding must not put a merge before those that it builds on.
        height[into] = max(back, height[into], height[other])
        merges.append((height[into], into, other))
        sums.merge(into, other)
        n[into] += n[other]
        gone[other] = True
    merges.sort(key=lambda merge: merge[0])
    return np.array([merge[1:] for merge in merges], dtype=np.int64).reshape(-1, 2)
