"""Decides what a command has to do, and sets up its run."""

import copy
from datetime import UTC, datetime
from typing import Any

from streamclust.stages.work import Work, log
from streamclust.store.manifest import Run, Spool


def begin(work: Work, settings: dict[str, Any], *, restart: bool) -> None:
    """Leave in the manifest the run to work on, or none if only publishing remains."""
    manifest = work.manifest
    manifest.error, manifest.options = None, work.options.remembered()
    if restart or not (manifest.run or manifest.result):
        manifest.run = new_run(work, settings, fresh=True)
    elif manifest.run is not None:
        log.info("Resuming from the last checkpoint.")
    elif manifest.published:
        manifest.run = new_run(work, settings, fresh=False)
        log.info(
            "Appending new rows." if work.run.kind == "append" else "Refreshing the last result."
        )
    else:
        log.info("The clustering is finished already, and only its labels remain to be written.")
    work.commit()


def new_run(work: Work, settings: dict[str, Any], *, fresh: bool) -> Run:
    number = 1 + max((each["number"] for each in work.manifest.history), default=0)
    started = datetime.now(UTC).isoformat(timespec="seconds")
    if fresh:
        return Run(number, "fit", settings, started)
    last = copy.deepcopy(work.previous)
    run = Run(
        number, "refresh", settings, started, numbers=last.numbers, next_number=last.next_number
    )
    if work.options.append_only:
        run.kind, run.shape, run.notices = "append", last.shape, last.notices
        run.spool = Spool(last.spool.segments, last.spool.vocabulary)
        run.first_segment = len(last.spool.segments)
    return run
