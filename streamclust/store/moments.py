"""Each cluster's mean and spread in the numeric columns, gathered block by block."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamclust.methods.base import Labels

Matrix = NDArray[np.float64]

#: The square of a larger number may overflow, so it counts as missing.
_HUGE = 1e150


@dataclass(frozen=True)
class Moments:
    """Each is [cluster number, column], over the cells that are not missing."""

    count: Matrix
    mean: Matrix
    #: The sum of squared differences from the mean.
    squares: Matrix

    def plus(self, values: Matrix, clusters: Labels) -> "Moments":
        """By Chan's rule, which keeps its digits when a column is far from zero."""
        size = max(len(self.count), int(clusters.max(initial=0)) + 1)
        grow = ((0, 0), (0, size - len(self.count)), (0, 0))
        count, mean, squares = np.pad(self.stacked(), grow)
        for j, column in enumerate(values.T):
            known = (clusters >= 0) & (np.abs(column) < _HUGE)
            own, cells = clusters[known], column[known]
            added = np.bincount(own, minlength=size)
            centre = np.bincount(own, cells, size) / np.maximum(added, 1)
            shift, weight = centre - mean[:, j], added / np.maximum(count[:, j] + added, 1)
            squares[:, j] += np.bincount(own, (cells - centre[own]) ** 2, size)
            squares[:, j] += shift**2 * weight * count[:, j]
            mean[:, j] += shift * weight
            count[:, j] += added
        return Moments(count, mean, squares)

    def overall(self) -> tuple[Matrix, Matrix]:
        """Each column's mean and standard deviation over all clusters."""
        rows = np.maximum(self.count.sum(axis=0), 1)
        mean = (self.count * self.mean).sum(axis=0) / rows
        squares = (self.squares + self.count * (self.mean - mean) ** 2).sum(axis=0)
        return mean, np.sqrt(squares / rows)

    def stacked(self) -> Matrix:
        return np.stack([self.count, self.mean, self.squares])
