"""What a model knows of its clusters' numbers, in one form for every method."""

from dataclasses import dataclass

import numpy as np

from streamclust._ext.gaussian import squared_distances
from streamclust._ext.rows import Rows
from streamclust.methods.base import Learner
from streamclust.methods.entropy.learner import MixtureLearner
from streamclust.methods.entropy.numbers import GRID, UNRELATED, Floats, Normals, Scale

# Keeps the solution small where landmarks nearly repeat each other.
_RIDGE = 1e-8


@dataclass(frozen=True)
class NumberSums:
    scale: Scale
    #: [count, sum or sum of squares][column][slot], on that scale.
    sums: Floats
    #: Those of the columns within a cluster.
    correlations: Floats

    @classmethod
    def of(cls, learner: Learner) -> "NumberSums":
        if isinstance(learner, MixtureLearner):
            sums = np.asarray(learner.tallies() / [1, GRID, GRID * GRID], np.float64).T
            return cls(learner.scale, sums, learner.state().arrays["correlations"])
        arrays = learner.state().arrays
        if "landmarks" in arrays:
            return cls._by_landmarks(learner, arrays["landmarks"], float(arrays["sigma"][0]))
        return cls(Scale.fit(Rows([0], [])), np.zeros((3, 0, learner.features.slots)), UNRELATED)

    @classmethod
    def _by_landmarks(cls, learner: Learner, landmarks: Floats, sigma: float) -> "NumberSums":
        """The Gaussian kernel keeps no sums, only each cluster's mean similarity to any point.

        Weighted landmarks that have the same similarities have about the same means and spreads.
        """
        size, n = len(landmarks), learner.features.n
        points = Rows(np.zeros(size + 1, np.int64), [], numbers=landmarks)
        similar = [learner.score(points, np.full(size, slot, np.int32)) for slot in range(len(n))]
        kernel = np.exp(-squared_distances(landmarks, landmarks) / (4 * sigma * sigma))
        weights = np.linalg.solve(kernel + _RIDGE * np.eye(size), np.array(similar).T)
        weights *= n / np.maximum(weights.sum(axis=0), _RIDGE)
        # The kernel takes numbers as they are, so they are only centred and scaled.
        centre, spread = landmarks.mean(axis=0), landmarks.std(axis=0)
        spread[spread == 0] = 1
        standard = (landmarks - centre) / spread
        sums = np.stack([(standard**power).T @ weights for power in range(3)])
        fitted = Scale.fit(points)
        rules = np.full_like(fitted.rules, np.nan)
        rules[:, 0], rules[:, 1] = centre - 100 * spread, centre + 100 * spread
        rules[:, 3], rules[:, 4] = centre, spread
        return cls(Scale(rules, fitted.least_variances), sums, UNRELATED)

    def normals(self) -> Normals:
        return self.scale.normals(self.sums, self.correlations)
