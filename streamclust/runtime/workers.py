"""Runs tasks on a Dask cluster or on threads, and hands back their results in a fixed order."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass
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


@dataclass
class Workers:
    #: Starts a task, ahead of the waiting ones if it is urgent.
    _submit: Callable[[Callable[[], Any], bool], Future[Any]]
    #: How many tasks may be ahead of the one whose result is wanted next.
    _window: Callable[[], int]
    _control: Control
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
        """For tasks whose results are small."""
        found = []
        with closing(self.ordered(tasks)) as results:
            for result in results:
                self._control.check()
                found.append(result)
        return found

    def total(self, tasks: Iterable[Callable[[], Any]], start: T) -> T:
        """`start`, with each task's result added to it."""
        with closing(self.ordered(tasks)) as results:
            for result in results:
                self._control.check()
                start += result
        return start


@contextmanager
def workers_at(resources: Resources, control: Control) -> Iterator[Workers]:
    """Without a scheduler, threads of this process do the same tasks, with the same results."""
    if resources.scheduler is not None:
        with cluster_at(resources.scheduler, control) as cluster:
            yield Workers(cluster.submit, cluster.window, control, cluster.lost)
        return
    threads = min(resources.threads, max(1, (resources.memory - _BESIDE_TASKS) // _TASK_MEMORY))
    pool = ThreadPoolExecutor(threads, thread_name_prefix="streamclust")
    try:
        yield Workers(lambda task, _: pool.submit(task), lambda: threads + 1, control)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
