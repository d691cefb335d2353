"""One cluster: what it holds, and which items tell it from the rest."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from streamclust.encoding.items import Items
from streamclust.runtime.text import clipped, moment, number, percent
from streamclust.runtime.units import whole_number

#: A mean that is fewer standard deviations from the overall one is not called high or low.
NOTABLE = 0.25
_FEW_DAYS = 3
#: Rows agree on a column if this share of them have one value.
_AGREEMENT = 2 / 3
#: Values that say the same are sought among so many more than are wanted.
_MOST_ECHOES = 60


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


@dataclass(frozen=True)
class Trait:
    """An item or a mean, as something that tells a cluster from the rest."""

    of: Item | ColumnMean
    #: About the nats that it tells of a row.
    score: float = field(compare=False)
    #: An item's code, and whether it is the value of a column.
    code: int = -1
    of_column: bool = False
    #: The values of other columns that have the same count in every cluster.
    echoes: tuple[str, ...] = field(default=(), compare=False)

    @property
    def subject(self) -> str:
        return self.of.item if isinstance(self.of, Item) else self.of.column

    @property
    def label(self) -> str:
        return self.of.item if isinstance(self.of, Item) else self.of._direction

    @property
    def share(self) -> float:
        """Of the rows that it speaks of, which for a mean are all."""
        return self.of.share if isinstance(self.of, Item) else 1.0

    @property
    def lift(self) -> float:
        return self.of.lift if isinstance(self.of, Item) else 1.0

    @property
    def here(self) -> str:
        return percent(self.of.share, 0) if isinstance(self.of, Item) else self.of.text

    @property
    def overall(self) -> str:
        if isinstance(self.of, Item):
            return percent(round(self.of.share / self.of.lift, 12), 0)
        return self.of._shown(self.of.overall)


@dataclass(frozen=True, eq=False)
class Cluster:
    """One cluster: its size, its items and its means. Get them from `Model.clusters`.

    Attributes:
        cluster: Its number in the labels.
        name: The one that it was given; or else its most telling items and means, in a few words,
            which may change at a refresh.
        n: How many rows it has.
        s: How many items those rows hold in all, counting an item once for each row.
        w: How many distinct items they hold.
        share: Its share of all clustered rows.
        subspace: For a wide table, the columns on which its rows agree most; else None.
        columns: A `ColumnMean` for each numeric column, the most unusual first.
        stability: From 0 to 1, in a `Description` for which it was asked; else None.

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
    stability: float | None = field(default=None, repr=False)
    #: What sets it apart, beginning with the so many parts of the name that it would get.
    _traits: tuple[Trait, ...] = field(default=(), repr=False)
    _parts: int = field(default=0, repr=False)
    #: For a table, a digest of each item's counts in all the clusters.
    _digests: NDArray[np.uint64] | None = field(default=None, repr=False)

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
        return self._at(self._ranked(None if top is None else whole_number(top, "top", 0))[0])

    def _at(self, places: NDArray[np.intp]) -> list[Item]:
        codes, counts = self._codes[places], self._counts[places]
        share = counts / self.n
        columns = (counts.tolist(), share.tolist(), (share / self._overall[codes]).tolist())
        return [Item(*fields) for fields in zip(self._items.names(codes), *columns, strict=True)]

    def _as_traits(self, places: NDArray[np.intp], scores: NDArray[np.float64]) -> list[Trait]:
        columns, codes = self._items.columns, self._codes[places].tolist()
        return [
            Trait(item, score, code, bool(columns and columns[self._items.column_of[code]]))
            for item, score, code in zip(self._at(places), scores.tolist(), codes, strict=True)
        ]

    def _distinct(self, top: int) -> list[Trait]:
        """The most telling items, with the values that say the same gathered under the first."""
        found: dict[object, Trait] = {}
        column_of = self._items.column_of
        spare = min(len(self._items.columns), _MOST_ECHOES)
        for each in self._as_traits(*self._ranked(top + spare)):
            key: object = each.subject
            if self._digests is not None and each.of_column and each.lift > 1:
                key = int(self._digests[each.code])
            if (first := found.get(key)) and column_of[first.code] != column_of[each.code]:
                found[key] = replace(first, echoes=(*first.echoes, each.subject))
            elif len(found) < top:
                found[(each.code,) if first else key] = each
        return list(found.values())

    @property
    def _brief(self) -> str:
        """Three traits with their figures, or as many as it takes to tell it from the others."""
        return ", ".join(
            f"{clipped(each.label, 36)} {each.here if each.code >= 0 else f'({each.here})'}"
            for each in self._traits[: max(3, self._parts)]
        )

    @cached_property
    def _agreed(self) -> dict[str, tuple[str | None, float]]:
        """The columns of `subspace` that most rows do agree on: the value, or None, and its share.

        The rule that chooses a subspace only ranks columns, so it may take an evenly split one.
        """
        if not (inside := set(self.subspace or ())):
            return {}
        items, least = self._items, _AGREEMENT * self.n
        columns, most = items.column_of[self._codes], self._counts >= least
        absent = self.n - np.bincount(columns, self._counts, len(items.columns))
        found: dict[int, tuple[str | None, float]] = {
            j: (None, float(absent[j] / self.n)) for j in np.flatnonzero(absent >= least).tolist()
        }
        values, shares = items.values.take(self._codes[most]), self._counts[most] / self.n
        agreed = zip(values.to_pylist(), shares.tolist(), strict=True)
        found |= dict(zip(columns[most].tolist(), agreed, strict=True))
        return {items.columns[j]: found[j] for j in sorted(found) if items.columns[j] in inside}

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
