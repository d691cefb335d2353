"""Short names for clusters, which are true of their rows and differ wherever the clusters do."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from streamclust.explain.clusters import Cluster, ColumnMean, Trait
from streamclust.explain.traits import traits_of, with_digests
from streamclust.runtime.text import clipped, percent, visible, width

_PARTS = 3
_MOST_PARTS = 6
_PART_WIDTH = 40
#: Parts that are longer than this together make a name of two.
_NAME_WIDTH = 64
#: A part must tell at least this share of what the best one does.
_WORTH_NAMING = 0.2
#: A name gives the share of an item that fewer of the rows hold. A column's value reads as a fact
#: about each row, and a basket's item only as a habit, so the value needs more.
_PLAIN_VALUE, _PLAIN_ITEM = 2 / 3, 1 / 2


def named(clusters: Sequence[Cluster], given: Mapping[int, str]) -> list[Cluster]:
    """With their traits, and with the names that were `given` or else names made of those."""
    clusters = with_digests(clusters)
    traits = [own or _common(c) for c, own in zip(clusters, traits_of(clusters), strict=True)]
    parts, exact = [_parts(own) for own in traits], set[int]()
    for twins in _twins(frozenset(map(_word, own)) for own in parts):
        for j in twins if clusters[0].columns else ():
            exact.add(j)
            parts[j] = (traits[j] or _means(clusters[j]))[:_PARTS]

    def words(j: int, most: int | None = None) -> list[str]:
        return [_word(part, most, exact=j in exact) for part in parts[j]]

    for _ in range(_MOST_PARTS - _PARTS):
        keys = (
            frozenset(words(j) if j in exact else (part.label for part in own))
            for j, own in enumerate(parts)
        )
        for twins in _twins(keys):
            _tell_apart([clusters[j] for j in twins], [parts[j] for j in twins])
    names = [", ".join(words(j, _PART_WIDTH)) for j in range(len(clusters))]
    for twins in _twins(names):  # they may differ only in what was clipped
        if len({tuple(words(j)) for j in twins}) > 1:
            for j in twins:
                names[j] = ", ".join(words(j))
    found = []
    for cluster, name, own, rest in zip(clusters, names, parts, traits, strict=True):
        plain = "near the overall means" if cluster.columns else f"cluster {cluster.cluster}"
        name = given.get(cluster.cluster, name or plain)
        every = tuple(dict.fromkeys(own + rest or _means(cluster)))
        found.append(replace(cluster, name=name, _traits=every, _parts=len(own)))
    return found


def shortened(name: str, most: int) -> str:
    """Cut at the end: with its middle gone, a name could give one item the share of another."""
    name = visible(name)
    if width(name) <= most:
        return name
    head = name[: most - 1]
    while width(head) >= most:
        head = head[:-1]
    return re.sub(r"[ ,]*(\([<>\d%]*)?$", "…", head, count=1)


def _common(cluster: Cluster) -> list[Trait]:
    """For a cluster that nothing sets apart, as when it is the only one."""
    places = np.argsort(-cluster._counts, kind="stable")[: 0 if cluster.columns else _PARTS]
    return cluster._as_traits(places, cluster._counts[places] / cluster.n)


def _means(cluster: Cluster) -> list[Trait]:
    return [Trait(mean, 0) for mean in cluster.columns[:_PARTS] if mean.mean == mean.mean]


def _parts(traits: list[Trait]) -> list[Trait]:
    least = _WORTH_NAMING * max((each.score for each in traits), default=0)
    parts = [each for each in traits if each.score >= least]
    if plain := sum(map(_is_plain, parts)):
        parts = [each for each in parts if _is_plain(each) or (plain == 1 and not each.of_column)]
    long = sum(width(each.label) for each in parts[:_PARTS]) > _NAME_WIDTH
    return parts[: 2 if long else _PARTS]


def _word(part: Trait, most: int | None = None, *, exact: bool = False) -> str:
    mean = part.of if exact and isinstance(part.of, ColumnMean) else None
    word = f"{mean.column} near {mean.text}" if mean else part.label
    word = word if most is None else clipped(word, most)
    return word if _is_plain(part) else f"{word} ({percent(part.share, 0)})"


def _is_plain(part: Trait) -> bool:
    return part.share >= (_PLAIN_VALUE if part.of_column else _PLAIN_ITEM)


def _twins(keys: Iterable[Hashable]) -> list[list[int]]:
    """The groups of places that hold the same key."""
    places = defaultdict(list)
    for place, key in enumerate(keys):
        places[key].append(place)
    return [group for group in places.values() if len(group) > 1]


def _tell_apart(twins: list[Cluster], chosen: list[list[Trait]]) -> None:
    """Add to each name the item whose share is furthest above its mean share among the twins."""
    usual = np.zeros(len(twins[0]._overall))
    for cluster in twins:
        usual[cluster._codes] += cluster._counts / cluster.n / len(twins)
    for cluster, parts in zip(twins, chosen, strict=True):
        excess = cluster._counts / cluster.n - usual[cluster._codes]
        excess[np.isin(cluster._codes, [part.code for part in parts])] = 0
        if excess.max(initial=0) > 1e-9:
            best = np.array([excess.argmax()])
            parts += cluster._as_traits(best, excess[best])
