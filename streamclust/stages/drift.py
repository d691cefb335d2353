"""Measures whether new rows fit the last clusters much worse than the old rows did."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.rows import Rows
from streamclust.encoding.projection import Projection, raw_rows
from streamclust.errors import JobDamagedError
from streamclust.methods.base import UNPLACED, Labels
from streamclust.model import Model
from streamclust.stages.work import Work, log
from streamclust.store.manifest import Run, Segment
from streamclust.store.spool import read_batch, read_labels

_SEGMENTS = 3
_ROWS_A_SEGMENT = 3_000
_LEAST_ROWS = 20
#: New rows are said to fit much worse below this share of the old rows' mean score.
_MUCH_WORSE = 0.75


def measure_drift(work: Work) -> None:
    run, before = work.run, work.previous
    if not run.changes["added"] + run.changes["updated"]:
        return
    model = Model(work.load_model(before))
    segments = run.spool.segments[run.first_segment :]
    with_new = [each for each in segments if (read_labels(work.files, each) == UNPLACED).any()]
    try:
        old = [
            model._scores(*part, counted=True)
            for part in _sample(work, before, before.spool.segments, model)
        ]
    except JobDamagedError:
        return
    new = [model._label(rows)[1] for rows, _ in _sample(work, run, with_new, model)]
    if not (sum(map(len, old)) and sum(map(len, new))):
        return
    run.fit = {"old": _mean(old), "new": _mean(new)}
    if sum(map(len, new)) >= _LEAST_ROWS and run.fit["new"] < _MUCH_WORSE * run.fit["old"]:
        run.warnings.append(
            f"New rows fit the clusters much worse than old ones: a mean score of "
            f"{run.fit['new']:.2g} against {run.fit['old']:.2g}. Unless this run gives them "
            "clusters of their own, consider a fresh fit with --restart."
        )
        log.warning(run.warnings[-1])


def _mean(scores: list[NDArray[np.float64]]) -> float:
    return round(float(np.concatenate(scores).mean()), 6)


def _sample(
    work: Work, run: Run, segments: Sequence[Segment], model: Model
) -> list[tuple[Rows, Labels]]:
    """Evenly spaced rows with items: the unplaced ones of the run in hand, or the last run's."""
    projection = Projection(work.items_of(run.spool, run), model._snapshot.space)
    parts = []
    for index in _spread(len(segments), _SEGMENTS):
        table, labels = (
            read_batch(work.files, segments[index].items),
            read_labels(work.files, segments[index]),
        )
        wanted = np.flatnonzero((labels == UNPLACED) == (run is work.run))
        wanted = wanted[_spread(len(wanted), _ROWS_A_SEGMENT)]
        rows = projection.rows(table.take(wanted))
        filled = np.flatnonzero((raw_rows(table).lengths[wanted] > 0) | (rows.numbers is not None))
        parts.append((rows.take(filled), labels[wanted[filled]]))
    return parts


def _spread(size: int, most: int) -> NDArray[np.intp]:
    return np.linspace(0, size - 1, min(size, most)).astype(np.intp)
