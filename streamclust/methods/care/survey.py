"""What the first scan gathers: the covariance of all rows, and a sample of them."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.care_scan import add_products
from streamclust.encoding.numbers import Numbers
from streamclust.encoding.parsing import Floats
from streamclust.encoding.reservoir import priorities
from streamclust.methods.care.sample import SAMPLE_ROWS, Sample


@dataclass
class Survey:
    #: Each column's first value. Sums are taken about it, or an offset would swamp them.
    origin: Floats
    origin_low: Floats
    #: Whether each column has had a second value, and how many of its cells are not gaps.
    varied: NDArray[np.bool_]
    present: NDArray[np.int64]
    #: The lower triangle of the sum of (1, row - origin) times itself.
    products: Floats
    #: The rows of lowest priority, by column then row, in no order.
    high: Floats
    low: Floats
    ranks: NDArray[np.uint64]

    @classmethod
    def empty(cls, columns: int) -> Self:
        return cls(
            origin=np.full(columns, np.nan),
            origin_low=np.zeros(columns),
            varied=np.zeros(columns, bool),
            present=np.zeros(columns, np.int64),
            products=np.zeros((columns + 1, columns + 1)),
            high=np.zeros((columns, 0)),
            low=np.zeros((columns, 0)),
            ranks=np.zeros(0, np.uint64),
        )

    @staticmethod
    def peak_bytes(columns: int) -> int:
        """With the copies that a checkpoint and the search take."""
        return 8 * columns * (4 * columns + 7 * SAMPLE_ROWS)

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def rows(self) -> int:
        return int(self.products[0, 0])

    def add(self, numbers: Numbers, seed: int) -> None:
        self._offer(numbers, priorities(seed, self.rows, numbers.high.shape[1]))
        present = ~np.isnan(numbers.high)
        for column in np.flatnonzero(np.isnan(self.origin) & present.any(axis=1)).tolist():
            first = present[column].argmax()
            self.origin[column] = numbers.high[column, first]
            self.origin_low[column] = numbers.low[column][first] if column in numbers.low else 0
        values = numbers.less(self.origin)
        if self.origin_low.any():
            values -= self.origin_low[:, None]
        if not self.varied.all():
            self.varied |= (present & (values != 0)).any(axis=1)
        self.present += np.count_nonzero(present, axis=1)
        add_products(values, self.products)

    def _offer(self, numbers: Numbers, ranks: NDArray[np.uint64]) -> None:
        held = len(self.ranks)
        pooled = np.concatenate([self.ranks, ranks])
        count = min(SAMPLE_ROWS, len(pooled))
        kept = pooled <= np.partition(pooled, count - 1)[count - 1]
        arriving = np.flatnonzero(kept[held:])
        places = np.concatenate([np.flatnonzero(~kept[:held]), np.arange(held, count)])
        if count > held:
            self.high = np.pad(self.high, ((0, 0), (0, count - held)))
            self.low = np.pad(self.low, ((0, 0), (0, count - held)))
            self.ranks = np.pad(self.ranks, (0, count - held))
        self.ranks[places] = ranks[arriving]
        self.high[:, places] = numbers.high[:, arriving]
        self.low[:, places] = 0
        for column, low in numbers.low.items():
            self.low[column, places] = low[arriving]

    def varies_in_sample(self, column: int) -> bool:
        present = ~np.isnan(self.high[column])
        parts = self.high[column, present], self.low[column, present]
        return any(len(np.unique(part)) > 1 for part in parts)

    def sample(self, columns: list[int]) -> Sample:
        order = np.argsort(self.ranks)
        low = {new: self.low[old, order] for new, old in enumerate(columns) if self.low[old].any()}
        numbers = Numbers(self.high[columns][:, order], low)
        return Sample.of(numbers, self._correlations(columns), self.rows)

    def _correlations(self, columns: list[int]) -> Floats:
        places = np.array(columns) + 1
        sums = self.products[places, 0]
        matrix: Floats = self.products[np.ix_(places, places)]
        matrix += np.tril(matrix, -1).T
        with np.errstate(all="ignore"):
            matrix -= np.outer(sums, sums) / self.rows
            roots = np.sqrt(matrix.diagonal())
            roots[(self.present[columns] < self.rows) | (roots == 0) | np.isinf(roots)] = np.nan
            matrix /= np.outer(roots, roots)
        return matrix
