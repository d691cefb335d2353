"""Cluster features added up by group."""

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features


def merged(features: Features, group_of: NDArray[np.integer], groups: int) -> Features:
    """Features with one slot a group. Empty slots may have any group, negative too."""
    clusters, items, counts = features.entries()
    occupied = features.n > 0
    n = np.zeros(groups, np.int64)
    np.add.at(n, group_of[occupied], features.n[occupied])
    return Features.from_entries(
        features.items, n, group_of[clusters], items, counts, features.memory
    )
