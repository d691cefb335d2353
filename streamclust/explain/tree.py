"""How the clusters merge into fewer, by Ward's rule on their features alone."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.products import all_products
from streamclust.engine.numeric import NumberSums
from streamclust.explain.profiles import Profiles
from streamclust.methods.shared.ward import merge_order

Floats = NDArray[np.float64]

#: The tree is of this many clusters at most, the largest. Its cost grows with their square.
MOST_CLUSTERS = 2_000
# Features hold whole numbers, so a coordinate is held in steps of one over this.
_STEPS = 1 << 20


@dataclass(frozen=True)
class Merge:
    """One step in merging the clusters down to one, the most alike first.

    Attributes:
        left: The numbers of the clusters on one side, which has the lowest number.
        right: Those on the other side.
        rows: The rows of both sides.
        cost: The share of all the differences between the clusters that this merge gives up. The
            costs of all merges add up to 1.
        kept: The share that is left after this merge and those before it.

    Example:
        >>> baskets = [["tea", "jam"]] * 9 + [["tea", "bun"]] * 9 + [["saw", "glue"]] * 9
        >>> first = sc.cluster(baskets, sc.Clope(3)).describe(tree=True).tree[0]
        >>> first.left, first.right, first.rows
        ((0,), (1,), 18)
    """

    left: tuple[int, ...]
    right: tuple[int, ...]
    rows: int
    cost: float
    kept: float


def merges(profiles: Profiles) -> list[Merge]:
    """One fewer than there are clusters, the cheapest first."""
    labeller = profiles.labeller
    n = labeller.features.n
    taken = np.sort(np.argsort(-n, kind="stable")[:MOST_CLUSTERS])
    if len(taken) < 2:
        return []
    sizes = n[taken].astype(np.float64)
    points = _item_products(profiles, taken) + _number_products(profiles, taken)
    sums = points * sizes * sizes[:, None]
    sides: list[tuple[int, ...]] = [(number,) for number in labeller.numbers[taken].tolist()]
    steps, costs = [], []
    for a, b in merge_order(sums.copy(), n[taken]).tolist():
        before = sums[a, a] / sizes[a] + sums[b, b] / sizes[b]
        sums[a] += sums[b]
        sums[:, a] += sums[:, b]
        sizes[a] += sizes[b]
        costs.append(max(0.0, float(before - sums[a, a] / sizes[a])))
        steps.append((sides[a], sides[b], int(sizes[a])))
        sides[a] = tuple(sorted(sides[a] + sides[b]))
    shares = np.array(costs) / sum(costs) if any(costs) else np.full(len(costs), 1 / len(costs))
    kept = np.append(np.cumsum(shares[::-1])[::-1][1:], 0).clip(max=1)
    return [
        Merge(*step, cost, left)
        for step, cost, left in zip(steps, shares.tolist(), kept.tolist(), strict=True)
    ]


def _item_products(profiles: Profiles, taken: NDArray[np.intp]) -> Floats:
    """Of points made of the roots of the items' shares, as the default method merges them.

    Half a squared distance is then about the nats that a row loses in the other's cluster.
    """
    features, model = profiles.labeller.features, profiles.model
    clusters, items, counts = features.entries()
    own = np.isin(clusters, taken)
    clusters = np.searchsorted(taken, clusters[own]).astype(np.int32)
    items, counts = items[own], counts[own]
    length = features.s.sum() / features.n.sum()
    scale = 4 * length / np.maximum(features.s[taken], 1)
    weights = np.ones(len(items))
    if (balance := model.learner.state().values.get("balance", 1)) > 1:
        listed = np.isin(model.codebook.items.columns, model.codebook.lists)
        weights[listed[model.codebook.items.column_of[items]]] /= balance
    roots = np.ceil(np.sqrt(counts * weights * scale[clusters]) * _STEPS).astype(np.int64)
    above = np.full(len(taken), roots.max(initial=1))  # features want no count above a size
    points = Features.from_entries(features.items, above, clusters, items, roots, features.memory)
    return all_products(points) / _STEPS**2


def _number_products(profiles: Profiles, taken: NDArray[np.intp]) -> Floats:
    """Of the means, in deviations within a cluster."""
    numbers, labeller = NumberSums.of(profiles.model.learner), profiles.labeller
    members = labeller.by_slot[:, None] == labeller.numbers[taken]
    means = numbers.scale.means(numbers.sums @ members)
    points = means / np.sqrt(numbers.scale.pooled(numbers.sums))[:, None]
    return np.asarray(points.T @ points)
