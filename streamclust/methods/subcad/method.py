"""SUBCAD's settings, and how a first fit and a refresh begin."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.errors import InputError
from streamclust.methods.base import Dataset, Labels, Learner, Method, Previous, RowLayout, State
from streamclust.methods.shared import steps
from streamclust.methods.shared.choice import choose_clusters
from streamclust.methods.subcad.columns import Columns
from streamclust.methods.subcad.learner import SAMPLE_ARRAYS, SubcadLearner
from streamclust.methods.subcad.starts import Starts, pass_work, sample_size

# A column that was set aside stays so at a refresh while this share of the rows agree in it,
# so that one odd row cannot reshape every subspace.
_STILL_CONSTANT = 0.99
# A cluster that a refresh leaves with less than this share of its rows is dissolved. Its few
# strays would agree on some column by chance, and then draw rows away from sound clusters.
_REMNANT = 0.02


@dataclass(frozen=True, kw_only=True)
class Subcad(Method):
    """Subspace clustering for wide tables: each cluster agrees on its own set of columns.

    Args:
        clusters: How many clusters to make, or "auto" to choose on a sample.
        max_clusters: The most that `clusters` may be.
        starts: How many sets of seed rows to try on the sample. With 1, the table's rows go
            straight to their nearest seeds, as published.
        seed: Decides the sample and the seed rows.

    Example:
        >>> import numpy as np, pyarrow as pa
        >>> cells = np.random.default_rng(0).integers(5, size=(6, 200))
        >>> cells[0:3, :100], cells[3:6, 100:] = 0, 1  # each half agrees on three columns
        >>> table = pa.table(dict(zip("abcdef", cells)))
        >>> model = sc.cluster(table, sc.Subcad(clusters=2)).model
        >>> sorted(cluster.subspace for cluster in model.clusters)
        [('a', 'b', 'c'), ('d', 'e', 'f')]
    """

    name: ClassVar[str] = "subcad"

    clusters: int | Literal["auto"] = "auto"
    max_clusters: int = 1000
    starts: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole_number("starts", least=1)
        self._check_clusters()

    def _check_shape(self, *, wide: bool) -> None:
        if not wide:
            raise InputError(
                "SUBCAD finds subspaces of a table's columns, and baskets have no columns. "
                "Nor can a cell hold several values, as with --split. "
                "Use --method clope, entropy or forward."
            )

    def _start(self, data: Dataset) -> Learner:
        values: dict[str, Any] = {"clusters": self.clusters}
        if self.clusters == "auto":
            values["clusters"], values["k_scores"] = choose_clusters(
                data, seed=self.seed, most=self.max_clusters
            )
        return self._seeded(data, values, values["clusters"])

    def _seeded(self, data: Dataset, values: dict[str, Any], k: int) -> SubcadLearner:
        sample = data.sample(sample_size(k))
        if not len(sample):
            raise InputError("No row has a value to cluster by. Check --columns and --missing.")
        # A column of one value would be in every subspace, and crowd out those that matter.
        columns = Columns(data.layout, Columns(data.layout).alike(sample, 1.0))
        slots, arrays = self._first_scan(data, sample, columns, k)
        values = values | {"sample_rows": len(sample), "constant_columns": columns.aside}
        values |= {"identities": list(range(slots)), "next_identity": slots, "floors": 1}
        features = Features(data.layout.items, slots, data.layout.memory)
        return SubcadLearner(data.layout, features, State(values, arrays))

    def _first_scan(
        self, data: Dataset, sample: Rows, columns: Columns, k: int
    ) -> tuple[int, dict[str, NDArray[Any]]]:
        """The number of clusters, and what the first scan places rows by."""
        starts, winner = Starts(data, sample, columns, k, self.seed), 0
        if self.starts > 1:
            winner, labels = starts.best(self.starts)
            features = Features(data.layout.items, int(labels.max()) + 1, data.layout.memory)
            features.add(sample, labels)
            # A tiny cluster may attract no row, not even its own. A seed always attracts itself.
            drawn = _labelled(data, "drawn", sample, k, columns.mover(features).predict)
            if len(np.unique(drawn)) == features.slots:
                arrays = (features.n, *features.entries())
                return features.slots, dict(zip(SAMPLE_ARRAYS, arrays, strict=True))
        seeds = steps.run_one(data, "subcad seeds", starts.seeds(winner))
        return len(seeds), {"seeds": seeds}

    def _restore(self, layout: RowLayout, features: Features, state: State) -> Learner:
        return SubcadLearner(layout, features, state)

    def _refresh(self, data: Dataset, previous: Previous) -> Learner:
        values, layout = previous.learner.state().values, data.layout
        sample = data.sample(sample_size(values["clusters"]))
        rows = previous.translate(sample)
        old = _labelled(data, "old", rows, values["clusters"], previous.learner.predict)
        known = old >= 0
        occupied = np.count_nonzero(previous.learner.features.n)
        if not known.any():
            return self._reseeded(data, values, values["clusters"], sample, previous, old)
        # No move opens a cluster, so a group that comes back needs seeds chosen anew.
        if occupied < values["clusters"]:
            k, _ = choose_clusters(data, seed=self.seed, most=values["clusters"])
            if k > occupied:
                return self._reseeded(data, values, k, sample, previous, old)
        alike = Columns(layout).alike(sample, _STILL_CONSTANT)
        aside = [name for name in values["constant_columns"] if name in alike]
        # The floors add up to far fewer rows than will be adopted, so some cluster stays open.
        sizes = previous.learner.features.n
        floors = sizes * _REMNANT * min(1, known.mean() * data.rows / sizes.sum())
        values = values | {"constant_columns": aside, "floors": floors.astype(int).tolist()}
        features = Features(layout.items, len(sizes), layout.memory)
        return SubcadLearner(layout, features, State(values))

    def _reseeded(
        self,
        data: Dataset,
        values: dict[str, Any],
        k: int,
        sample: Rows,
        previous: Previous,
        old: Labels,
    ) -> Learner:
        """Fresh clusters, each with the identity of the old one that it is most like."""
        learner = self._seeded(data, values, k)
        new, slots = _labelled(data, "new", sample, k, learner.first_places), learner.features.slots
        rows, before = previous.translate(sample), previous.learner.features
        known = old >= 0
        # How much of an old cluster's rows a new cluster's mean row shares.
        shares = (
            before.shared(rows, old)[known] / before.n[old[known]] / np.bincount(new)[new[known]]
        )
        shared = np.zeros((slots, before.slots))
        np.add.at(shared, (new[known], old[known]), shares)
        identities = list(range(values["next_identity"], values["next_identity"] + slots))
        while shared.any():
            slot, like = np.unravel_index(shared.argmax(), shared.shape)
            identities[slot] = values["identities"][like]
            shared[slot, :] = shared[:, like] = 0
        state = learner.state()
        named = {"identities": identities, "next_identity": values["next_identity"] + slots}
        return SubcadLearner(
            data.layout, learner.features, State(state.values | named, state.arrays)
        )


def _labelled(
    data: Dataset, name: str, rows: Rows, k: int, place: Callable[[Rows], Labels]
) -> Labels:
    work = pass_work(len(rows), len(data.layout.columns), k)
    return steps.run_one(data, f"subcad {name} labels", steps.by_rows(rows, work, place))
