"""The mixture on rows that fit in memory: passes of moves, and merges of clusters."""

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.gaussian import dot_products
from streamclust._ext.mixture import log
from streamclust._ext.rows import Rows
from streamclust._ext.soft import Prepared, Soft
from streamclust.methods.base import Labels
from streamclust.methods.entropy.balance import Balance
from streamclust.methods.entropy.numbers import UNRELATED, Floats, Normals, Scale, can_correlate
from streamclust.methods.entropy.table import priors

#: The log-likelihood of each row, up to a constant.
Fits = NDArray[np.float32]

# A cluster begins with imagined occurrences in the overall shares. Witten and Bell imagine one for
# each distinct item that it has. Clusters that were fitted to the rows need this many.
_IMAGINED = 3.0
# The counts are dense, so only the commonest items are used: this many cells' worth (16 MB),
# but enough items for hundreds of clusters to have some of their own.
_CELLS, _LEAST_ITEMS = 1 << 22, 1 << 14
# This many rows give a correlation to within 0.02.
_ROWS_TO_CORRELATE = 3_000
# Measuring what the clusters share can cost several passes, and it changes slowly.
_PASSES_TO_MEASURE = 4


def smoothing_for(distinct: Floats, sizes: Floats, items: int) -> float:
    """The imagined occurrences for clusters of so many distinct items. At most Laplace's number."""
    usual = float(np.sum(distinct * sizes) / max(1, sizes.sum()))
    return max(1.0, min(_IMAGINED * usual, items))


class Sample:
    """Rows in random order, to be put in up to so many `clusters`."""

    def __init__(self, rows: Rows, scale: Scale, clusters: int, balance: Balance) -> None:
        self.rows, self.scale, self.clusters, self.balance = rows, scale, clusters, balance
        counts = np.bincount(rows.items)
        # An item of a single row links it to no other.
        used = np.flatnonzero(counts > 1)
        kept = max(_LEAST_ITEMS, _CELLS // clusters)
        #: The table's code for each of the sample's.
        self.items = np.sort(used[np.argsort(-counts[used], kind="stable")[:kept]])
        own = self._recoded(rows)
        self.totals = np.bincount(own.items, minlength=len(self.items)) / balance.items
        self.own = Prepared(own, scale(rows), self.totals, 1 / balance.items, True)
        #: The mean length of a row, in those items.
        self.length = float(self.totals.sum()) / len(rows)

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, indices: NDArray[np.intp]) -> "Sample":
        return Sample(self.rows.take(indices), self.scale, self.clusters, self.balance)

    def prepared(self, rows: Rows) -> Prepared:
        """Other rows of the table, as this sample's mixtures take them."""
        weight = 1 / self.balance.items
        return Prepared(self._recoded(rows), self.scale(rows), self.totals, weight, False)

    def _recoded(self, rows: Rows) -> Rows:
        codes = np.full(self.items.max(initial=0) + 1, -1, np.int32)
        codes[self.items] = np.arange(len(self.items))
        return self.balance(rows).recode(codes)

    def kinds(self) -> NDArray[np.intp]:
        """For each row, the position of the first row that equals it."""
        rng, rows = np.random.default_rng(0), self.rows
        used, places = np.unique(rows.items, return_inverse=True)
        keys = Rows(rows.offsets, places).sum_over_items(
            rng.integers(1 << 63, size=len(used), dtype=np.uint64)
        )
        for column in self.own.numbers.T:
            keys += (column + 0).view(np.uint32) * rng.integers(1 << 63, dtype=np.uint64)
        _, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
        return firsts[inverse]

    def work(self, clusters: int) -> int:
        """That of one pass, in the units of `steps`."""
        cells = self.own.rows.items.size + len(self) * (4 + 2 * len(self.scale))
        return cells * (clusters + 16) // 4


