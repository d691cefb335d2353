"""Who does the tasks of a stage that is written as tasks, whether or not there is a cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from streamclust.engine.context import Context
from streamclust.runtime.shelf import Shelf, shelf_in
from streamclust.runtime.workers import Workers, workers_at


@contextmanager
def helpers(context: Context) -> Iterator[Workers]:
    """The run's workers, or threads if it began without."""
    if context.run.read.parts is not None:
        yield context.workers
    else:
        with workers_at(replace(context.resources, scheduler=None), context.control) as threads:
            yield threads


@contextmanager
def sharing(context: Context) -> Iterator[tuple[Workers, Shelf]]:
    """Those, and a shelf that they all can see."""
    with helpers(context) as workers, shelf_in(context.resources.scratch) as shelf:
        yield workers, shelf
