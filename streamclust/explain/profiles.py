"""Works out what each cluster of a model holds."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from streamclust.engine.labeller import Labeller
from streamclust.explain.clusters import Cluster, ColumnMean
from streamclust.explain.naming import named
from streamclust.methods.shared.subspace import subspaces
from streamclust.runtime.resources import UNBOUNDED
from streamclust.store.model_state import ModelState, layout_of
from streamclust.store.moments import Moments
from streamclust.store.result import ResultReader


class Profiles:
    """A model's clusters, each worked out when first wanted."""

    def __init__(
        self, model: ModelState, moments: Moments | Callable[[], Moments | None] | None = None
    ) -> None:
        """`moments` are those of the numeric columns, or the way to them: a pass."""
        self.model, self.labeller, self._moments = model, Labeller(model), moments

    @cached_property
    def moments(self) -> Moments | None:
        return self._moments() if callable(self._moments) else self._moments

    @cached_property
    def clusters(self) -> tuple[Cluster, ...]:
        return tuple(_clusters(self.labeller, self.moments))

    @cached_property
    def names(self) -> dict[int, str]:
        """By number. If the user has named them all, there is nothing to work out."""
        if self.model.names.keys() >= set(self.labeller.numbers.tolist()):
            return self.model.names
        return {cluster.cluster: cluster.name for cluster in self.clusters}


def names_in(reader: ResultReader) -> dict[int, str]:
    return Profiles(reader.model, reader.moments).names


def _clusters(labeller: Labeller, moments: Moments | None) -> list[Cluster]:
    features, numbers, codebook = (
        labeller.features,
        labeller.numbers.tolist(),
        labeller.model.codebook,
    )
    items, layout = codebook.items, layout_of(codebook, UNBOUNDED)
    n, s, w = features.n.tolist(), features.s.tolist(), features.w.tolist()
    _, codes, counts = features.entries()
    rows = sum(n)
    overall = np.bincount(codes, counts, features.items) / max(1, rows)
    spaces = subspaces(features, layout) if layout.columns else None
    means = _column_means(moments, numbers, labeller.model.roles.kinds) if moments else None
    clusters, end = [], 0
    for slot, number in enumerate(numbers):
        own, end = slice(end, end + w[slot]), end + w[slot]
        subspace = (
            None if spaces is None else tuple(layout.columns[j] for j in sorted(spaces[slot]))
        )
        clusters.append(
            Cluster(
                cluster=number,
                name="",
                n=n[slot],
                s=s[slot],
                w=w[slot],
                share=n[slot] / rows,
                subspace=subspace,
                columns=means[slot] if means else (),
                _items=items,
                _codes=codes[own],
                _counts=counts[own],
                _overall=overall,
            )
        )
    if spaces is not None and labeller.model.settings["method"] != "subcad":
        # SUBCAD's subspaces are its result. For any other method they only describe.
        clusters = [replace(c, subspace=tuple(c._agreed)) for c in clusters]
    return named(clusters, labeller.model.names)


def _column_means(
    moments: Moments, numbers: list[int], kinds: dict[str, str]
) -> list[tuple[ColumnMean, ...]]:
    overall, spread = moments.overall()
    overall = np.where(moments.count.any(axis=0), overall, np.nan)
    # What varies by less than the rounding of its mean does not vary.
    spread = np.where(spread > 1e-14 * np.abs(overall), spread, np.inf)
    names, found = list(kinds), []
    for number in numbers:
        count = np.where(moments.count[number] > 0, moments.count[number], np.nan)
        mean = np.where(count > 0, moments.mean[number], np.nan)
        sd, deviation = np.sqrt(moments.squares[number] / count), (mean - overall) / spread
        table = np.column_stack([mean, sd, overall, deviation]).tolist()
        order = np.argsort(-np.abs(deviation), kind="stable")
        means = (replace(ColumnMean(names[j], *table[j]), kind=kinds[names[j]]) for j in order)
        found.append(tuple(replace(each, text=each._shown(each.mean)) for each in means))
    return found
