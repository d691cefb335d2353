"""When a long piece of work should checkpoint, report and pause."""

import queue
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from streamclust.runtime.threads import POLL, abandon, in_thread

T = TypeVar("T")

_LEAST_WORK = 0.25
_GRACE = 1.0
_REPORT_EVERY = 0.1


class Pause(BaseException):
    """Unwinds a run that was asked to stop. Not an Exception, so that nothing swallows it."""


@dataclass(frozen=True)
class Progress:
    """How far one stage of a run is."""

    #: Such as "read", "scan" or "publish".
    stage: str
    #: Rows done in this stage, and how many there are if that is known.
    done: int = 0
    total: int | None = None
    unit: str = "rows"
    #: The number of the scan, if the stage is one.
    scan: int | None = None


@dataclass(eq=False)
class _Listener:
    """Is told when a stage begins or ends, and otherwise once in `every` seconds."""

    tell: Callable[[Progress], None]
    every: float
    step: object = None
    told: float = 0.0

    def offer(self, progress: Progress) -> None:
        step, now = (progress.stage, progress.scan), time.monotonic()
        if step != self.step or progress.done == progress.total or now - self.told >= self.every:
            self.step, self.told = step, now
            self.tell(progress)


class Control:
    """The clock and stop switch of one run. `stop` is safe in a signal handler."""

    def __init__(self, *, time_limit: float | None = None, checkpoint_every: float = 30.0) -> None:
        now = time.monotonic()
        self._deadline = None if time_limit is None else now + time_limit
        self._checkpoint_every = checkpoint_every
        self._checkpointed = now
        #: Whether the time limit waits for the first work, however long that takes.
        self.patient = True
        self._stopped = False
        self._advanced = False
        self._listeners: list[_Listener] = []

    def stop(self) -> None:
        self._stopped = True

    def advanced(self) -> None:
        """Note that work was done. The time limit waits for a little, so that short runs add up."""
        if not self._advanced and self._deadline is not None:
            self._deadline = max(self._deadline, time.monotonic() + _LEAST_WORK)
        self._advanced = True

    @property
    def should_pause(self) -> bool:
        if self._stopped or self._deadline is None:
            return self._stopped
        late = time.monotonic() - self._deadline
        return late >= 0 if self._advanced else late >= _GRACE and not self.patient

    @property
    def stalled(self) -> bool:
        """Whether the time limit has come with nothing gained."""
        return not (self._advanced or self._stopped)

    def check(self) -> None:
        if self.should_pause:
            raise Pause

    @property
    def checkpoint_due(self) -> bool:
        return time.monotonic() - self._checkpointed >= self._checkpoint_every

    def checkpointed(self) -> None:
        self._checkpointed = time.monotonic()

    def report(
        self,
        stage: str,
        done: int = 0,
        total: int | None = None,
        unit: str = "rows",
        scan: int | None = None,
    ) -> None:
        for listener in self._listeners:
            listener.offer(Progress(stage, done, total, unit, scan))

    @contextmanager
    def telling(
        self, tell: Callable[[Progress], None], every: float = _REPORT_EVERY
    ) -> Iterator[None]:
        self._listeners.append(listener := _Listener(tell, every))
        try:
            yield
        finally:
            self._listeners.remove(listener)

    @contextmanager
    def on_ctrl_c(self) -> Iterator[None]:
        """Let Ctrl-C checkpoint before it raises, unless the program handles the signal itself."""
        ours = threading.current_thread() is threading.main_thread()
        if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def stop(*_: object) -> None:
            self.stop()
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, stop)
        try:
            yield
        finally:
            pressed = signal.signal(signal.SIGINT, signal.default_int_handler) is not stop
        if pressed:
            raise KeyboardInterrupt

    def result(self, future: "Future[T]") -> T:
        """Wait for another thread's work, but not past a request to pause."""
        while not wait([future], timeout=POLL).done:
            self.check()
        return future.result()

    def call(self, work: Callable[[], T], interrupt: Callable[[], object] = lambda: None) -> T:
        """Do blocking work on another thread, and interrupt it if the run must pause."""
        future = in_thread(work)
        try:
            return self.result(future)
        finally:
            abandon(future, interrupt)

    def ahead(
        self, items: Iterator[T], interrupt: Callable[[], object] = lambda: None
    ) -> Generator[T, None, None]:
        """Yield `items` while another thread makes the next ones. Close it when leaving early."""

        ready: queue.Queue[tuple[T] | None] = queue.Queue(maxsize=2)
        leaving = threading.Event()

        def produce() -> None:
            try:
                for item in items:
                    ready.put((item,))
                    if leaving.is_set():
                        return
            finally:
                try:
                    getattr(items, "close", lambda: None)()
                finally:
                    ready.put(None)

        def release() -> None:
            interrupt()
            while not ready.empty():
                ready.get()

        producer = in_thread(produce)
        try:
            while True:
                try:
                    made = ready.get(timeout=POLL)
                except queue.Empty:
                    self.check()
                    continue
                if made is None:
                    return producer.result()
                yield made[0]
        finally:
            leaving.set()
            abandon(producer, release)
