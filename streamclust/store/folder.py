"""The job folder: its lock, and the commit protocol of its manifest.

The invariants, which docs/job-folder.md explains:

1. A data file is written once, under a new name, and synced before a manifest names it.
2. The data folder is synced before the manifest that needs its new entries is renamed.
3. The manifest changes only by the rename of a synced file, and the job folder is then synced.
4. A data file is deleted only after a manifest that does not name it is durable.
5. Only the holder of the lock does any of this. Readers take no lock.
"""

import fcntl
import json
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import xxhash

from streamclust.errors import InputError, JobDamagedError, JobLockedError, StreamclustError
from streamclust.runtime.atomic import sync_folder
from streamclust.runtime.control import Progress
from streamclust.runtime.storage.address import require_local
from streamclust.store.files import DATA_FILE, DataFiles, write_synced, writing_to

FORMAT = "streamclust-job"
VERSION = 2

_MANIFEST = "manifest.json"
_NEXT_MANIFEST = "manifest.json.next"
_LOCK = "streamclust.lock"
_PROGRESS = "progress.json"
#: What a folder may hold and still count as empty.
_HARMLESS = {_LOCK, _NEXT_MANIFEST, "lost+found", ".DS_Store", ".gitkeep"}
#: `status` holds the lock for an instant to see whether it is free, so a writer tries a while.
_LOCK_PATIENCE = 0.5


