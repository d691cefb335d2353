"""The failures that all databases share, and stopping their work from another thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from streamclust.errors import StreamclustError


class TransientError(StreamclustError):
    """A lost connection or a busy database: the same thing may work a little later."""

    transient = True


class StoppedError(StreamclustError):
    """Another thread asked for the work to end."""

    def __init__(self) -> None:
        super().__init__("The work on the database was interrupted.")


@contextmanager
def watching(stop: threading.Event, interrupt: Callable[[], object]) -> Iterator[None]:
    """Call `interrupt` once `stop` is set, and again: between statements it has no effect."""
    done, lock = threading.Event(), threading.Lock()

    def watch() -> None:
        while not done.wait(0.1):
            with lock:
                if stop.is_set() and not done.is_set():
                    interrupt()

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        # Whatever `interrupt` uses may be closed as soon as this returns.
        with lock:
            done.set()


def first_line(error: BaseException | str) -> str:
    """A driver's message as one sentence, without the echo of the statement that follows it."""
    line = next(iter(str(error).strip().splitlines()), type(error).__name__)
    return " ".join(line.split()).rstrip(".?!")
