"""Writes the result's labels to the output, all at once or not at all."""

import time
from functools import partial

from streamclust.errors import StreamclustError
from streamclust.result import Result
from streamclust.sinks.base import Sink
from streamclust.sinks.output import write
from streamclust.stages.work import Work, log

_RETRY_SECONDS = (0.5, 2.0, 8.0)


def publish(work: Work, sink: Sink | None) -> None:
    if sink is not None:
        result = Result(work.writer.folder, work.previous, work.resources, work.model)
        for wait in (*_RETRY_SECONDS, None):
            try:
                write(result.labels(), sink, work.control, work.previous.spool.rows)
                break
            except StreamclustError as error:
                if wait is None or not getattr(error, "transient", False):
                    log.warning("The clustering is kept: running again only writes its labels.")
                    raise
                log.warning("%s Trying again in %g s.", error, wait)
                work.control.call(partial(time.sleep, wait))
    work.manifest.published = True
    work.commit()
