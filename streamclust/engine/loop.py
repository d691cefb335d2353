"""The resumable loop: every long piece of work gets its progress, checkpoints and pauses here."""

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from streamclust.engine.options import RunOptions
from streamclust.errors import StreamclustError
from streamclust.runtime.control import Control, Pause
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder, Writer
from streamclust.store.records import dump

log = logging.getLogger("streamclust")

Content = dict[str, Any]


class Loop:
    """Keeps `state`, a dataclass, as the job's manifest. Without a writer nothing is kept."""

    def __init__(self, control: Control, writer: Writer | None, state: Any) -> None:
        self.control, self.writer, self.state = control, writer, state
        self.follows_failure = state.error is not None
        # The last command gained nothing before its time limit, so this one outstays its own.
        control.patient, state.stalled, state.error = state.stalled, False, None

    def commit(self) -> None:
        if self.writer:
            self.writer.commit(dump(self.state))
        self.control.checkpointed()

    def checkpoint(self, save: Callable[[], object]) -> None:
        if self.writer:
            save()
        self.commit()

    @contextmanager
    def steps(
        self,
        stage: str,
        save: Callable[[], object],
        *,
        done: int = 0,
        total: int | None = None,
        ready: Callable[[], bool] = lambda: True,
        unit: str = "rows",
        scan: int | None = None,
    ) -> Iterator[Callable[..., None]]:
        """Gives the function to call after each small step, with how much is done by then.

        `save` brings the state up to the last step, and `ready` says whether it could. That
        function checkpoints when it is time to, and raises `Pause` when the run must stop. A
        pause, from there or from a wait between two steps, leaves the block after a checkpoint.
        """
        control = self.control

        def step(done: int = 0, estimate: int | None = None) -> None:
            control.report(stage, done, total or estimate, unit, scan)
            if ready():
                control.advanced()
                control.check()
                if control.checkpoint_due:
                    self.checkpoint(save)

        control.report(stage, done, total, unit, scan)
        try:
            yield step
        except Pause:
            if ready():
                self.checkpoint(save)
            raise


def preflight(
    folder: JobFolder,
    source: Source,
    options: RunOptions,
    control: Control,
    look: Callable[[Cursor], object],
) -> None:
    """Let `look` refuse a source before a new folder is made for it."""
    source._refuse_job_within(folder.path)
    if not folder.path.exists() and source._location() is not None:
        # After a pause here the folder is made, and the run pauses in it.
        control.patient = False
        with suppress(Pause), source._reading(options.resources(None), control) as cursor:
            look(cursor)


def vouches_for(source: Source, cursor: Cursor, fingerprint: object) -> bool:
    """Whether the source is sure to have the rows that it had under that fingerprint.

    Only the fingerprint of files or of a table in memory covers every row.
    """
    blind = source._is_database or isinstance(source.data, Cursor) or fingerprint is None
    return not blind and json.loads(json.dumps(cursor.fingerprint())) == fingerprint


@contextmanager
def attempt(
    folder: JobFolder,
    control: Control,
    *,
    restart: bool,
    after_failure: Callable[[Content, Exception, str], Content] = lambda content, *_: content,
) -> Iterator[Writer]:
    """One command's hold on a job. It swallows a pause, and records a failure for `status`.

    Only the last checkpoint is added to: what is in memory after a failure is not trusted.
    """
    with (
        folder.writer(discard_damaged=restart) as writer,
        control.telling(writer.report, writer.REPORT_EVERY),
    ):
        found = writer.content
        try:
            yield writer
        except Pause:
            if control.stalled and writer.content is not None:
                log.warning(
                    "The time limit came within a step that has no checkpoint, such as a sort or "
                    "a read that cannot be reopened. The next run finishes that step, however "
                    "long it takes."
                )
                writer.commit(writer.content | {"stalled": True})
        except Exception as error:
            # A command that was refused before its first commit leaves no trace.
            if writer.content is not None and writer.content is not found:
                # Only our own messages are known to hold no password.
                cause = getattr(error, "_with_flags", type(error).__name__)
                with suppress(StreamclustError):
                    writer.commit(after_failure(writer.content, error, cause) | {"error": cause})
            raise
