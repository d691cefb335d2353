"""SUBCAD's settings, and how a first fit and a refresh begin."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.errors import InputError
from streamclust.methods.base import Dataset, Layout, Learner, Method, Previous, State
from streamclust.methods.subcad.columns import Columns
from streamclust.methods.subcad.learner import SAMPLE_ARRAYS, SubcadLearner
from streamclust.methods.subcad.starts import Starts, sample_size

_MOST_CHOSEN = 100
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
        clusters: How many clusters to make, or "auto" to choose on the sample.
        max_clusters: The most that `clusters` may be.
        starts: How many sets of seeds to try on the sample. With 1, the table's rows go straight
            to their nearest seeds, as published.
        seed: Decides the sample and the seeds.
    """

    name: ClassVar[str] = "subcad"

    clusters: int | Literal["auto"] = "auto"
    max_clusters: int = 1000
    starts: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        self._whole_number("max_clusters", least=1)
        self._whole_number("starts", least=1)
        if self.clusters != "auto":
            self._whole_number("clusters", least=1)
            if self.clusters > self.max_clusters:
                raise InputError(
                    f"--clusters {self.clusters} is above --max-clusters {self.max_clusters}. "
                    "Lower the first or raise the second."
                )

    def _check_shape(self, *, wide: bool) -> None:
        if not wide:
            raise InputError(
                "SUBCAD finds subspaces of a table's columns, and baskets have no columns. "
                "Use --method clope, entropy or forward."
            )

    def _start(self, data: Dataset, first_identity: int = 0) -> Learner:
        values: dict[str, Any] = {"clusters": self.clusters, "first_identity": first_identity}
        if self.clusters == "auto":
            from streamclust.methods.entropy import choose_clusters

            most = min(self.max_clusters, _MOST_CHOSEN)
            values["clusters"], values["k_scores"] = choose_clusters(
                data, seed=self.seed, most=most
            )
        sample = data.sample(sample_size(values["clusters"]))
        if not len(sample):
            raise InputError("No row has a value to cluster by. Check --columns and --missing.")
        # A column of one value would be in every subspace, and crowd out those that matter.
        columns = Columns(data.layout, Columns(data.layout).alike(sample, 1.0))
        values |= {"sample_rows": len(sample), "constant_columns": columns.aside}
        slots, arrays = self._first_scan(data, sample, columns, values["clusters"])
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
            if len(np.unique(columns.mover(features).predict(sample))) == features.slots:
                arrays = (features.n, *features.entries())
                return features.slots, dict(zip(SAMPLE_ARRAYS, arrays, strict=True))
        seeds = data.step("subcad-seeds", lambda: starts.seeds(winner))
        return len(seeds), {"seeds": seeds}

    def _restore(self, layout: Layout, features: Features, state: State) -> Learner:
        return SubcadLearner(layout, features, state)

    def _refresh(self, data: Dataset, previous: Previous) -> Learner:
        values, layout = previous.learner.state().values, data.layout
        sample = data.sample(sample_size(values["clusters"]))
        known = previous.learner.predict(previous.translate(sample)) >= 0
        if not known.any():
            return self._start(data, int(previous.learner.identities().max()) + 1)
        alike = Columns(layout).alike(sample, _STILL_CONSTANT)
        aside = [name for name in values["constant_columns"] if name in alike]
        # The floors add up to far fewer rows than will be adopted, so some cluster stays open.
        sizes = previous.learner.features.n
        floors = sizes * _REMNANT * min(1, known.mean() * data.rows / sizes.sum())
        values = values | {"constant_columns": aside, "floors": floors.astype(int).tolist()}
        features = Features(layout.items, len(sizes), layout.memory)
        return SubcadLearner(layout, features, State(values))
