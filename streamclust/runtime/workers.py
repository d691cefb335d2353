"""Runs tasks on a Dask cluster or on threads, and hands back their results in a fixed order."""

import logging
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources

T = TypeVar("T")

log = logging.getLogger("streamclust")

_CONNECT_SECONDS = 10
_LEAST_WINDOW = 8


@dataclass
class Workers:
    #: Starts a task, ahead of the waiting ones if it is urgent.
    _submit: Callable[[Callable[[], Any], bool], Future[Any]]
    #: How many tasks may be ahead of the one whose result is wanted next.
    _window: int
    _control: Control
    _lost: tuple[type[BaseException], ...] = ()

    def ordered(
        self, tasks: Iterable[Callable[[], T]], *, urgent: bool = False
    ) -> Generator[T, None, None]:
        """Each task's result, in the order of the tasks. Close it when leaving early."""
        waiting: deque[Future[T]] = deque()
        try:
            for task in tasks:
                waiting.append(self._submit(task, urgent))
                while waiting and (len(waiting) > self._window or waiting[0].done()):
                    yield self._control.result(waiting[0])
                    waiting.popleft()
            while waiting:
                yield self._control.result(waiting[0])
                waiting.popleft()
        except self._lost as error:
            raise StreamclustError(
                f"The Dask cluster could not finish a task ({type(error).__name__}). The last "
                "checkpoint is safe; see the workers' logs, and run the same command again."
            ) from error
        finally:
            for future in waiting:
                future.cancel()


@contextmanager
def workers_at(resources: Resources, control: Control) -> Iterator[Workers]:
    """Without a scheduler, threads of this process do the same tasks, with the same results."""
    scheduler, threads = resources.scheduler, resources.threads
    if scheduler is None:
        pool = ThreadPoolExecutor(threads, thread_name_prefix="streamclust")
        try:
            yield Workers(lambda task, _: pool.submit(task), 2 * threads, control)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
        return
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'streamclust[dask]'.") from None

    dask: Any = distributed
    ours = not isinstance(scheduler, dask.Client)
    client = control.call(lambda: _connect(dask, scheduler)) if ours else scheduler
    try:
        lost = (
            CancelledError,
            dask.comm.CommClosedError,
            dask.KilledWorker,
            dask.client.ClosedClientError,
        )
        available = sum(client.nthreads().values())
        if not available:
            log.warning("The Dask cluster has no workers yet; waiting for one.")
        yield Workers(partial(_submit, client), max(_LEAST_WINDOW, 2 * available), control, lost)
    finally:
        if ours:
            client.close()


def _submit(client: Any, task: Callable[[], T], urgent: bool) -> Future[T]:
    """As Dask's own executor would, which takes no priority."""
    future: Future[T] = Future()
    remote = client.submit(task, pure=False, priority=int(urgent))

    def deliver(_: object) -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(remote.result())
            except BaseException as error:
                future.set_exception(error)

    future.add_done_callback(lambda _: remote.release())
    remote.add_done_callback(deliver)
    return future


def _connect(dask: Any, scheduler: Any) -> Any:
    try:
        return dask.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler takes an address such as tcp://host:8786: {error}."
        ) from error
    except OSError as error:
        raise StreamclustError(
            f"No Dask scheduler answers at {scheduler}. Nothing was lost; check the address and "
            "run the same command again."
        ) from error
