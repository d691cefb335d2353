"""The forward search's distance, and groups as centres with a radius."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.centres import distances, place
from streamclust._ext.rows import Rows
from streamclust.methods.base import Dataset, Labels

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

#: A row with a smaller margin lies in the middle third between two centres: it is borderline.
BORDERLINE = 1 / 3


@dataclass(frozen=True)
class Metric:
    """A row's distance from a centre p is the sum over items of w (x - p)^2.

    x is 0 for an item that the row lacks, and sqrt(length / the row's own length) for one that it
    holds. That is the paper's 1 in a wide row with no cell missing. Without the scaling, short
    rows would be near every centre.
    """

    #: The size of the vocabulary.
    size: int
    #: The items that centres can hold, in rising order, and their weights.
    items: NDArray[np.int64]
    weights: Floats
    #: The weight of any other item.
    rare_weight: float
    length: float

    @staticmethod
    def of(data: Dataset, sample: Rows, *, inverse_variance: bool) -> "Metric":
        layout = data.layout
        length = float(len(layout.columns) or sample.lengths.mean())
        items = np.unique(sample.items).astype(np.int64)
        if not inverse_variance:
            return Metric(layout.items, items, np.ones(len(items)), 1.0, length)
        # No item weighs more than the sample can justify, and one that all rows hold is moot.
        least, counts = 1 / max(2, len(sample)), data.counts()
        items = np.union1d(items, np.flatnonzero(counts > least * data.rows))
        shares = np.clip(counts[items] / data.rows, least, 1 - least)
        weights = (counts[items] < data.rows) / (shares * (1 - shares))
        return Metric(layout.items, items, weights, 1 / (least * (1 - least)), length)

    @cached_property
    def line_of(self) -> NDArray[np.int32]:
        """Each item's place in `items`, or one past the end."""
        line_of = np.full(self.size, len(self.items), dtype=np.int32)
        line_of[self.items] = np.arange(len(self.items))
        return line_of

    def scales(self, rows: Rows) -> Floats:
        return np.sqrt(self.length / rows.lengths)

    def usual_weight(self, sample: Rows) -> float:
        return max(1.0, float(np.median(self.weights[self.line_of[sample.items]])))

    def centre(self, rows: Rows) -> Floats:
        """The mean of some of the sample's rows, over `items`."""
        x = np.repeat(self.scales(rows), rows.lengths)
        return np.bincount(self.line_of[rows.items], x, len(self.items)) / len(rows)


@dataclass(frozen=True)
class Centres:
    metric: Metric
    #: The centres, as [item of the metric, group].
    shares: Floats
    #: Each centre's sum of w p^2, with any items that have since left the vocabulary.
    norms: Floats
    #: The mean distance of a group's rows, and the most; -1 for a group that takes no more rows.
    typical: Floats
    radii: Floats

    @staticmethod
    def around(metric: Metric, members: list[Rows]) -> "Centres":
        """Groups that have no bounds yet."""
        shares = np.column_stack([metric.centre(rows) for rows in members])
        norms = (metric.weights[:, None] * shares**2).sum(axis=0)
        return Centres(metric, shares, norms, np.zeros_like(norms), np.full_like(norms, np.inf))

    @staticmethod
    def from_arrays(size: int, arrays: dict[str, NDArray[Any]]) -> "Centres":
        metric = Metric(size, arrays["items"], arrays["weights"], *arrays["metric"].tolist())
        shares = np.zeros((len(metric.items), len(arrays["norms"])))
        shares.flat[arrays["share_places"]] = arrays["shares"]
        return Centres(metric, shares, arrays["norms"], arrays["typical"], arrays["radii"])

    def arrays(self) -> dict[str, NDArray[Any]]:
        metric = self.metric
        telling = self.shares.any(axis=1) | (metric.weights != metric.rare_weight)
        shares = self.shares[telling]
        return {
            "items": metric.items[telling],
            "weights": metric.weights[telling],
            "metric": np.array([metric.rare_weight, metric.length]),
            "share_places": np.flatnonzero(shares),
            "shares": shares[shares != 0],
            "norms": self.norms,
            "typical": self.typical,
            "radii": self.radii,
        }

    def recoded(self, old_code: NDArray[np.int64], fresh: Metric) -> "Centres":
        """The same groups in a new run's codes. Only new items take their weights from `fresh`."""
        old = self.metric
        line = np.append(old.line_of, len(old.items))[old_code]
        items = np.union1d(fresh.items, np.flatnonzero(line < len(old.items)))
        weights = np.where(
            old_code[items] >= 0,
            np.append(old.weights, old.rare_weight)[line[items]],
            np.append(fresh.weights, fresh.rare_weight)[fresh.line_of[items]],
        )
        shares = np.vstack([self.shares, np.zeros(len(self))])[line[items]] * (self.radii >= 0)
        metric = replace(old, size=fresh.size, items=items, weights=weights)
        return replace(self, metric=metric, shares=shares)

    def extended(self, other: "Centres", chosen: list[int]) -> "Centres":
        """With some of the groups of `other`, which has the same metric."""
        parts = (
            np.concatenate([getattr(self, name), getattr(other, name)[..., chosen]], axis=-1)
            for name in ("shares", "norms", "typical", "radii")
        )
        return Centres(self.metric, *parts)

    def __len__(self) -> int:
        return len(self.norms)

    @cached_property
    def _lines(self) -> Floats:
        lines = np.zeros((len(self.shares) + 1, len(self) + 1))
        lines[:, 0] = np.append(self.metric.weights, self.metric.rare_weight)
        lines[:-1, 1:] = self.metric.weights[:, None] * self.shares
        return lines

    @cached_property
    def apart(self) -> Floats:
        # einsum keeps clear of BLAS, whose rounding depends on the processor.
        products = np.einsum("ia,ib->ab", self._lines[:-1, 1:], self.shares)
        return np.asarray(self.norms[:, None] + self.norms - 2 * products)

    def distances(self, rows: Rows) -> Floats:
        metric = self.metric
        return distances(rows, metric.line_of, self._lines, self.norms, metric.length)

    def place(self, away: Floats) -> tuple[Labels, Floats]:
        """Each row's group, and its margin: 1 at the centre and 0 halfway to another group's."""
        return place(away, self.radii, self.apart)
