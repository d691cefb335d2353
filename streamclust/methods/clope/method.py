"""CLOPE's settings, and how a first fit and a refresh begin."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import ClassVar, Literal

from streamclust._ext.features import Features
from streamclust.errors import InputError
from streamclust.methods.base import Dataset, Learner, Method, Previous, RowLayout, State
from streamclust.methods.clope.learner import ClopeLearner, Plan
from streamclust.methods.clope.repulsion import choose_repulsion
from streamclust.methods.shared.choice import choose_clusters


@dataclass(frozen=True)
class Clope(Method):
    """CLOPE as published: it finds every tight group in clean data, and needs no number of them.

    Args:
        repulsion: How alike a cluster's rows must be. A higher value gives more and purer
            clusters; 1 to 4 is usual. None chooses one on a sample.
        clusters: Merge the converged clusters down to this many. "auto" chooses the number on a
            sample, and None merges nothing.
        max_clusters: No row opens a new cluster while there are this many.
        seed: Decides the sample, if one is needed.

    Example:
        >>> baskets = [["tea", "milk"], ["tea", "milk", "sugar"], ["saw", "nails"]]
        >>> sc.cluster(baskets, sc.Clope(repulsion=1.5)).labels.tolist()
        [0, 0, 1]
    """

    name: ClassVar[str] = "clope"

    repulsion: float | None = None
    _: KW_ONLY
    clusters: int | Literal["auto"] | None = None
    max_clusters: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        r: object = self.repulsion
        if r is not None:
            if isinstance(r, bool) or not isinstance(r, Real) or not 0 < float(r) < math.inf:
                raise InputError(
                    f"--repulsion must be a positive finite number, such as 2.6, not {r!r}."
                )
            object.__setattr__(self, "repulsion", float(r))
        self._whole_number("max_clusters", least=1)
        if self.clusters is not None:
            self._check_clusters()

    @property
    def _is_seeded(self) -> bool:
        return self.repulsion is None or self.clusters == "auto"

    def _start(self, data: Dataset) -> Learner:
        plan = Plan(self.repulsion or 0.0, self.max_clusters)
        if self.clusters == "auto":
            k, scores = choose_clusters(data, seed=self.seed, most=self.max_clusters)
            plan = replace(plan, clusters=k, chosen={"clusters": k, "k_scores": scores})
        else:
            plan = replace(plan, clusters=self.clusters)
        if self.repulsion is None:
            r, scores = choose_repulsion(data, plan)
            plan = replace(plan, repulsion=r, chosen=plan.chosen | {"repulsion_scores": scores})
        return ClopeLearner(plan, Features(data.layout.items, 0, data.layout.memory))

    def _restore(self, layout: RowLayout, features: Features, state: State) -> Learner:
        return ClopeLearner(Plan(**state.values["plan"]), features, state)

    def _refresh(self, data: Dataset, previous: Previous) -> Learner:
        empty = Features(data.layout.items, previous.learner.features.slots, data.layout.memory)
        state = previous.learner.state()
        return self._restore(
            data.layout, empty, State(state.values | {"capped": False}, state.arrays)
        )
