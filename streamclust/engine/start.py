"""Settles what the items are, and has the method set up its clusters."""

from collections.abc import Callable
from functools import partial

import numpy as np

from streamclust.encoding import bins
from streamclust.encoding.items import Items
from streamclust.encoding.projection import Codebook, translator, with_ranges
from streamclust.encoding.roles import Roles
from streamclust.engine.context import Context, roles_used
from streamclust.engine.dataset import SpoolDataset
from streamclust.engine.loop import log
from streamclust.engine.unlike import classes_of
from streamclust.errors import InputError
from streamclust.methods.base import Dataset, Learner, Previous
from streamclust.runtime.units import plural
from streamclust.store.manifest import Bookmark, ScanPoint
from streamclust.store.model_state import ModelState

Survey = Callable[[Codebook], SpoolDataset]


def initialised(
    context: Context, survey: Survey, before: ModelState | None, *, same_groups: bool = False
) -> ModelState:
    """For a first fit, or with the last run's model for a refresh."""
    method, roles = context.method, roles_used(context.run)
    codebook = _codebook(context, roles, survey, before.codebook if before else None)
    start: Callable[[Dataset], Learner] = method._start
    if before is not None:
        previous = Previous(before.learner, translator(codebook, before.codebook), same_groups)
        start = partial(method._refresh, previous=previous)
    return ModelState(context.run.settings, roles, codebook, survey(codebook).initialise(start))


def adopt_model(context: Context, model: ModelState) -> None:
    """Make it the run's, ready for the first pass."""
    run, numeric = context.run, model.codebook.numeric
    context.model = model
    run.at = Bookmark(point=ScanPoint(run.first_segment))
    context.save_model()
    parts = (len(numeric), "numeric column"), (run.clusters.items, "distinct item")
    of = " and ".join(plural(count, what) for count, what in parts if count)
    log.info("%s, on %s of %s.", run.clusters.summary, plural(run.read.spool.rows, "row"), of)


def _codebook(context: Context, roles: Roles, survey: Survey, before: Codebook | None) -> Codebook:
    read = context.rows().items()
    items = read.select(np.ones(len(read), bool), roles.used_places)
    if before is not None and [*map(str.casefold, roles.numeric)] != [
        *map(str.casefold, before.numeric)
    ]:
        raise InputError(
            "The numeric columns are not those that the job was fitted on. Earlier results are "
            "safe; cluster afresh with --refit."
        )
    # Ranges stay as they were first cut, so that a cluster keeps its meaning.
    edges = (
        dict(zip(roles.binned, before.bins.values(), strict=True))
        if before
        else _cut(survey, roles, items)
    )
    if support := context.source.min_support:
        items = _frequent(survey, items, support, needed=not roles.numeric)
    if not (len(items) or roles.number_columns):
        raise InputError("No row has an item: every value is NULL, empty or declared --missing.")
    return Codebook(
        with_ranges(items, edges, {column.name: column.kind for column in roles.notations()}),
        edges,
        tuple(roles.numeric),
        classes_of(context, roles),
        bool(support),
        roles.list_places,
    )


def _cut(survey: Survey, roles: Roles, items: Items) -> dict[str, list[float]]:
    if not roles.binned:
        return {}
    as_read = Codebook(items, numeric=tuple(roles.number_columns))
    numbers = survey(as_read).sample(bins.SAMPLE_ROWS).numbers
    assert numbers is not None
    return {
        name: bins.edges_of(column) for name, column in zip(roles.binned, numbers.T, strict=False)
    }


def _frequent(survey: Survey, items: Items, support: float, *, needed: bool) -> Items:
    data = survey(Codebook(items))
    keep = data.counts() / data.rows >= support
    if needed and len(items) and not keep.any():
        raise InputError(
            f"--min-support {support:g} leaves no item: the most common one is in "
            f"{data.counts().max() / data.rows:.2g} of the rows. Lower it."
        )
    log.info("--min-support drops %s of %s.", f"{np.sum(~keep):,}", plural(len(keep), "item"))
    return items.select(keep, items.columns)
