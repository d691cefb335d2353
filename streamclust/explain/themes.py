"""The words that run through a cluster's items.

Among thousands of products, no one of them is in most of a cluster's baskets. Words that their
names share, such as "christmas" or "bag", then say more.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamclust.explain.clusters import Cluster

#: Only the names of so many of the commonest items are read.
_ITEMS = 20_000
_THEMES = 4
#: A theme is in the names of this many items, and this much commoner in the cluster than overall.
_FEWEST_NAMES, _LEAST_LIFT = 4, 1.4
_LEAST_SHARE, _FEWEST_HELD = 0.01, 20
_WORD = re.compile(r"\b[^\W\d_]{3,}\b")
_FILLERS = frozenset(("and", "the", "with", "for", "from"))


@dataclass(frozen=True)
class Theme:
    word: str
    #: Of the items that the cluster's rows hold, those with the word; and that over the overall.
    share: float
    lift: float


def themes_of(clusters: Sequence[Cluster]) -> dict[int, list[Theme]]:
    """For those of the clusters that have any, the most telling first."""
    if not clusters:
        return {}
    items, overall = clusters[0]._items, clusters[0]._overall
    listed = np.array([not name for name in items.columns or [""]])[items.column_of]
    codes = np.flatnonzero(listed[: len(overall)] & (overall > 0))
    codes = codes[np.argsort(-overall[codes], kind="stable")[:_ITEMS]]
    places = defaultdict(list)
    for place, name in enumerate(items.names(codes)):
        for word in sorted({*_WORD.findall(name.lower())} - _FILLERS):
            places[word].append(place)
    words = [word for word, own in places.items() if len(own) >= _FEWEST_NAMES]
    if not words:
        return {}
    held = np.concatenate([places[word] for word in words])
    word_of = np.repeat(np.arange(len(words)), [len(places[word]) for word in words])
    usual = np.bincount(word_of, overall[codes][held]) / overall[codes].sum()
    found = {}
    for cluster in clusters:
        counts = cluster._shares(codes) * cluster.n
        own = np.bincount(word_of, counts[held])
        share = own / max(counts.sum(), 1)
        lift = share / usual
        fit = np.flatnonzero(
            (lift >= _LEAST_LIFT) & (share >= _LEAST_SHARE) & (own >= _FEWEST_HELD)
        )
        best = fit[np.argsort(-share[fit] * np.log(lift[fit]), kind="stable")[:_THEMES]]
        if len(best):
            found[cluster.cluster] = [
                Theme(words[j], float(share[j]), float(lift[j])) for j in best
            ]
    return found
