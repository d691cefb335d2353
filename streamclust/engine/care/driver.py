"""Takes a search for correlations from where it stands to its findings, or to a pause."""

import json
import os
from contextlib import suppress
from dataclasses import asdict

from streamclust.engine.care.eligible import choose
from streamclust.engine.care.findings import Findings
from streamclust.engine.care.stages import Stages
from streamclust.engine.care.state import KIND, State, stored
from streamclust.engine.loop import Loop, attempt, log, preflight, vouches_for
from streamclust.engine.options import RunOptions
from streamclust.errors import InputError
from streamclust.methods.care.settings import SearchSettings
from streamclust.runtime.control import Control, Pause
from streamclust.runtime.units import whole_number
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder
from streamclust.store.records import dump, load
from streamclust.store.settings import differences, refusal, source_settings


def find(
    source: Source,
    settings: SearchSettings,
    options: RunOptions,
    control: Control,
    job: str | os.PathLike[str] | None = None,
    *,
    restart: bool = False,
    max_sets: int | None = None,
) -> Findings | None:
    """The findings, or None if `control` paused the run."""
    limit = None if max_sets is None else whole_number(max_sets, "max_sets", 1)
    wanted = source_settings(source) | asdict(settings)
    if source.skip_null_keys:
        log.warning("--skip-null-keys has no effect on correlations. --where leaves rows out.")
    if job is None:
        if restart:
            log.warning("--restart has no effect without --job.")
        if options.checkpoint_every != RunOptions.checkpoint_every:
            log.warning("--checkpoint-every has no effect without --job.")
        if options.time_limit is not None:
            raise InputError("--time-limit pauses a run, so it needs --job to keep the work in.")
        resources, loop = options.resources(None), Loop(control, None, State(settings=wanted))
        with suppress(Pause), source._reading(resources, control) as cursor:
            return Stages(loop, source, cursor, settings, resources, limit).finish()
        return None
    folder = JobFolder(job)
    resources = options.resources(folder.scratch)
    preflight(folder, source, options, control, lambda cursor: choose(source, cursor, settings))
    with attempt(folder, control, restart=restart) as writer:
        if writer.content is not None:
            folder.require_kind(writer.content, KIND)
        state = State() if restart else load(State, writer.content or {})
        # A run that was refused before its first checkpoint binds nobody to its settings.
        if (state.survey or state.result) and (changes := differences(state.settings, wanted)):
            raise refusal(changes, folder.path, "--restart to start over")
        begun = state.fingerprint if state.stage != "done" and not state.error else None
        loop = Loop(control, writer, state)
        if not restart or writer.content is None:
            loop.commit()
        with source._reading(resources, control, as_in=begun) as cursor:
            stages = Stages(loop, source, cursor, settings, resources, limit)
            if _is_current(state, stages):
                if state.stage == "done":
                    return _recalled(state, folder)
                log.info("Resuming the job at its %s stage.", state.stage)
            else:
                if state.survey:
                    log.warning(
                        "Starting again, because %s has changed since the last run.", cursor.name
                    )
                loop.state = State(settings=wanted, fingerprint=_fingerprint(cursor))
                loop.state.result, loop.state.found = state.result, state.found
                loop.commit()
            return stages.finish()
    return None


def _fingerprint(cursor: Cursor) -> object:
    return json.loads(json.dumps(cursor.fingerprint()))


def _is_current(state: State, stages: Stages) -> bool:
    """Whether the work in the job is of the source as it is now."""
    if state.stage == "done":
        return vouches_for(stages.source, stages.cursor, state.fingerprint)
    same = bool(state.survey) and state.fingerprint == _fingerprint(stages.cursor)
    return same and [column.name for column in state.columns] == stages.chosen.names


def _recalled(state: State, folder: JobFolder) -> Findings | None:
    log.info("The job is finished, and its source has not changed.")
    found = stored(dump(state), folder.data)
    for warning in () if found is None else found.warnings:
        log.warning("%s", warning)
    return found
