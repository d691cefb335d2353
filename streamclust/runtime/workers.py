"""Runs tasks on a Dask cluster or on threads, and hands back their results in a fixed order."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from streamclust.errors import StreamclustError
from streamclust.runtime.cluster import cluster_at
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources

T = TypeVar("T")

#: What a task on a thread may hold with its result, and what the process needs beside those.
_TASK_MEMORY, _BESIDE_TASKS = 120 << 20, 250 << 20
#: Seconds that a run which is ending waits for its threads, lest they write after it has tidied.
_PATIENCE = 1.0
#: A longer bundle would be long to wait for, or to lose.
_MOST_BUNDLED = 32


@dataclass
class Workers:
    #: Starts a task, ahead of the waiting ones if it is urgent.
    _submit: Callable[[Callable[[], Any], bool], Future[Any]]
    #: How many tasks may be ahead of the one whose result is wanted next.
    _window: Callable[[], int]
    _control: Control
    #: Those of a cluster's workers.
    _threads: Callable[[], int] = lambda: 0
    _lost: tuple[type[BaseException], ...] = ()

    def ordered(
        self, tasks: Iterable[Callable[[], T]], *, urgent: bool = False
    ) -> Generator[T, None, None]:
        """Each task's result, in the order of the tasks. Close it when leaving early."""
        waiting: deque[Future[T]] = deque()

        def first() -> T:
            result = self._control.result(waiting[0])
            waiting.popleft()
            return result

        try:
            for task in tasks:
                waiting.append(self._submit(task, urgent))
                while waiting and (len(waiting) > self._window() or waiting[0].done()):
                    yield first()
            while waiting:
                yield first()
        except self._lost as error:
            raise StreamclustError(
                f"The Dask cluster could not finish a task ({type(error).__name__}). The last "
                "checkpoint is safe; see the workers' logs, and run the same command again."
            ) from error
        finally:
            wait([future for future in waiting if not future.cancel()], _PATIENCE)

    def all(self, tasks: Iterable[Callable[[], T]]) -> list[T]:
        """For short tasks whose results are small."""
        return list(self._short(tasks))

    def total(self, tasks: Iterable[Callable[[], Any]], start: T) -> T:
        """`start`, with the result of each of these short tasks added to it."""
        with closing(self._short(tasks)) as results:
            for result in results:
                start += result
        return start

    def bundles(self, things: Sequence[T]) -> list[Sequence[T]]:
        """In runs that each make a task.

        Every task costs a cluster's client as much, so there are only enough to share out evenly.
        """
        threads = self._threads() or len(things) or 1
        rounds = max(2, math.ceil(len(things) / threads / _MOST_BUNDLED))
        count = min(len(things), threads * rounds)
        return [
            things[len(things) * j // count : len(things) * (j + 1) // count] for j in range(count)
        ]

    def _short(self, tasks: Iterable[Callable[[], T]]) -> Generator[T, None, None]:
        runs = self.bundles(list(tasks)) if self._threads() else ([task] for task in tasks)
        with closing(self.ordered(partial(in_turn, run) for run in runs)) as results:
            for each in results:
                self._control.check()
                yield from each


def in_turn(tasks: Iterable[Callable[[], T]]) -> list[T]:
    return [task() for task in tasks]


@contextmanager
def workers_at(resources: Resources, control: Control) -> Iterator[Workers]:
    """Without a scheduler, threads of this process do the same tasks, with the same results."""
    if resources.scheduler is not None:
        with cluster_at(resources.scheduler, control) as cluster:
            yield Workers(cluster.submit, cluster.window, control, cluster.threads, cluster.lost)
        return
    threads = min(resources.threads, max(1, (resources.memory - _BESIDE_TASKS) // _TASK_MEMORY))
    pool = ThreadPoolExecutor(threads, thread_name_prefix="streamclust")
    try:
        yield Workers(lambda task, _: pool.submit(task), lambda: threads + 1, control)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
