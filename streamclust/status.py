"""A job's state, read from its manifest alone, so that it is quick and works during a run."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from streamclust.control import Progress
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Manifest, Run, Scan, read_manifest

State = Literal["running", "paused", "done", "failed"]


@dataclass(frozen=True)
class Status:
    """The fields of `streamclust status --json`; docs/command-line.md explains each."""

    state: State
    rows: int
    items: int
    clusters: int
    converged: bool
    scans: list[Scan]
    method: str | None
    summary: str
    details: dict[str, Any]
    sizes: dict[int, int]
    unchanged: bool
    progress: dict[str, Any] | None
    output: str | None
    warnings: list[str]
    error: str | None
    runs: list[dict[str, Any]]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def status_of(folder: JobFolder, *, running: bool | None = None) -> Status:
    running = folder.is_locked() if running is None else running
    manifest = read_manifest(folder)
    run, result = manifest.run, manifest.result
    done = run is None and result is not None and manifest.published
    state: State = (
        "running" if running else "failed" if manifest.error else "done" if done else "paused"
    )
    # Until a refresh has clusters of its own, the last result's are the job's.
    shown = (run if run and run.scans else result or run) or Run(0, "fit", {}, "")
    return Status(
        state=state,
        rows=shown.spool.rows,
        items=shown.items,
        clusters=shown.scans[-1].clusters if shown is run and run.scans else len(shown.sizes),
        converged=shown.converged,
        scans=shown.scans,
        method=shown.settings.get("method"),
        summary=shown.summary,
        details=shown.details,
        sizes=_by_number(shown.sizes),
        unchanged=bool(run is None and manifest.history and manifest.history[-1]["unchanged"]),
        progress=_public((folder.progress() if running else None) or _checkpointed(manifest)),
        output=manifest.options.get("output") or manifest.options.get("output_table"),
        warnings=shown.notices + shown.warnings,
        error=None if running else manifest.error,
        runs=[run | {"sizes": _by_number(run["sizes"])} for run in manifest.history],
    )


def _by_number(sizes: dict[str, int]) -> dict[int, int]:
    return {int(number): size for number, size in sizes.items()}


def _public(progress: dict[str, Any] | None) -> dict[str, Any] | None:
    if progress is None:
        return None
    shown = {name: progress[name] for name in ("stage", "done", "total")}
    return shown | ({"scan": progress["scan"]} if progress.get("scan") else {})


def _checkpointed(manifest: Manifest) -> dict[str, Any] | None:
    """Where the next command will go on from."""
    run = manifest.run
    if run is None:
        waiting = manifest.result is not None and not manifest.published
        return {"stage": "publish", "done": 0, "total": None} if waiting else None
    if run.stage in ("scan", "carry"):
        return asdict(Progress(run.stage, run.rows_scanned, run.new_rows, scan=run.scan_in_hand))
    read = {"read": run.lines.rows if run.lines else run.new_rows, "group": run.new_rows}
    return {"stage": run.stage, "done": read.get(run.stage, 0), "total": None}
