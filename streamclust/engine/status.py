"""A job's state, read from its manifest alone, so that it is quick and works during a run."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from streamclust.runtime.control import Progress
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Manifest, Result, Run, Scan, read_manifest

State = Literal["running", "paused", "done", "held", "failed"]


@dataclass(frozen=True)
class Status:
    """How far a job is, as `streamclust status --json` prints it.

    Attributes:
        state: "running", "paused", "done", "held" or "failed". A killed job is "paused".
        rows, items, clusters: How many rows, distinct items in use, and clusters there are.
        converged: Whether the last scan met the tolerance.
        scans: Each `Scan` of the run.
        method, summary, details: The method's name, one line on it, and what it chose.
        sizes: Rows by cluster number.
        names: By cluster number, the names that `Job.rename` gave.
        unchanged: Whether the last refresh found the same rows.
        progress: For an unfinished job, its `stage`, and the rows `done` of the `total`.
        output: Where the labels go.
        warnings: What the run warned of.
        error: Why the last command failed, if it did.
        runs: A summary of each recent run, oldest first.

    Example:
        >>> status = sc.Job("orders", [["tea"], ["saw"], ["tea"]], sc.Clope(1.5)).run()
        >>> status.state, status.rows, status.runs[-1]["suspect"]
        ('done', 3, [])
    """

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
    names: dict[int, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The fields, as JSON values.

        Returns:
            A dict.

        Example:
            >>> sc.Job("orders", [["tea"]], sc.Clope(1.5)).run().to_dict()["rows"]
            1
        """
        return asdict(self)


def state_of(*, running: bool, error: str | None, done: bool) -> State:
    return "running" if running else "failed" if error else "done" if done else "paused"


def suspicion(result: Result | None, *, held: bool) -> str | None:
    """The warning about a suspect result."""
    if result is None or not result.suspect:
        return None
    fate = (
        "It is held, and the output stays as it was. If the change is right, `streamclust accept` "
        "publishes it."
        if held
        else "It is published all the same; --guard would have held it. If the change is right, "
        "`streamclust accept` ends this warning; if not, `streamclust rollback` undoes it."
    )
    return f"Run {result.number} is suspect: {'; '.join(result.suspect)}. {fate}"


def suspicions(manifest: Manifest) -> list[str]:
    both = suspicion(manifest.result, held=False), suspicion(manifest.held, held=True)
    return [warning for warning in both if warning]


def status_of(folder: JobFolder, *, running: bool | None = None) -> Status:
    running = folder.is_locked() if running is None else running
    manifest = read_manifest(folder)
    run, result = manifest.run, manifest.result
    done = run is None and result is not None and (manifest.published or bool(manifest.held))
    state = state_of(running=running, error=manifest.error, done=done)
    # Until a refresh has clusters of its own, the last result's are the job's.
    current = run.so_far() if run and (run.clusters.scans or not result) else None
    shown = current or result or Run(0, "fit", {}, "").so_far()
    clusters = shown.clusters
    return Status(
        state="held" if state == "done" and manifest.held else state,
        rows=shown.read.spool.rows,
        items=clusters.items,
        clusters=clusters.scans[-1].clusters if current and clusters.scans else len(shown.sizes),
        converged=clusters.converged,
        scans=clusters.scans,
        method=shown.settings.get("method"),
        summary=shown.summary,
        details=clusters.details,
        sizes=_by_number(shown.sizes),
        unchanged=bool(run is None and manifest.history and manifest.history[-1]["unchanged"]),
        progress=_public((folder.progress() if running else None) or _checkpointed(manifest)),
        output=manifest.options.get("output") or manifest.options.get("output_table"),
        warnings=shown.read.notices + clusters.warnings + suspicions(manifest),
        error=None if running else manifest.error,
        runs=[run | {"sizes": _by_number(run["sizes"])} for run in manifest.history],
        names=result.names if result else {},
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
        waiting = manifest.result and not (manifest.published or manifest.held)
        return {"stage": "publish", "done": 0, "total": None} if waiting else None
    if run.stage in ("scan", "carry"):
        return asdict(Progress(run.stage, run.rows_scanned, run.new_rows, scan=run.scan_number))
    read = {"read": run.rows_read, "group": run.new_rows}
    return {"stage": run.stage, "done": read.get(run.stage, 0), "total": None}
