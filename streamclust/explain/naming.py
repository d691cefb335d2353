"""Short names for clusters, which differ wherever the clusters do."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from streamclust.explain.clusters import NOTABLE, Cluster, ColumnMean
from streamclust.runtime.text import clipped, width

_PARTS = 3
_MOST_PARTS = 6
_PART_WIDTH = 40
#: Items that are longer than this together make a name of two.
_NAME_WIDTH = 64
#: A later part must tell at least this share of what the first does.
_WORTH_NAMING = 0.2


def names_of(clusters: Sequence[Cluster]) -> list[str]:
    parts = _with_means(clusters) if any(c.columns for c in clusters) else _by_items(clusters)
    names = [", ".join(clipped(part, _PART_WIDTH) for part in own) for own in parts]
    for twins in _twins(names):
        if len({tuple(parts[j]) for j in twins}) > 1:  # they differ only in what was clipped
            for j in twins:
                names[j] = ", ".join(parts[j])
    return [name or f"cluster {c.cluster}" for name, c in zip(names, clusters, strict=True)]


def _twins(keys: Iterable[Hashable]) -> list[list[int]]:
    """The groups of places that hold the same key."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return [group for group in places.values() if len(group) > 1]


def _by_items(clusters: Sequence[Cluster]) -> list[list[str]]:
    chosen: list[list[int]] = []
    for cluster in clusters:
        order, scores = cluster._ranked(_PARTS)
        if scores.max(initial=0) <= 0:  # nothing sets it apart, as when it is the only one
            scores = cluster._counts[order] / cluster.n
        codes = cluster._codes[order[scores >= _WORTH_NAMING * scores.max(initial=0)]]
        long = sum(map(width, cluster._items.names(codes))) > _NAME_WIDTH
        chosen.append(codes[: 2 if long else _PARTS].tolist())
    for _ in range(_MOST_PARTS - _PARTS):
        for twins in _twins(map(frozenset, chosen)):
            _tell_apart([clusters[j] for j in twins], [chosen[j] for j in twins])
    return [
        cluster._items.names(np.array(codes, np.int64))
        for cluster, codes in zip(clusters, chosen, strict=True)
    ]


def _tell_apart(twins: list[Cluster], chosen: list[list[int]]) -> None:
    """Add to each name the item whose share is furthest above its mean share among the twins."""
    usual = np.zeros(len(twins[0]._overall))
    for cluster in twins:
        usual[cluster._codes] += cluster._counts / cluster.n / len(twins)
    for cluster, codes in zip(twins, chosen, strict=True):
        excess = cluster._counts / cluster.n - usual[cluster._codes]
        excess[np.isin(cluster._codes, codes)] = 0
        if excess.max(initial=0) > 1e-9:
            codes.append(int(cluster._codes[excess.argmax()]))


def _with_means(clusters: Sequence[Cluster]) -> list[list[str]]:
    parts = []
    for cluster in clusters:
        telling = cluster._telling(_PARTS)
        least = max([NOTABLE**2 / 2, *(_WORTH_NAMING * score for score, _ in telling)])
        own = [
            each._direction if isinstance(each, ColumnMean) else each.item
            for score, each in telling
            if score >= least
        ]
        long = sum(map(width, own)) > _NAME_WIDTH
        parts.append(own[: 2 if long else _PARTS] or ["near the overall means"])
    for twins in _twins(map(frozenset, parts)):
        for j in twins:
            parts[j] = [
                f"{each.column} near {each.text}" if isinstance(each, ColumnMean) else each.item
                for _, each in clusters[j]._telling(_PARTS)
            ]
    for twins in _twins(map(frozenset, parts)):
        added: list[list[int]] = [[] for _ in twins]
        _tell_apart([clusters[j] for j in twins], added)
        for j, codes in zip(twins, added, strict=True):
            names = clusters[j]._items.names(np.array(codes, np.int64))
            parts[j] = [*dict.fromkeys(parts[j] + names)]
    return parts
