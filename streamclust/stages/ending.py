"""Records how a command ended early, for `status` and for the next command."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict

from streamclust.control import Control, Pause
from streamclust.errors import JobDamagedError, StreamclustError
from streamclust.stages.read import RowsError
from streamclust.stages.work import log
from streamclust.store.folder import Writer
from streamclust.store.manifest import Manifest, manifest_from


@contextmanager
def recording_end(writer: Writer, control: Control) -> Iterator[None]:
    """Swallows a pause. Only the last checkpoint is added to: what is in memory is not trusted."""
    try:
        yield
    except Pause:
        if control.stalled and writer.content is not None:
            log.warning(
                "The time limit came within a step that has no checkpoint, such as a sort or a "
                "read that cannot be reopened. The next run finishes that step, however long "
                "it takes."
            )
            writer.commit(writer.content | {"stalled": True})
    except Exception as error:
        if writer.content is not None:
            manifest = manifest_from(writer.content, writer.folder)
            _note_failure(manifest, error)
            with suppress(StreamclustError):
                writer.commit(asdict(manifest))
        raise


def _note_failure(manifest: Manifest, error: Exception) -> None:
    # Only our own messages are known to hold no password.
    manifest.error = str(error) if isinstance(error, StreamclustError) else type(error).__name__
    run, bad_rows = manifest.run, isinstance(error, RowsError)
    if run is None:
        return
    if not run.resumable or (bad_rows and run.stage != "read"):
        manifest.run = None
    elif isinstance(error, JobDamagedError) and run.kind != "fit":
        log.warning("The unfinished %s was dropped, so running again may be enough.", run.kind)
        manifest.run = None
    else:
        run.faulty = bad_rows
