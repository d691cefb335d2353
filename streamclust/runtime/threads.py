"""Threads that cannot keep the process alive, for work that may refuse to end."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

T = TypeVar("T")

#: Seconds between two looks at whether to go on waiting.
POLL = 0.05


def in_thread(work: Callable[[], T]) -> "Future[T]":
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="streamclust", daemon=True).start()
    return future


def abandon(future: "Future[T]", interrupt: Callable[[], object], patience: float = 1.0) -> None:
    """Interrupt a thread's work until it ends, or leave it behind if it will not."""
    deadline = time.monotonic() + patience
    while not future.done() and time.monotonic() < deadline:
        interrupt()
        wait([future], timeout=POLL)
