"""Threads that cannot keep the process alive, for work that may refuse to end."""

import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import ContextVar
from typing import TypeVar

T = TypeVar("T")

#: Seconds between two looks at whether to go on waiting.
POLL = 0.05
#: How many threads a cursor may decode on. The thread that reads it sets this for itself, so it
#: holds through any filter or table around the files.
ALLOWED = ContextVar("threads", default=1)


def in_thread(work: Callable[[], T]) -> "Future[T]":
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="streamclust", daemon=True).start()
    return future


def in_order(tasks: Iterator[Callable[[], T]], threads: int) -> Generator[T, None, None]:
    """The results of short tasks, which so many threads share. An error comes in its turn."""
    pool, begun = ThreadPoolExecutor(threads, "streamclust"), deque[Future[T]]()
    try:
        if threads == 1:
            yield from (task() for task in tasks)
        while True:
            try:
                begun.append(pool.submit(next(tasks)))
            except Exception as error:
                yield from (each.result() for each in begun)
                if isinstance(error, StopIteration):
                    return
                raise
            if len(begun) > threads:
                yield begun.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
        getattr(tasks, "close", lambda: None)()


def abandon(future: "Future[T]", interrupt: Callable[[], object], patience: float = 1.0) -> None:
    """Interrupt a thread's work until it ends, or leave it behind if it will not."""
    deadline = time.monotonic() + patience
    while not future.done() and time.monotonic() < deadline:
        interrupt()
        wait([future], timeout=POLL)
