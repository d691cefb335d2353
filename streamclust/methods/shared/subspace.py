"""The columns on which a cluster's rows agree, by the rule of Gan and Wu (2004)."""

import numpy as np

from streamclust._ext.features import Features
from streamclust._ext.subcad import Mover
from streamclust.methods.base import RowLayout


def subspaces(features: Features, layout: RowLayout) -> list[list[int]]:
    """Each slot's subspace, as rising indices into `layout.columns`; empty for an empty slot."""
    if layout.column_of is None:
        return [[] for _ in range(features.slots)]
    inside = Mover(features, layout.column_of, len(layout.columns)).subspaces()
    return [np.flatnonzero(columns).tolist() for columns in inside]