class Mixture:
    """Clusters of a sample, which start as the rows' labels say. UNPLACED rows are in none.

    `smoothing` is for rough clusters: it stays as given, and the numbers stay uncorrelated.
    """

    def __init__(
        self, sample: Sample, labels: Labels, k: int, smoothing: float | None = None
    ) -> None:
        self._sample, self._k, self._rough = sample, k, smoothing is not None
        self.kernel = Soft(sample.own, labels, k)
        self.kernel.smoothing = smoothing or 1
        #: Those of the numbers within clusters.
        self.correlations = UNRELATED
        self._measure()

    @property
    def sizes(self) -> Floats:
        return np.maximum(self.kernel.sizes[: self._k], 0).astype(np.float64)

    @property
    def _sums(self) -> Floats:
        return self.kernel.sums[:, :, : self._k].astype(np.float64)

    def _measure(self) -> None:
        """Bring up to date what the clusters share."""
        if self._rough:
            return
        sample, kernel = self._sample, self.kernel
        distinct = np.minimum(kernel.counts, 1).sum(axis=0, dtype=np.float64)[: self._k]
        kernel.smoothing = smoothing_for(distinct, self.sizes, len(sample.items))
        if can_correlate(len(sample.scale)):
            rows = min(_ROWS_TO_CORRELATE, len(sample))
            scatter = kernel.scatter(sample.scale.means(self._sums).T.copy(), rows)
            self.correlations = sample.scale.correlations(scatter, rows)

    def _normals(self) -> Normals:
        return self._sample.scale.normals(self._sums, self.correlations)

    def move(self, passes: int, *, hard: bool = False, by_size: bool = True) -> tuple[Labels, Fits]:
        """Each row's likeliest cluster after so many passes, and its fit to the other rows."""
        labels = None
        for done in range(passes):
            if done % _PASSES_TO_MEASURE == _PASSES_TO_MEASURE - 1:
                self._measure()
            before, normals = labels, self._normals()
            labels, fits = self.kernel.move(priors(self.sizes + 0.5, by_size), normals, hard)
            if before is not None and np.array_equal(labels, before):
                break
        assert labels is not None
        return labels, fits

    def judge(self, others: Prepared) -> tuple[Labels, Fits]:
        """The same for rows that the clusters were not made from."""
        return self.kernel.judge(others, priors(self.sizes + 0.5, True), self._normals())

    def merged(self, k: int) -> Labels:
        """The group of each cluster, once the cheapest merges have left `k`.

        A cluster is a point made of the roots of its items' shares and of its means, scaled so
        that Ward's cost of a merge is about the log-likelihood that the rows lose by it.
        """
        sample, sizes, own = self._sample, self.sizes, slice(self._k)
        imagined = (self.kernel.smoothing / max(1, sample.totals.sum())) * sample.totals
        roots, held = self.kernel.root_products(imagined)
        scale = (
            2
            * sample.length
            / (self.kernel.lengths[own].astype(np.float64) + self.kernel.smoothing)
        )
        # Two halves of one group differ by chance, which must not outweigh a small group.
        chance = scale * held[own] / 4
        items = roots[own, own] * np.sqrt(scale * scale[:, None])
        means, sharpness, _ = self._normals().tables[:, :, own].astype(np.float64)
        usual = (sharpness * sizes).sum(axis=1, keepdims=True) / sizes.sum()
        numbers = np.ascontiguousarray((means * np.sqrt(usual)).T)
        products = items + dot_products(numbers, numbers) - np.diag(chance)
        squares = products.diagonal()
        return _merge(squares + squares[:, None] - 2 * products, np.maximum(sizes, 1e-3), k)


def _merge(distances: Floats, sizes: Floats, k: int) -> Labels:
    """Groups of points, from their squared distances. It overwrites its arguments."""
    groups = np.arange(len(sizes))

    def costs_of(points: NDArray[np.intp]) -> Floats:
        a, b = sizes[points, None], sizes
        loss = np.maximum(distances[points], 0) * (a * b / (a + b))
        naming = a * log((a + b) / a) + b * log((a + b) / b)
        # A mixture wins most of that back if the two overlap, and else what it cost to name them.
        costs = loss * loss / (loss + naming)
        return np.where((groups == np.arange(len(b))) & (groups != points[:, None]), costs, np.inf)

    costs = costs_of(groups)
    for _ in range(len(sizes) - k):
        into, other = sorted(divmod(int(costs.argmin()), len(sizes)))
        share = sizes[other] / (sizes[into] + sizes[other])
        between = share * (1 - share) * distances[into, other]
        line = (1 - share) * distances[into] + share * distances[other] - between
        distances[into] = distances[:, into] = line
        sizes[into] += sizes[other]
        groups[groups == other] = into
        costs[into] = costs[:, into] = costs_of(np.array([into]))[0]
        costs[other] = costs[:, other] = np.inf
    return np.unique(groups, return_inverse=True)[1].astype(np.int32)
