"""Settles what the items are, and has the method set up its clusters."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from streamclust.control import Pause
from streamclust.encoding import bins
from streamclust.encoding.items import UNKNOWN, Items
from streamclust.encoding.projection import Space, translator, with_ranges
from streamclust.encoding.shape import Shape
from streamclust.errors import InputError
from streamclust.methods.base import Previous
from streamclust.stages.dataset import SpoolDataset
from streamclust.stages.read import RowsError
from streamclust.stages.unlike import classes_of
from streamclust.stages.work import Work, log, shape_used
from streamclust.store.manifest import Place
from streamclust.store.snapshot import Snapshot, space_in
from streamclust.units import plural

Survey = Callable[[Space], SpoolDataset]


def start(work: Work, dataset: type[SpoolDataset] = SpoolDataset) -> None:
    run, shape = work.run, shape_used(work.run)
    work.control.report("start")
    try:
        work.model = (
            _extended(work, shape)
            if run.kind == "append"
            else _initialised(work, shape, partial(dataset, work))
        )
    except InputError as error:
        raise RowsError(*error.args) from error
    run.steps, run.step_names, run.place = None, [], Place(run.first_segment)
    work.save_model()
    of = (
        plural(len(shape.numeric), "numeric column")
        if shape.numeric
        else plural(run.items, "distinct item")
    )
    log.info("%s, on %s of %s.", run.summary, plural(run.spool.rows, "row"), of)
    work.enter("carry" if run.kind == "refresh" else "scan")


def _initialised(work: Work, shape: Shape, survey: Survey) -> Snapshot:
    before = work.load_model(work.previous) if work.run.kind == "refresh" else None
    space = _space(work, shape, survey, before.space if before else None)
    data = survey(space)
    try:
        if before is None:
            learner = work.method._start(data)
        else:
            learner = work.method._refresh(
                data, Previous(before.learner, translator(space, before.space))
            )
    except Pause:
        data.save()
        work.commit()
        raise
    return Snapshot(work.run.settings, shape, space, learner)


def _space(work: Work, shape: Shape, survey: Survey, before: Space | None) -> Space:
    read = work.items_of(work.run.spool, work.run)
    items = read.select(np.ones(len(read), bool), shape.item_columns)
    if before is not None and [*map(str.casefold, shape.numeric)] != [
        *map(str.casefold, before.numeric)
    ]:
        raise InputError(
            "The numeric columns are not those that the job was fitted on. Earlier results are "
            "safe; start over with --restart."
        )
    # Ranges stay as they were first cut, so that a cluster keeps its meaning.
    edges = (
        dict(zip(shape.binned, before.bins.values(), strict=True))
        if before
        else _cut(survey, shape, items)
    )
    if support := work.source.min_support:
        items = _frequent(survey, items, support)
    if not (len(items) or shape.number_columns):
        raise InputError("No row has an item: every value is NULL, empty or declared --missing.")
    return Space(
        with_ranges(items, edges),
        edges,
        tuple(shape.numeric),
        classes_of(work, shape),
        bool(support),
    )


def _cut(survey: Survey, shape: Shape, items: Items) -> dict[str, list[float]]:
    if not shape.binned:
        return {}
    numbers = survey(Space(items, numeric=tuple(shape.binned))).sample(bins.SAMPLE_ROWS).numbers
    assert numbers is not None
    return {
        name: bins.edges_of(column) for name, column in zip(shape.binned, numbers.T, strict=True)
    }


def _frequent(survey: Survey, items: Items, support: float) -> Items:
    data = survey(Space(items))
    keep = data.counts() / data.rows >= support
    if len(items) and not keep.any():
        raise InputError(
            f"--min-support {support:g} leaves no item: the most common one is in "
            f"{data.counts().max() / data.rows:.2g} of the rows. Lower it."
        )
    log.info("--min-support drops %s of %s.", f"{np.sum(~keep):,}", plural(len(keep), "item"))
    return items.select(keep, items.columns)


def _extended(work: Work, shape: Shape) -> Snapshot:
    """The last model, with room for the items that the appended rows brought."""
    assert work.previous.model is not None
    arrays = work.files.read_arrays(work.previous.model)
    space = space_in(arrays)
    if not space.pruned:
        read = work.items_of(work.run.spool, work.run)
        unseen = read.select(read.codes_in(space.items) == UNKNOWN, space.items.columns)
        space = replace(space, items=space.items.followed_by(unseen))
    return replace(Snapshot.from_arrays(arrays, work.resources, space), numbers=None)
