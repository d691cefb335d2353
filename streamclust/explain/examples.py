"""Rows to show: typical ones of each cluster, and a forward search's doubtful ones.

A few segments from all over the spool are searched, and others only for a cluster that these
lack. So neither the time nor the memory grows much with the table.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.projection import Projection
from streamclust.encoding.values import as_text
from streamclust.explain.clusters import Cluster
from streamclust.explain.profiles import Profiles
from streamclust.explain.sample import scattered
from streamclust.methods.base import NO_CLUSTER, Labels
from streamclust.runtime.text import listed, moment
from streamclust.store.model_state import numbered
from streamclust.store.result import ResultReader

_SEGMENTS = 6
#: The rows to judge in a segment: of all clusters together, and at least of each.
_CANDIDATES = 30_000
_CANDIDATES_A_CLUSTER = 200
#: The forward search scores a borderline row below this.
_BORDERLINE = 0.5
_USUAL_SDS = 3

Indices = NDArray[np.intp]


@dataclass(frozen=True)
class Example:
    """One row of the table, which a `Description` shows as typical, borderline or an outlier.

    Attributes:
        key: Its key columns, or `row`. A value that JSON has no type for is given as text.
        cluster: Its label.
        items: Its items, those commonest in its cluster first. For a wide table they are in the
            order of the columns, and its numbers follow them.

    Example:
        >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
        >>> sc.cluster(baskets, sc.Clope(1.5)).description.typical[1]
        [Example(key={'row': 2}, cluster=1, items=['nails', 'saw'])]
    """

    key: dict[str, Any]
    cluster: int
    items: list[str]

    def _named(self, most: int) -> str:
        return key_text(self.key, most)

    def _telling_first(self, cluster: Cluster) -> list[str]:
        """A table's row is shown cut short, and its first columns may be those that tell least."""
        if not (cluster._items.columns or cluster.columns):
            return self.items
        heads = [each.subject + "=" * (each.code < 0) for each in cluster._traits]
        first = [
            item
            for head in heads
            for item in self.items
            if item == head or (head.endswith("=") and item.startswith(head))
        ]
        return [*dict.fromkeys(first + self.items)]


def key_text(key: dict[str, Any], most: int) -> str:
    return listed([f"{name} {value}" for name, value in key.items()], most)


@dataclass
class Examples:
    typical: dict[int, list[Example]] = field(default_factory=dict)
    borderline: list[Example] = field(default_factory=list)
    outliers: list[Example] = field(default_factory=list)


def find_examples(reader: ResultReader, profiles: Profiles, count: int) -> Examples:
    """Up to `count` of each kind."""
    search = _Search(reader, profiles, count)
    if count:
        search.run()
    return Examples(
        {c.cluster: search.best(c.cluster) for c in profiles.clusters},
        search.best("borderline"),
        search.best("outliers"),
    )


