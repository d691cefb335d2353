"""One cluster: what it holds, and which items tell it from the rest."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamclust.encoding.items import Items
from streamclust.runtime.units import whole_number


@dataclass(frozen=True)
class Item:
    """One item of one cluster."""

    item: str
    #: How many of the cluster's rows hold it, and what share of them that is.
    count: int
    share: float
    #: That share over the item's share of all clustered rows.
    lift: float


@dataclass(frozen=True)
class ColumnMean:
    """One numeric column of one cluster."""

    column: str
    #: The mean and standard deviation of the cluster's rows; NaN if none has a value.
    mean: float
    sd: float
    #: The mean of all clustered rows, and how many of their standard deviations `mean` is above it.
    overall: float
    deviation: float


@dataclass(frozen=True, eq=False)
class Cluster:
    """A cluster's features: `n` rows with `s` item occurrences, of `w` distinct items."""

    cluster: int
    #: Its most telling items, or columns, in a few words.
    name: str
    n: int
    s: int
    w: int
    #: Its share of all clustered rows.
    share: float
    #: For a wide table, the columns on which its rows agree most.
    subspace: tuple[str, ...] | None
    #: With the Gaussian kernel, which has no items: the columns, the most unusual first.
    columns: tuple[ColumnMean, ...] = field(repr=False)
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
        order = self._ranked(None if top is None else whole_number(top, "top", 0))[0]
        codes, counts = self._codes[order], self._counts[order]
        share = counts / self.n
        columns = (counts.tolist(), share.tolist(), (share / self._overall[codes]).tolist())
        return [Item(*fields) for fields in zip(self._items.names(codes), *columns, strict=True)]

    def _ranked(self, top: int | None) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """The places in `_codes` of the most telling items, and their scores."""
        share = self._counts / self.n
        scores = np.round(share * np.log(share / self._overall[self._codes]), 12)
        places = np.arange(self.w)
        if top and 0 < top < self.w:
            places = np.flatnonzero(scores >= np.partition(scores, -top)[-top])
        order = places[np.lexsort((-share[places], -scores[places]))[:top]]
        return order, scores[order]

    def _shares(self, codes: NDArray[np.integer]) -> NDArray[np.float64]:
        """The share of its rows that hold each of these items."""
        places = np.searchsorted(self._codes, codes).clip(max=self.w - 1)
        return np.where(self._codes[places] == codes, self._counts[places] / self.n, 0.0)
