"""What sets each cluster apart: a few items and means, each of which adds to those before it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamclust.explain.clusters import NOTABLE, Cluster, Trait

_TRAITS = 5
_CANDIDATES = 24
#: So many of the largest clusters are told from each other, since the cost is their square.
_RIVALS = 100
#: An item that is hardly commoner here than anywhere tells nothing.
_LEAST_LIFT = 1.1
#: What a trait tells of the whole table counts this much, beside what it adds to the earlier ones.
_ALONE = 0.25
#: Two values say nearly the same if their counts in the clusters differ by this share in all.
_NEARLY = 0.01


def with_digests(clusters: Sequence[Cluster]) -> Sequence[Cluster]:
    """So that each can tell which values of a table's columns have the same counts everywhere."""
    if not clusters or not clusters[0]._items.columns:
        return clusters
    digests = np.zeros(len(clusters[0]._overall), np.uint64)
    factors = np.random.default_rng(0).integers(1 << 63, size=len(clusters), dtype=np.uint64)
    for cluster, factor in zip(clusters, factors, strict=True):
        digests[cluster._codes] += cluster._counts.astype(np.uint64) * factor
    return [replace(cluster, _digests=digests) for cluster in clusters]


def traits_of(clusters: Sequence[Cluster]) -> list[list[Trait]]:
    """The columns of a table often follow from each other. The items of a basket seldom do."""
    if not any(c.columns or c._items.columns for c in clusters):
        return [_candidates(cluster, _TRAITS) for cluster in clusters]
    rivals = sorted(clusters, key=lambda cluster: -cluster.n)[:_RIVALS]
    means = [{mean.column: mean.deviation for mean in rival.columns} for rival in rivals]
    return [
        _in_turn(cluster, rivals, means) if cluster in rivals else _candidates(cluster, _TRAITS)
        for cluster in clusters
    ]


def _candidates(cluster: Cluster, most: int) -> list[Trait]:
    found = [each for each in cluster._distinct(most) if each.lift >= _LEAST_LIFT]
    means = (mean for mean in cluster.columns[:most] if abs(mean.deviation) >= NOTABLE)
    found += [Trait(mean, mean.deviation**2 / 2) for mean in means]
    return sorted(found, key=lambda each: -each.score)[:most]


def _in_turn(
    cluster: Cluster, rivals: Sequence[Cluster], means: Sequence[dict[str, float]]
) -> list[Trait]:
    """Each is the best at telling the cluster from those that the earlier ones fit as well."""
    found = _candidates(cluster, _CANDIDATES)
    if len(found) < 2:
        return found
    codes = np.array([each.code for each in found])
    is_item = codes >= 0
    # By rival and candidate: an item's share, or a mean's deviation.
    theirs = np.array([rival._shares(codes) for rival in rivals])
    for j in np.flatnonzero(~is_item):
        theirs[:, j] = np.nan_to_num([own[found[j].subject] for own in means])
    ours, alone = theirs[rivals.index(cluster)], np.array([each.score for each in found])
    sizes, left = np.array([rival.n for rival in rivals], float), np.ones(len(found), bool)
    nearly_all = np.array([each.of_column and each.share >= 1 - _NEARLY for each in found])
    shares = np.where(is_item, ours, 1)  # what is true of most rows says more than its nats
    chosen, weights, pick, added = list[Trait](), sizes.copy(), 0, alone
    while left.any() and len(chosen) < _TRAITS:
        chosen.append(replace(found[pick], score=max(alone[pick], added[pick])))
        left[pick] = False
        if nearly_all[pick]:
            apart = sizes @ np.abs(theirs - theirs[:, [pick]])
            left &= ~nearly_all | (apart > _NEARLY * sizes @ theirs[:, pick])
        if is_item[pick]:
            weights *= np.minimum(theirs[:, pick] / ours[pick], 1)
        else:
            weights *= np.exp(-np.square(theirs[:, pick] - ours[pick]))
        usual = weights @ theirs / weights.sum()
        added = np.square(np.maximum((ours - usual) * np.sign(ours), 0)) / 2
        added[is_item] = ours[is_item] * np.log(ours[is_item] / usual[is_item])
        pick = int(np.where(left, (added + _ALONE * alone) * shares, -np.inf).argmax())
    return chosen
