"""Each cluster's mean and spread in the numeric columns, gathered block by block."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.moments import moments_of
from streamclust.methods.base import Labels

Matrix = NDArray[np.float64]


@dataclass(frozen=True)
class Moments:
    """Each is [cluster number, column], over the cells that are not missing."""

    count: Matrix
    mean: Matrix
    #: The sum of squared differences from the mean.
    squares: Matrix

    @classmethod
    def of(cls, values: Matrix, clusters: Labels, size: int = 0) -> "Moments":
        """Those of some rows, for at least `size` clusters."""
        size = max(size, int(clusters.max(initial=0)) + 1)
        return cls(*moments_of(np.ascontiguousarray(values), clusters, size))

    def __add__(self, other: "Moments") -> "Moments":
        """By Chan's rule, which keeps its digits when a column is far from zero."""
        size = max(len(self.count), len(other.count))
        (count, mean, squares), (added, centre, more) = (
            np.pad(each.stacked(), ((0, 0), (0, size - len(each.count)), (0, 0)))
            for each in (self, other)
        )
        shift, weight = centre - mean, added / np.maximum(count + added, 1)
        squares += more + shift**2 * weight * count
        return Moments(count + added, mean + shift * weight, squares)

    def overall(self) -> tuple[Matrix, Matrix]:
        """Each column's mean and standard deviation over all clusters."""
        rows = np.maximum(self.count.sum(axis=0), 1)
        mean = (self.count * self.mean).sum(axis=0) / rows
        squares = (self.squares + self.count * (self.mean - mean) ** 2).sum(axis=0)
        return mean, np.sqrt(squares / rows)

    def stacked(self) -> Matrix:
        return np.stack([self.count, self.mean, self.squares])
