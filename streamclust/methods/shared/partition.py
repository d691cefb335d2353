"""A set of clusters under one objective: on the sample, or over the whole table."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext import shannon
from streamclust._ext.features import Features
from streamclust._ext.gaussian import dot_products
from streamclust._ext.products import products_with
from streamclust._ext.quadratic import Mover, Overlap, Product, Squares, Term
from streamclust._ext.rows import Rows
from streamclust.methods.base import Labels
from streamclust.methods.shared import steps
from streamclust.methods.shared.unlike import class_rows
from streamclust.methods.shared.ward import Merges, merge_order, vectors

Arrays = Mapping[str, NDArray[Any]]

_PARTS = ("n", "clusters", "items", "counts")
_NATS_IN_A_BIT = 0.6931471805599453
#: The work of comparing two clusters' counts of an item, for `steps`.
MERGE_WORK = 8


def pack(name: str, features: Features) -> dict[str, NDArray[Any]]:
    arrays: list[NDArray[Any]] = [features.n, *features.entries()]
    return {f"{name}_{part}": array for part, array in zip(_PARTS, arrays, strict=True)}


def unpack(name: str, arrays: Arrays, items: int, memory: int) -> Features:
    n, clusters, codes, counts = (arrays[f"{name}_{part}"] for part in _PARTS)
    return Features.from_entries(items, n, clusters, codes, counts, memory)


def product_lines(features: Features, lines: int) -> steps.Task[NDArray[np.float64]]:
    """The dot products of the first so many slots' Occ vectors with every slot's."""
    own = vectors(features)[:lines]
    return steps.in_parts(
        lines,
        int(features.w[:lines].sum()) * features.slots,
        lambda part: np.array([products_with(features, *vector) for vector in own[part]]),
    )


class Partition(ABC):
    """Rows join only occupied clusters, and the last row of a cluster never leaves it."""

    features: Features

    @abstractmethod
    def add(self, rows: Rows, labels: Labels) -> None:
        """Count each row where its label says."""

    @abstractmethod
    def assign(self, rows: Rows, labels: Labels) -> int:
        """Put each row in turn where the objective gains most. Returns how many moved."""

    @abstractmethod
    def predict(self, rows: Rows) -> Labels: ...

    @abstractmethod
    def value(self) -> float:
        """The objective; higher is better."""

    @abstractmethod
    def merges(self, fewest: int, *, keep_small: bool) -> steps.Task[Merges]:
        """The merges that leave `fewest` clusters, in order. They use the partition up.

        `keep_small` would rather undo an even split of a large group than lose a small group.
        """

    def arrays(self) -> dict[str, NDArray[Any]]:
        """What `Criterion.partition` needs, besides the features, to make this again."""
        return {}


@dataclass(frozen=True)
class Criterion:
    """An objective with its constants. The fields are JSON values."""

    shannon: bool
    #: The length of the vectors in `Rows.numbers`, which then take the place of items.
    dimensions: int = 0
    #: The codes of `class_rows`, and the weight of sharing one: the paper's lambda / M.
    classes: int = 0
    penalty: float = 0.0
    #: Scale each row to unit length, so that long baskets do not outweigh the rest.
    unit_rows: bool = False
    #: What a move must gain under Shannon's entropy, in nats.
    inertia: float = 0.0
    #: Under Shannon's entropy, charge for naming a row's cluster, which costs more in a small one.
    sizes: bool = False

    def partition(self, features: Features, arrays: Arrays | None = None) -> Partition:
        if self.shannon:
            return ShannonPartition(self, features)
        return QuadraticPartition(self, features, arrays)


class ShannonPartition(Partition):
    def __init__(self, criterion: Criterion, features: Features) -> None:
        self.features = features
        self._criterion = criterion
        self._cached: shannon.Shannon | None = None

    @property
    def _kernel(self) -> shannon.Shannon:
        if self._cached is None:
            criterion = self._criterion
            self._cached = shannon.Shannon(self.features, criterion.inertia, criterion.sizes)
        return self._cached

    def add(self, rows: Rows, labels: Labels) -> None:
        self._cached = None
        self.features.add(rows, labels)

    def assign(self, rows: Rows, labels: Labels) -> int:
        return self._kernel.assign(rows, labels)

    def predict(self, rows: Rows) -> Labels:
        return self._kernel.predict(rows)

    def value(self) -> float:
        return shannon.information(self.features) / _NATS_IN_A_BIT

    def merges(self, fewest: int, *, keep_small: bool) -> steps.Task[Merges]:
        features, slots = self.features, self.features.slots
        items = [own for own, _ in vectors(features)]

        def costs_of(slot: int) -> NDArray[np.float64]:
            return shannon.merge_costs(features, slot, items[slot], keep_small)

        costs = yield from steps.in_parts(
            slots,
            MERGE_WORK * int(features.w.sum()) * slots,
            lambda part: np.array([costs_of(slot) for slot in range(slots)[part]]),
        )
        merges = np.empty((max(0, int(np.count_nonzero(features.n)) - fewest), 2), dtype=np.int64)
        for pair in merges:
            into, other = pair[:] = sorted(divmod(int(costs.argmin()), slots))
            shannon.merge(features, into, other, items[other])
            both = np.sort(np.concatenate([items[into], items[other]]), kind="stable")
            items[into] = both[np.diff(both, prepend=-1) > 0]
            costs[into] = costs[:, into] = yield partial(costs_of, into)
            costs[other] = costs[:, other] = np.inf
        return merges


class QuadraticPartition(Partition):
    def __init__(self, criterion: Criterion, features: Features, arrays: Arrays | None) -> None:
        self.features = features
        self._criterion = criterion
        # With unit rows, the features count each row many times.
        self._n = np.array(arrays["sizes"]) if arrays and "sizes" in arrays else features.n
        if arrays and "sums" in arrays:
            self.sums = np.array(arrays["sums"])
        else:
            self.sums = np.zeros((features.slots, criterion.dimensions))
        #: How many rows of each cluster are in each given class.
        if arrays and "given_n" in arrays:
            self.given = unpack("given", arrays, criterion.classes, features.memory)
        else:
            self.given = Features(criterion.classes, features.slots, features.memory)
        self._squares, self._given_squares = Squares(features), Squares(self.given)

    def _terms(self, rows: Rows, *, counting: bool = True) -> list[Term]:
        criterion = self._criterion
        terms: list[Term] = [Overlap(self._squares, rows, unit_rows=criterion.unit_rows)]
        if criterion.dimensions:
            # The rows have no items, but the features still count them.
            assert rows.numbers is not None
            terms.insert(0, Product(self.sums, rows.numbers))
        if criterion.classes and (counting or rows.given is not None):
            terms.append(Overlap(self._given_squares, class_rows(rows), -criterion.penalty))
        return terms

    def add(self, rows: Rows, labels: Labels) -> None:
        Mover(self._terms(rows), self._n).add(labels)

    def assign(self, rows: Rows, labels: Labels) -> int:
        return Mover(self._terms(rows), self._n).assign(labels)

    def predict(self, rows: Rows) -> Labels:
        return Mover(self._terms(rows, counting=False), self._n).predict()

    def quality(self) -> float:
        """The paper's CE."""
        q = Overlap(self._squares, Rows([0], [])).totals() + np.square(self.sums).sum(axis=1)
        return float(np.sum(q / np.maximum(self._n, 1)))

    def sameness(self) -> float:
        """The sum of the paper's D over the given clusterings."""
        q = Overlap(self._given_squares, Rows([0], [])).totals()
        return float(np.sum(q / np.maximum(self._n, 1)))

    def value(self) -> float:
        return self.quality() - self._criterion.penalty * self.sameness()

    def merges(self, fewest: int, *, keep_small: bool) -> steps.Task[Merges]:
        slots = self.features.slots
        products = yield from product_lines(self.features, slots)
        if self._criterion.dimensions:
            products += yield partial(dot_products, self.sums, self.sums)
        if self._criterion.classes:
            products -= self._criterion.penalty * (yield from product_lines(self.given, slots))
        merges = yield lambda: merge_order(products.copy(), self._n)
        return merges[: max(0, len(merges) + 1 - fewest)]

    def arrays(self) -> dict[str, NDArray[Any]]:
        arrays = pack("given", self.given) if self._criterion.classes else {}
        arrays |= {"sizes": self._n.copy()} if self._criterion.unit_rows else {}
        return arrays | ({"sums": self.sums.copy()} if self._criterion.dimensions else {})
