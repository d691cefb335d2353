"""Shows a run as it goes: a bar on a terminal, and plain log lines elsewhere."""

import argparse
import logging
import os
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from streamclust.cli.terminal import heard_or_not, say, without_passwords
from streamclust.errors import PausedError
from streamclust.runtime import units
from streamclust.runtime.control import Control, Progress
from streamclust.runtime.text import visible

PAUSED = PausedError.exit_status
#: By the state that a command leaves its job in.
EXIT_STATUSES = {"done": 0, "held": 3, "paused": PAUSED}

_LOG_EVERY = 15.0
_STAGES = {
    "read": "Reading",
    "group": "Grouping lines",
    "check": "Checking",
    "match": "Comparing with the last run",
    "sample": "Sampling",
    "start": "Initialising",
    "carry": "Carrying clusters over",
    "publish": "Writing labels",
}


@contextmanager
def watched(arguments: argparse.Namespace) -> Iterator[Control]:
    """A run's control, wired to the display, Ctrl-C and SIGTERM. Enter it before importing."""
    limit, every = (getattr(arguments, name, None) for name in ("time_limit", "checkpoint_every"))
    control = Control(
        time_limit=None if limit is None else units.duration(limit, "--time-limit"),
        checkpoint_every=units.duration(30 if every is None else every, "--checkpoint-every"),
    )
    asked: list[int] = []

    def stop(number: int, _: object) -> None:
        if number == signal.SIGINT and number in asked:
            os._exit(PAUSED)  # as safe as any kill
        asked.append(number)
        control.stop()

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    display = _Bar() if sys.stderr.isatty() and os.environ.get("TERM") != "dumb" else _Lines()
    log = logging.getLogger("streamclust")
    level = log.level
    log.addHandler(display)
    log.setLevel(logging.INFO)
    try:
        with control.telling(display.advance):
            yield control
    finally:
        log.removeHandler(display)
        log.setLevel(level)
        display.close()
        for number, handler in before.items():
            signal.signal(number, handler)


def say_paused(arguments: argparse.Namespace) -> None:
    again = (
        "it again without --restart"
        if getattr(arguments, "restart", False)
        else "the same command again"
    )
    say(f"Paused at a checkpoint. Run {again} to go on.")


def _title(progress: Progress) -> str:
    name = _STAGES.get(progress.stage, progress.stage.capitalize())
    return f"{name} {progress.scan}" if progress.scan else name


class _Lines(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._first = Progress("")
        self._began = self._logged = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        self.write(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())

    def write(self, message: str) -> None:
        say(message)

    def advance(self, progress: Progress) -> None:
        now = time.monotonic()
        if _title(progress) != _title(self._first) or progress.done < self._first.done:
            self._first, self._began = progress, now
        rate = (progress.done - self._first.done) / max(now - self._began, 1e-6)
        facts = [f"{progress.done:,} {progress.unit}"] if progress.done else []
        if rate >= 1:
            facts.append(f"{rate:,.0f} {progress.unit}/s")
        if rate and progress.total:
            left = timedelta(seconds=round((progress.total - progress.done) / rate))
            facts.append(f"{left} left")
        self.draw(_title(progress), progress, ", ".join(facts))

    def draw(self, title: str, progress: Progress, facts: str) -> None:
        if time.monotonic() - self._logged >= _LOG_EVERY:
            self._logged = time.monotonic()
            say(f"{title}: {facts}." if facts else f"{title}.")


class _Bar(_Lines):
    def __init__(self) -> None:
        from rich import console, progress

        super().__init__()
        self._console = console.Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=16),
            progress.TextColumn("{task.fields[facts]}", markup=False),
            console=self._console,
            transient=True,
            redirect_stdout=False,
        )
        self._task = self._bar.add_task("Starting", total=None, facts="")
        self._bar.start()

    def write(self, message: str) -> None:
        with heard_or_not():
            self._console.print(visible(without_passwords(message)), soft_wrap=True)

    def draw(self, title: str, progress: Progress, facts: str) -> None:
        self._bar.tasks[0].total = progress.total  # update() cannot go back to an unknown total
        self._bar.update(self._task, description=title, completed=progress.done, facts=facts)

    def close(self) -> None:
        with heard_or_not():
            self._bar.stop()
        super().close()
