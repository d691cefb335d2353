"""Adds rows to a model that has no job, by the rule of an --append-only run."""

import numpy as np

from streamclust.encoding.choosing import roles_like
from streamclust.encoding.projection import Projection
from streamclust.encoding.screening import HEAD_ROWS
from streamclust.encoding.shapes import settle_lists
from streamclust.encoding.stream import RowStream
from streamclust.engine.screen import warn_of_numbers
from streamclust.errors import InputError
from streamclust.methods.base import UNPLACED, Labels
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.sources.source import Source
from streamclust.store.model_state import ModelState, numbered
from streamclust.store.moments import Moments


def extended(
    before: ModelState, moments: Moments | None, source: Source, resources: Resources
) -> tuple[ModelState, Moments | None, Labels]:
    """A new model that counts these rows too, and their labels. `before` stays as it is.

    The source is one batch, with a list or a row of cells for each transaction.
    """
    source = source._as_before(before.settings, before.roles.wide)
    with source._reading(resources) as cursor:
        roles = roles_like(before.roles, source, cursor)
        assert not roles.lines
        with RowStream(cursor, roles, resources.memory, Control()) as stream:
            stream.settle(before.roles, source.decimal, resources.scratch)
            if roles.split:
                head = stream.head(HEAD_ROWS, resources.scratch)
                settle_lists(roles, head, before.roles, before.codebook.items)
            parts = [part.rows for part in stream]
        if not parts:
            raise InputError(f"There are no rows in {cursor.name}: it is empty.")
    warn_of_numbers(roles, before.roles)
    read = stream.encoder.items()
    arrays = {name: array.copy() for name, array in before.to_arrays().items()}
    after = ModelState.from_arrays(arrays, resources, read)
    placed = []
    for rows in map(Projection(read, after.codebook).rows, parts):
        slots = np.full(len(rows), UNPLACED, np.int32)
        after.learner.assign(rows, slots)
        placed.append((rows.numbers, slots))
    after.learner.end_scan()
    after.learner.finish()

    assert before.numbers is not None
    pairs = zip(before.learner.identities().tolist(), before.numbers.tolist(), strict=True)
    known = {str(identity): number for identity, number in pairs if number >= 0}
    after.give_numbers(known, max(known.values(), default=-1) + 1)
    assert after.numbers is not None
    labels = []
    for numbers, slots in placed:
        labels.append(numbered(after.numbers, slots))
        if moments is not None and numbers is not None:
            moments += Moments.of(after.learner.measured(numbers), labels[-1])
    return after, moments, np.concatenate(labels)