class _Search:
    def __init__(self, reader: ResultReader, profiles: Profiles, count: int) -> None:
        self._files, self._rows = reader.folder.data, reader.rows
        self._labeller, self._count = profiles.labeller, count
        self._codebook, self._kinds = profiles.model.codebook, profiles.model.roles.kinds
        self._moments = profiles.moments
        self._clusters = {cluster.cluster: cluster for cluster in profiles.clusters}
        self._forward = "borderline" in reader.result.clusters.details
        #: By cluster or kind, the best rows so far with their merits.
        self._found: dict[int | str, list[tuple[float, Example]]] = defaultdict(list)

    def best(self, kind: int | str) -> list[Example]:
        return [row for _, row in self._found[kind]]

    def run(self) -> None:
        segments = self._rows.segments
        projection = Projection(self._rows.items(), self._codebook)
        firsts = np.cumsum([0, *(segment.rows for segment in segments)])
        for visit, index in enumerate(scattered(len(segments), _SEGMENTS)):
            wanted = [NO_CLUSTER] * self._forward + list(self._clusters)
            if visit >= _SEGMENTS:
                wanted = [
                    number
                    for number, cluster in self._clusters.items()
                    if len(self._found[number]) < min(self._count, cluster.n)
                ]
            if not wanted:
                return
            segment = segments[index]
            slots = self._rows.labels(segment)
            places = _candidates(numbered(self._labeller.by_slot, slots), wanted, self._count)
            if not len(places):
                continue
            rows = projection.rows(self._files.read_batch(segment.items).take(places))
            keys = (
                self._files.read_batch(segment.keys).take(places)
                if segment.keys
                else pa.record_batch({"row": firsts[index] + places})
            )
            self._judge(rows, slots[places], keys)

    def _judge(self, rows: Rows, slots: Labels, keys: pa.RecordBatch) -> None:
        clusters = numbered(self._labeller.by_slot, slots)
        merits = self._merits(rows, slots)
        placed = np.flatnonzero(clusters >= 0)
        order = placed[np.argsort(clusters[placed], kind="stable")]
        numbers, starts = np.unique(clusters[order], return_index=True)
        offers: dict[int | str, tuple[Indices, NDArray[np.float64]]] = {
            number: (own, merits)
            for number, own in zip(numbers.tolist(), np.split(order, starts[1:]), strict=False)
        }
        if self._forward:
            scores = self._labeller.scores(rows, slots)
            offers["borderline"] = (placed[scores[placed] < _BORDERLINE], -scores)
            offers["outliers"] = (
                np.flatnonzero((slots == NO_CLUSTER) & (rows.lengths > 0)),
                scores,
            )
        for kind, (own, merit) in offers.items():
            best = self._found[kind]
            if len({tuple(row.items) for _, row in best}) == self._count:
                own = own[merit[own] > best[-1][0]]
            own = own[np.argsort(-merit[own], kind="stable")]
            # Rows that are alike have one merit, so this puts different rows before repeats.
            repeat = np.diff(merit[own], prepend=np.inf) == 0
            own = own[np.argsort(repeat, kind="stable")[: self._count]]
            held = best + [
                (
                    float(merit[j]),
                    Example(key_of(keys, j), int(clusters[j]), self._items(rows, j, number)),
                )
                for j, number in zip(own.tolist(), clusters[own].tolist(), strict=True)
            ]
            self._found[kind] = _different_first(held)[: self._count]

    def _merits(self, rows: Rows, slots: Labels) -> NDArray[np.float64]:
        """About a row's mean Dice similarity to its cluster's rows.

        The score that `predict` gives would favour a basket of just the commonest item.
        """
        if self._codebook.numeric:
            return self._labeller.scores(rows, slots) * self._share_in_range(rows, slots)
        features, places = self._labeller.features, numbered(self._labeller.places, slots)
        both = features.n[places] * rows.lengths + features.s[places]
        return np.asarray(2 * features.shared(rows, places) / np.maximum(both, 1))

    def _share_in_range(self, rows: Rows, slots: Labels) -> NDArray[np.float64]:
        """Of each row's numbers, since a score passes over gaps and stray codes."""
        assert rows.numbers is not None
        if (moments := self._moments) is None:
            return np.ones(len(rows))
        clusters = numbered(self._labeller.by_slot, slots)
        reach = _USUAL_SDS * np.sqrt(moments.squares / np.maximum(moments.count, 1))
        usual = np.abs(rows.numbers - moments.mean[clusters]) <= reach[clusters]
        return np.asarray((1 + usual.sum(axis=1)) / (1 + usual.shape[1]))

    def _items(self, rows: Rows, j: int, number: int) -> list[str]:
        codebook = self._codebook
        codes = rows.items[rows.offsets[j] : rows.offsets[j + 1]]
        if codebook.items.columns or codebook.numeric or number < 0:
            ranks = codebook.items.column_of[codes].astype(float)
        else:
            ranks = -self._clusters[number]._shares(codes)
        cells = [] if rows.numbers is None else rows.numbers[j].tolist()
        return codebook.items.names(codes[np.lexsort((codes, ranks))]) + [
            f"{name}={f'{value:.12g}' if kind == 'numbers' else moment(value, kind)}"
            for (name, kind), value in zip(self._kinds.items(), cells, strict=True)
            if value == value
        ]


def _candidates(clusters: Labels, wanted: list[int], count: int) -> Indices:
    """Evenly spaced rows of each wanted cluster."""
    most = max(_CANDIDATES // len(wanted), _CANDIDATES_A_CLUSTER, count)
    places = np.flatnonzero(np.isin(clusters, wanted, kind="table"))
    own = clusters[places] + 1
    sizes = np.bincount(own)
    order = np.argsort(own.astype(np.min_scalar_type(len(sizes))), kind="stable")
    taken = np.minimum(sizes, most)
    of = np.repeat(np.arange(len(sizes)), taken)
    rank = np.arange(len(of)) - (np.cumsum(taken) - taken)[of]
    picks = (np.cumsum(sizes) - sizes)[of] + rank * sizes[of] // taken[of]
    return np.sort(places[order[picks]])


def _different_first(found: list[tuple[float, Example]]) -> list[tuple[float, Example]]:
    seen: set[tuple[str, ...]] = set()
    first: list[tuple[float, Example]] = []
    repeats: list[tuple[float, Example]] = []
    for merit, row in sorted(found, key=lambda pair: -pair[0]):
        (repeats if tuple(row.items) in seen else first).append((merit, row))
        seen.add(tuple(row.items))
    return first + repeats


def key_of(keys: pa.RecordBatch, j: int) -> dict[str, Any]:
    key = {}
    for name, column in zip(keys.schema.names, keys.columns, strict=True):
        plain = pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)
        key[name] = (column[j] if plain else as_text(column.slice(j, 1))[0]).as_py()
    return key
