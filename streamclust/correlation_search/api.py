"""`correlations`: the options, and the decision to start, resume or refresh."""

import json
import logging
import os
from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.control import Control, Pause
from streamclust.correlation_search.findings import Correlations
from streamclust.correlation_search.run import Run
from streamclust.correlation_search.state import State, require_kind, stored
from streamclust.errors import InputError, PausedError
from streamclust.methods.care.settings import Settings
from streamclust.options import Options
from streamclust.settings import refuse_differences, source_settings
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder, Writer
from streamclust.store.records import load
from streamclust.units import whole_number

log = logging.getLogger("streamclust")


def correlations(
    source: Any,
    *,
    rank: int = 1,
    epsilon: float = 0.006,
    delta: float = 0.5,
    max_size: int = 4,
    deletion: str = "distance",
    seed: int = 0,
    max_sets: int | None = None,
    job: str | os.PathLike[str] | None = None,
    restart: bool = False,
    threads: int | None = None,
    memory: str | int = "1GB",
    time_limit: str | float | None = None,
    checkpoint_every: str | float = "30s",
) -> Correlations:
    """Find the small sets of numeric columns that are linearly related, strongest first.

    `source` is a `Source`, or anything that one takes. A set of up to `max_size` columns is
    related if, on at least `delta` of the rows, its `rank` least eigenvalues are at most `epsilon`
    of the total. `deletion` is the rule that chooses those rows, "distance" or "successive".

    Nothing is written unless `job` names a folder. Then Ctrl-C checkpoints before it raises,
    `time_limit` checkpoints and raises `PausedError`, and the same call resumes.
    """
    settings = Settings(rank, epsilon, delta, max_size, deletion, seed)
    options = Options.parse(
        threads=threads, memory=memory, time_limit=time_limit, checkpoint_every=checkpoint_every
    )
    control = Control(time_limit=options.time_limit, checkpoint_every=options.checkpoint_every)
    source = _as_table(source if isinstance(source, Source) else Source(source))
    with control.on_ctrl_c():
        result = find(source, settings, options, control, job, restart=restart, max_sets=max_sets)
    if result is None:
        again = "the call again without `restart`" if restart else "the same call again"
        raise PausedError(f"Paused at a checkpoint. Make {again} to go on.")
    return result


def _as_table(source: Source) -> Source:
    """A matrix of numbers is a table here, although clustering reads its rows as baskets."""
    data = source.data
    if isinstance(data, np.ndarray) and data.ndim == 2 and data.dtype.kind in "iuf":
        return replace(source, data=pa.table({f"c{i}": column for i, column in enumerate(data.T)}))
    return source


def find(
    source: Source,
    settings: Settings,
    options: Options,
    control: Control,
    job: str | os.PathLike[str] | None = None,
    *,
    restart: bool = False,
    max_sets: int | None = None,
) -> Correlations | None:
    """The findings, or None if `control` paused the run."""
    folder = None if job is None else JobFolder(job)
    if folder is None and options.time_limit is not None:
        raise InputError("--time-limit pauses a run, so it needs --job to keep the work in.")
    if folder:
        source._refuse_job_within(folder.path)
    limit = None if max_sets is None else whole_number(max_sets, "max_sets", 1)
    resources = options.resources(folder.scratch if folder else None)
    with suppress(Pause), source._reading(resources, control) as cursor:
        run = Run(source, cursor, settings, resources, control, limit)
        if folder is None:
            return run.finish(State(settings=_settings_of(run)), None)
        with (
            folder.writer(discard_damaged=restart) as writer,
            control.telling(writer.report, writer.REPORT_EVERY),
        ):
            state = _opening_state(run, writer, restart)
            if state.stage != "done":
                return run.finish(state, writer)
            log.info("The job is finished, and its source has not changed.")
            result = stored(asdict(state), folder.data)
            for warning in () if result is None else result.warnings:
                log.warning("%s", warning)
            return result
    return None


def _settings_of(run: Run) -> dict[str, Any]:
    return source_settings(run.source) | asdict(run.settings)


def _opening_state(run: Run, writer: Writer, restart: bool) -> State:
    settings, source, cursor = _settings_of(run), run.source, run.cursor
    state = State(settings=settings, fingerprint=json.loads(json.dumps(cursor.fingerprint())))
    before = State()
    if writer.content is not None:
        require_kind(writer.content, writer.folder)
        before = before if restart else load(State, writer.content)
    # A run that was refused before its first checkpoint binds nobody to its settings.
    if before.survey or before.result:
        refuse_differences(before.settings, settings, writer.folder.path)
    is_same = before.fingerprint == state.fingerprint
    if before.stage == "done":
        # Only the fingerprint of files or of a table in memory vouches for every row.
        is_blind = source._is_database or isinstance(source.data, Cursor)
        if is_same and not is_blind and state.fingerprint is not None:
            return before
    elif before.survey:
        if is_same and [column.name for column in before.columns] == run.chosen.names:
            log.info("Resuming the job at its %s stage.", before.stage)
            return before
        log.warning("Starting again, because %s has changed since the last run.", cursor.name)
    state = replace(state, result=before.result, found=before.found)
    writer.commit(asdict(state))
    return state
