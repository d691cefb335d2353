"""Adds rows to a model that has no job, by the rule of an --append-only run."""

from dataclasses import replace

import numpy as np

from streamclust.encoding.encoder import Encoder
from streamclust.encoding.items import UNKNOWN
from streamclust.encoding.projection import Projection
from streamclust.encoding.shape import shape_like
from streamclust.errors import InputError
from streamclust.methods.base import UNPLACED, Labels
from streamclust.model import Model
from streamclust.resources import Resources
from streamclust.sources.source import Source
from streamclust.store.snapshot import Snapshot, numbered


def extended(model: Model, source: Source, resources: Resources) -> tuple[Model, Labels]:
    """A new model that counts these rows too, and their labels. `model` stays as it is.

    The source is one batch, with a list or a row of cells for each transaction.
    """
    before = model._snapshot
    space = before.space
    with source._reading(resources) as cursor:
        shape = shape_like(before.shape, source, cursor)
        assert not shape.lines
        encoder = Encoder(shape, resources.memory)
        parts = [
            part.rows
            for batch in cursor.read(shape.needed())
            for part in encoder.encode(batch.data, cursor.schema, 0)
        ]
        if not parts:
            raise InputError(f"There are no rows in {cursor.name}: it is empty.")
    read = encoder.items()
    if not space.pruned:
        unseen = read.select(read.codes_in(space.items) == UNKNOWN, space.items.columns)
        space = replace(space, items=space.items.followed_by(unseen))

    arrays = {name: array.copy() for name, array in before.to_arrays().items()}
    after = Snapshot.from_arrays(arrays, resources, space)
    projection, placed = Projection(read, space), []
    for rows in map(projection.rows, parts):
        slots = np.full(len(rows), UNPLACED, np.int32)
        after.learner.assign(rows, slots)
        placed.append((rows.numbers, slots))
    after.learner.end_scan()
    after.learner.finish()

    pairs = zip(before.learner.identities().tolist(), model._by_slot.tolist(), strict=True)
    known = {str(identity): number for identity, number in pairs if number >= 0}
    after.give_numbers(known, max(known.values(), default=-1) + 1)
    assert after.numbers is not None
    moments, labels = model._moments, []
    for numbers, slots in placed:
        labels.append(numbered(after.numbers, slots))
        if moments is not None and numbers is not None:
            moments = moments.plus(numbers, labels[-1])
    return Model(after, moments), np.concatenate(labels)
