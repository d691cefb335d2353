"""Measures whether new rows fit the last clusters much worse than the old rows did."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.projection import Projection, raw_rows
from streamclust.engine.context import Context
from streamclust.engine.labeller import Labeller
from streamclust.errors import JobDamagedError
from streamclust.methods.base import UNPLACED, Labels
from streamclust.store.manifest import Result, Run, Segment

_SEGMENTS = 3
_ROWS_A_SEGMENT = 3_000
_LEAST_ROWS = 20
#: New rows are said to fit much worse below this share of the old rows' mean score.
_MUCH_WORSE = 0.75


def measure_drift(context: Context) -> None:
    run, before = context.run, context.previous
    if not run.changes["added"] + run.changes["updated"]:
        return
    model = Labeller(context.load_model(before))
    with_new = [
        each for each in run.new_segments if (context.rows().labels(each) == UNPLACED).any()
    ]
    try:
        old = [
            model.scores(*part, counted=True)
            for part in _sample(context, before, before.read.spool.segments, model)
        ]
    except JobDamagedError:
        return
    new = [model.label(rows)[1] for rows, _ in _sample(context, run, with_new, model)]
    if not (sum(map(len, old)) and sum(map(len, new))):
        return
    run.fit = {"old": _mean(old), "new": _mean(new)}
    if sum(map(len, new)) >= _LEAST_ROWS and run.fit["new"] < _MUCH_WORSE * run.fit["old"]:
        context.warn(
            f"New rows fit the clusters much worse than old ones: a mean score of "
            f"{run.fit['new']:.2g} against {run.fit['old']:.2g}. Unless this run gives them "
            "clusters of their own, consider a fresh fit with --restart."
        )


def _mean(scores: list[NDArray[np.float64]]) -> float:
    return round(float(np.concatenate(scores).mean()), 6)


def _sample(
    context: Context, run: Run | Result, segments: Sequence[Segment], model: Labeller
) -> list[tuple[Rows, Labels]]:
    """Evenly spaced rows with items: the unplaced ones of the unfinished run, or the last run's."""
    spool = context.rows(run)
    projection = Projection(spool.items(), model.model.codebook)
    parts = []
    for index in _spread(len(segments), _SEGMENTS):
        table, labels = (
            spool.files.read_batch(segments[index].items),
            spool.labels(segments[index]),
        )
        wanted = np.flatnonzero((labels == UNPLACED) == (run is context.run))
        wanted = wanted[_spread(len(wanted), _ROWS_A_SEGMENT)]
        rows = projection.rows(table.take(wanted))
        filled = np.flatnonzero((raw_rows(table).lengths[wanted] > 0) | (rows.numbers is not None))
        parts.append((rows.take(filled), labels[wanted[filled]]))
    return parts


def _spread(size: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, size - 1, min(size, most)).astype(np.intp)