class JobFolder:
    """A job folder as anyone may read it. Making one does no I/O."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        require_local(path, "A job folder or a saved model")
        self.path = Path(path).expanduser().absolute()
        self.data = DataFiles(self.path / "data")
        #: For spills and other files that no checkpoint needs; emptied around each run.
        self.scratch = self.path / "scratch"

    def read(self) -> dict[str, Any] | None:
        """The content of the last checkpoint, or None where a new job may start."""
        try:
            names = {entry.name for entry in self.path.iterdir()}
            text = (self.path / _MANIFEST).read_bytes() if _MANIFEST in names else None
        except FileNotFoundError:
            return None
        except NotADirectoryError:
            raise InputError(f"{self.path} is not a folder, so it cannot hold a job.") from None
        except OSError as error:
            raise StreamclustError(f"Cannot read {self.path}: {error.strerror}.") from error
        if names <= _HARMLESS:
            return None
        try:
            envelope = json.loads(text or b"")
            ours, version = envelope["format"] == FORMAT, int(envelope["version"])
        except (ValueError, KeyError, TypeError):
            ours = False
        if not ours and _LOCK not in names:
            raise InputError(
                f"{self.path} holds other files and is not a streamclust job. Nothing in it was "
                "touched; name a new or empty folder."
            )
        if ours and version > VERSION:
            raise InputError(
                f"The job in {self.path} has format version {version}, and this streamclust reads "
                f"up to {VERSION}. Nothing was touched; upgrade streamclust."
            )
        if not ours or envelope != _envelope(envelope.get("job"), version):
            raise JobDamagedError(
                f"The job is damaged: {self.path / _MANIFEST} is missing or fails its checksum. "
                "Restore the folder from a backup, or start over with --restart."
            )
        content: dict[str, Any] = envelope["job"]
        return content

    def require_kind(self, content: dict[str, Any], kind: str) -> None:
        if content.get("kind") != kind:
            raise InputError(
                f"The job in {self.path} holds {content.get('kind')}, not {kind}. Nothing was "
                "touched; name another folder."
            )

    def owns(self, path: Path) -> bool:
        """Whether the job might replace or delete a file at `path`."""
        path, root = path.resolve(), self.path.resolve()
        reserved = (_MANIFEST, _NEXT_MANIFEST, _LOCK, _PROGRESS, "data", "scratch")
        return any(path.is_relative_to(root / name) for name in reserved)

    def is_locked(self) -> bool:
        try:
            with (self.path / _LOCK).open("rb") as lock:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except OSError:
            return False
        return False

    def progress(self) -> dict[str, Any] | None:
        """What a running writer last said of itself. It is advice, and never computed on."""
        with suppress(OSError, ValueError):
            if isinstance(said := json.loads((self.path / _PROGRESS).read_bytes()), dict):
                return said
        return None

    @contextmanager
    def writer(self, *, discard_damaged: bool = False) -> Iterator["Writer"]:
        """Create the folder if need be, and hold its lock. The system frees it if we die."""
        with suppress(JobDamagedError):
            self.read()  # refuses a folder that is not ours before anything is put in it
        with writing_to(self.path):
            _make_folder(self.path)
            lock = (self.path / _LOCK).open("ab")
        with lock:
            self._acquire(lock.fileno())
            try:
                content = self.read()
            except JobDamagedError:
                if not discard_damaged:
                    raise
                content = None
            writer = Writer(self, content)
            writer.tidy()
            try:
                yield writer
            finally:
                writer.tidy()

    def _acquire(self, descriptor: int) -> None:
        deadline = time.monotonic() + _LOCK_PATIENCE
        while True:
            try:
                return fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise JobLockedError(
                        f"Another run is working on {self.path}, and was not disturbed. Wait for "
                        "it to end; `streamclust status` shows how far it is."
                    ) from None
                time.sleep(0.02)


class Writer:
    """The holder of a job's lock. Commit once before writing any data file."""

    #: Seconds between reports. A rename can wait milliseconds for the disk, and the kernel with it.
    REPORT_EVERY = 1.0

    def __init__(self, folder: JobFolder, content: dict[str, Any] | None) -> None:
        self.folder = folder
        #: The content of the last checkpoint.
        self.content = content

    def commit(self, content: dict[str, Any]) -> None:
        """Make `content` the job's state, with every data file that it names at any depth."""
        root, data = self.folder.path, self.folder.data.path
        text = json.dumps(_envelope(content), indent=1)
        with writing_to(root):
            if data.exists():
                sync_folder(data)
            write_synced(root / _NEXT_MANIFEST, [text.encode()])
            os.replace(root / _NEXT_MANIFEST, root / _MANIFEST)  # noqa: PTH105
            before, self.content = self.content, json.loads(text)["job"]
            sync_folder(root)
            _make_folder(data)
        self._delete(_files_in(before) - _files_in(self.content))

    def report(self, progress: Progress) -> None:
        """Tell `status` how far the run is. Failing to is no reason to stop."""
        draft = self.folder.scratch / _PROGRESS
        with suppress(OSError):
            draft.parent.mkdir(exist_ok=True)
            draft.write_text(json.dumps(asdict(progress)))
            draft.rename(self.folder.path / _PROGRESS)

    def tidy(self) -> None:
        """Remove what no checkpoint needs. No data file may be on its way to one."""
        if self.content is None:
            return
        shutil.rmtree(self.folder.scratch, ignore_errors=True)
        with suppress(OSError):
            (self.folder.path / _PROGRESS).unlink(missing_ok=True)
            _make_folder(self.folder.data.path)
            present = {entry.name for entry in self.folder.data.path.iterdir()}
            if orphans := present - _files_in(self.content):
                sync_folder(self.folder.path)  # a writer may have died just after its rename
                self._delete(orphans)

    def _delete(self, names: set[str]) -> None:
        for name in filter(DATA_FILE.fullmatch, names):
            with suppress(OSError):
                (self.folder.data.path / name).unlink()


def _make_folder(path: Path) -> None:
    if not path.is_dir():
        _make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync_folder(path.parent)


def _envelope(content: Any, version: int = VERSION) -> dict[str, Any]:
    checksum = xxhash.xxh3_64_hexdigest(json.dumps(content).encode())
    return {"format": FORMAT, "version": version, "xxh3": checksum, "job": content}


def _files_in(value: Any) -> set[str]:
    if isinstance(value, dict):
        if value.keys() == {"file", "size", "xxh3"}:
            return {value["file"]}
        value = list(value.values())
    return set().union(*map(_files_in, value)) if isinstance(value, list) else set()
