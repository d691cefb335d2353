"""One cluster: what it holds, and which items tell it from the rest."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamclust.encoding.items import Items
from streamclust.runtime.text import moment, number
from streamclust.runtime.units import whole_number

#: A mean that is fewer standard deviations from the overall one is not called high or low.
NOTABLE = 0.25
_FEW_DAYS = 3


@dataclass(frozen=True)
class Item:
    """One item of one cluster. Get them from `Cluster.items`.

    Attributes:
        item: Its name. In a wide table that is "column=value".
        count: How many of the cluster's rows hold it.
        share: That count as a share of the cluster's rows.
        lift: That share divided by the item's share of all clustered rows.

    Example:
        >>> model = sc.cluster([["tea"], ["tea"], ["saw"], ["saw"]], sc.Clope(1.5)).model
        >>> model.cluster(0).items()
        [Item(item='tea', count=2, share=1.0, lift=2.0)]
    """

    item: str
    count: int
    share: float
    lift: float


@dataclass(frozen=True)
class ColumnMean:
    """One numeric column of one cluster, in its own unit. `Cluster.columns` has them.

    Attributes:
        column: Its name.
        mean, sd: The mean and standard deviation in the cluster; NaN if no row has a value.
        overall: The mean of all clustered rows.
        deviation: How far `mean` is above `overall`, in standard deviations of all those rows.
        kind: "numbers"; "dates", which count days since 1970-01-01; or "times", in seconds.
        text: The mean as `describe` shows it, such as "3,701" or "2024-05-17".

    Example:
        >>> import pyarrow as pa
        >>> table = pa.table({"kg": [1.0, 3.0, 101.0, 103.0]})
        >>> model = sc.cluster(table, sc.MinCEntropy(clusters=2, kernel="gaussian")).model
        >>> sorted((c.columns[0].mean, c.columns[0].overall) for c in model.clusters)
        [(2.0, 52.0), (102.0, 52.0)]
    """

    column: str
    mean: float
    sd: float
    overall: float
    deviation: float
    kind: str = "numbers"
    text: str = ""

    def _shown(self, value: float) -> str:
        if self.kind == "numbers" or value != value:
            return number(value)
        if self.kind == "times":
            return moment(round(value), self.kind)
        # The hour of a mean matters only where the rows lie within days of each other.
        close = 0 < self.sd < _FEW_DAYS or (self.sd == 0 and value % 1)
        return moment(round(value * 1440) / 1440 if close else round(value), self.kind)

    @property
    def _cells(self) -> list[str]:
        """The mean, sd, overall mean and deviation, for a table."""
        days = self.kind == "dates" and self.sd == self.sd
        sd = f"{number(self.sd)} days" if days else self._shown(self.sd)
        deviation = f"{self.deviation:+z.1f} sd" if self.deviation == self.deviation else "-"
        return [self.text, sd, self._shown(self.overall), deviation]

    @property
    def _direction(self) -> str:
        if not abs(self.deviation) >= NOTABLE:
            return self.column
        words = ("low", "high") if self.kind == "numbers" else ("early", "late")
        return f"{words[self.deviation > 0]} {self.column}"


@dataclass(frozen=True, eq=False)
class Cluster:
    """One cluster: its size, its items and its means. Get them from `Model.clusters`.

    Attributes:
        cluster: Its number in the labels.
        name: Its most telling items and means, in a few words. It may change at a refresh.
        n: How many rows it has.
        s: How many items those rows hold in all, counting an item once for each row.
        w: How many distinct items they hold.
        share: Its share of all clustered rows.
        subspace: For a wide table, the columns on which its rows agree most; else None.
        columns: A `ColumnMean` for each numeric column, the most unusual first.

    Example:
        >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
        >>> first = sc.cluster(baskets, sc.Clope(1.5)).model.clusters[0]
        >>> first.cluster, first.n, first.s, first.w, first.occ
        (0, 2, 4, 2, {'milk': 2, 'tea': 2})
    """

    cluster: int
    name: str
    n: int
    s: int
    w: int
    share: float
    subspace: tuple[str, ...] | None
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
        """The items that best tell this cluster from the others.

        They are ranked by share times log lift, so an item must be both common here and less
        common elsewhere.

        Args:
            top: How many to give, or None for all.

        Returns:
            A list of `Item`, the most telling first.

        Example:
            >>> baskets = [["tea", "milk", "bag"], ["tea", "bag"], ["saw", "nails", "bag"]]
            >>> model = sc.cluster(baskets, sc.Clope(2)).model
            >>> [each.item for each in model.cluster(0).items(top=2)]
            ['tea', 'milk']
        """
        order = self._ranked(None if top is None else whole_number(top, "top", 0))[0]
        codes, counts = self._codes[order], self._counts[order]
        share = counts / self.n
        columns = (counts.tolist(), share.tolist(), (share / self._overall[codes]).tolist())
        return [Item(*fields) for fields in zip(self._items.names(codes), *columns, strict=True)]

    def _telling(self, top: int) -> list[tuple[float, Item | ColumnMean]]:
        """Its items and means together, by about the nats that each tells of a row."""
        scores = self._ranked(top)[1].tolist()
        found: list[tuple[float, Item | ColumnMean]] = [*zip(scores, self.items(top), strict=True)]
        means = [mean for mean in self.columns[:top] if mean.deviation == mean.deviation]
        found += [(mean.deviation**2 / 2, mean) for mean in means]
        return sorted(found, key=lambda pair: -pair[0])[:top]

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
        if not self.w:
            return np.zeros(len(codes))
        places = np.searchsorted(self._codes, codes).clip(max=self.w - 1)
        return np.where(self._codes[places] == codes, self._counts[places] / self.n, 0.0)
