"""The Gaussian kernel as vectors, so that a cluster is a sum and the method streams."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamclust._ext import gaussian
from streamclust._ext.rows import Rows
from streamclust.errors import InputError
from streamclust.methods.base import Labels
from streamclust.methods.shared import steps
from streamclust.methods.shared.partition import Arrays

Matrix = NDArray[np.float64]

#: With every row a landmark the map is exact. It then costs rows cubed, so this is the limit.
MOST_LANDMARKS = 2_000
USUAL_LANDMARKS = 200
# Landmarks that add less than this to any similarity are left out.
_TOLERANCE = 1e-11
_DOMINANT = 0.99
# The kernel's multiplications take this many times less than a unit of `steps.WORK`.
_QUICKER = 3


def usable(rows: Rows, columns: tuple[str, ...]) -> NDArray[np.bool_]:
    """Which rows have a number."""
    assert rows.numbers is not None
    # Beyond this, squared distances overflow.
    if (huge := (np.abs(rows.numbers) > 1e150).any(axis=0)).any():
        raise InputError(
            f"Column {columns[int(huge.argmax())]!r} holds an infinite or enormous number, which "
            "has no distance from the rest. Leave the column out, or make that value missing."
        )
    return np.asarray(~np.isnan(rows.numbers).all(axis=1))


@dataclass(frozen=True)
class Embedding:
    """Nystrom's map: dot products of its vectors stand for exp(-d^2 / (4 sigma^2))."""

    columns: tuple[str, ...]
    #: What a missing value is taken to be.
    means: Matrix
    sigma: float
    landmarks: Matrix

    @classmethod
    def fit(cls, sample: Rows, columns: tuple[str, ...], landmarks: int) -> "steps.Task[Embedding]":
        """From a sample in random order, the first of whose rows become the landmarks."""
        assert sample.numbers is not None
        present = np.maximum(1, np.count_nonzero(~np.isnan(sample.numbers), axis=0))
        means = np.nansum(sample.numbers, axis=0) / present
        points = _filled(sample.slice(0, MOST_LANDMARKS), means)
        distances = yield from steps.in_parts(
            len(points),
            points.size * len(points) // _QUICKER,
            lambda part: np.sqrt(gaussian.squared_distances(points[part], points)).mean(axis=1),
        )
        sigma = float(distances.mean()) / 2
        sigma = sigma if sigma > 1e-150 else 1.0
        pivots = yield lambda: gaussian.factor(points[:landmarks], _rate(sigma), _TOLERANCE)[0]
        return cls(columns, means, sigma, points[pivots])

    @classmethod
    def restore(cls, columns: tuple[str, ...], arrays: Arrays) -> "Embedding":
        return cls(columns, arrays["means"], float(arrays["sigma"][0]), arrays["landmarks"])

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {"means": self.means, "sigma": np.array([self.sigma]), "landmarks": self.landmarks}

    @cached_property
    def _lower(self) -> Matrix:
        return gaussian.factor(self.landmarks, _rate(self.sigma), _TOLERANCE)[1]

    def coarse(self) -> "Embedding":
        """The map on the landmarks that matter most, which come first."""
        return Embedding(self.columns, self.means, self.sigma, self.landmarks[:USUAL_LANDMARKS])

    def filled(self, rows: Rows) -> Matrix:
        return _filled(rows, self.means)

    def dominant(self, rows: Rows) -> str | None:
        """The column that drowns out all others that vary, if there is one."""
        variances = self.filled(rows).var(axis=0)
        if np.count_nonzero(variances) > 1 and variances.max() > _DOMINANT * variances.sum():
            return self.columns[int(variances.argmax())]
        return None

    def work(self, rows: int) -> int:
        return rows * len(self.landmarks) * (len(self.landmarks) + len(self.columns)) // _QUICKER

    def sums(self, rows: Rows, labels: Labels, slots: int) -> steps.Task[Matrix]:
        """The sum of each slot's vectors."""
        order = np.flatnonzero(labels >= 0)
        order = order[np.argsort(labels[order], kind="stable")]

        def add_up(chosen: NDArray[np.intp], firsts: NDArray[np.intp]) -> Matrix:
            vectors = self(rows.take(chosen)).numbers
            assert vectors is not None
            return np.add.reduceat(vectors, firsts)

        sums = np.zeros((slots, len(self.landmarks)))
        for part in steps.parts(len(order), self.work(len(order))):
            held, firsts = np.unique(labels[order[part]], return_index=True)
            sums[held] += yield partial(add_up, order[part], firsts)
        return sums

    def __call__(self, rows: Rows) -> Rows:
        """The rows with their vectors for numbers. A row with no number gets zeros."""
        wanted = usable(rows, self.columns)
        vectors = gaussian.embed(self.filled(rows), self.landmarks, _rate(self.sigma), self._lower)
        vectors[~wanted] = 0
        return Rows(rows.offsets, rows.items, numbers=vectors, given=rows.given)


def _filled(rows: Rows, means: Matrix) -> Matrix:
    assert rows.numbers is not None
    return np.where(np.isnan(rows.numbers), means, rows.numbers)


def _rate(sigma: float) -> float:
    return 1 / (4 * sigma * sigma)
