"""Decides what a command has to do, and sets up its run."""

import copy
from datetime import UTC, datetime
from typing import Any

from streamclust.stages.work import Work, log
from streamclust.store.manifest import Kind, Run


def begin(work: Work, settings: dict[str, Any], *, restart: bool) -> None:
    """Leave in the manifest the run to work on, or none if only publishing remains."""
    manifest = work.manifest
    manifest.error, manifest.options = None, work.options.remembered()
    work.control.patient, manifest.stalled = manifest.stalled, False
    in_parts = work.options.scheduler is not None
    if manifest.run and manifest.run.faulty and manifest.run.settings != settings:
        manifest.run = None
    if restart or not (manifest.run or manifest.result):
        manifest.run = new_run(work, settings, "fit", in_parts=in_parts)
    elif manifest.run is not None:
        log.info("Resuming from the last checkpoint.")
        manifest.run.settings, manifest.run.faulty = settings, False
        if in_parts and manifest.run.parts is None:
            log.info("This run began without workers, so it ends without them.")
    elif not manifest.published:
        log.info("The clustering is finished already, and only its labels remain to be written.")
    elif work.options.append_only:
        log.info("Appending new rows.")
        manifest.run = new_run(work, settings, "append", in_parts=False)
    else:
        log.info("Refreshing the last result.")
        manifest.run = new_run(work, settings, "refresh", in_parts=in_parts)
    work.commit()


def new_run(work: Work, settings: dict[str, Any], kind: Kind, *, in_parts: bool) -> Run:
    number = 1 + max((each["number"] for each in work.manifest.history), default=0)
    started = datetime.now(UTC).isoformat(timespec="seconds")
    run = Run(number, kind, settings, started, parts=[] if in_parts else None)
    if kind != "fit":
        last = copy.deepcopy(work.previous)
        run.numbers, run.next_number = last.numbers, last.next_number
        if kind == "append":
            run.shape, run.notices, run.spool = last.shape, last.notices, last.spool
            run.first_segment, run.appended = len(last.spool.segments), True
    return run
