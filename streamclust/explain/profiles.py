"""What each cluster holds, and which items tell it from the rest."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust.encoding.items import Items
from streamclust.methods.base import Layout
from streamclust.methods.subspace import subspaces


@dataclass(frozen=True)
class Item:
    """One item of one cluster."""

    item: str
    #: How many of the cluster's rows hold it, and what share of them that is.
    count: int
    share: float
    #: That share over the item's share of all clustered rows.
    lift: float


@dataclass(frozen=True, eq=False)
class Cluster:
    """A cluster's features: `n` rows with `s` item occurrences, of `w` distinct items."""

    cluster: int
    n: int
    s: int
    w: int
    #: Its share of all clustered rows.
    share: float
    #: For a wide table, the columns on which its rows agree most.
    subspace: tuple[str, ...] | None
    _items: Items = field(repr=False)
    _codes: NDArray[np.uint32] = field(repr=False)
    _counts: NDArray[np.int64] = field(repr=False)
    _overall: NDArray[np.float64] = field(repr=False)

    @cached_property
    def occ(self) -> dict[str, int]:
        """How many rows hold each item, the commonest first. A wide table's are column=value."""
        order = np.argsort(-self._counts, kind="stable")
        occ: dict[str, int] = {}
        for name, count in zip(
            self._items.names(self._codes[order]), self._counts[order].tolist(), strict=True
        ):
            occ[name] = occ.get(name, 0) + count
        return occ

    def items(self, top: int | None = 10) -> list[Item]:
        """The most telling items first, by share times log lift: a rare item cannot win on lift."""
        share = self._counts / self.n
        lift = share / self._overall[self._codes]
        order = np.lexsort((-share, -np.round(share * np.log(lift), 12)))[:top]
        names = self._items.names(self._codes[order])
        columns = (self._counts[order].tolist(), share[order].tolist(), lift[order].tolist())
        return [Item(*fields) for fields in zip(names, *columns, strict=True)]


def profiles(features: Features, numbers: list[int], items: Items, layout: Layout) -> list[Cluster]:
    """One for each slot of `features`, which are the clusters of `numbers`."""
    n, s, w = features.n.tolist(), features.s.tolist(), features.w.tolist()
    _, codes, counts = features.entries()
    rows = sum(n)
    overall = np.bincount(codes, counts, features.items) / max(1, rows)
    spaces = subspaces(features, layout) if layout.columns else None
    clusters, end = [], 0
    for slot, number in enumerate(numbers):
        own, end = slice(end, end + w[slot]), end + w[slot]
        subspace = (
            None if spaces is None else tuple(layout.columns[j] for j in sorted(spaces[slot]))
        )
        clusters.append(
            Cluster(
                number,
                n[slot],
                s[slot],
                w[slot],
                n[slot] / rows,
                subspace,
                items,
                codes[own],
                counts[own],
                overall,
            )
        )
    return clusters
