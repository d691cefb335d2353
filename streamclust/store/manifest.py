"""What a clustering job's manifest records. Changing a field's meaning needs a new format."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from streamclust.errors import InputError
from streamclust.runtime.names import listing
from streamclust.store.edits import Edit, Edited, with_merges
from streamclust.store.files import FileRef
from streamclust.store.folder import JobFolder
from streamclust.store.records import INLINE, load, stored_as

KIND = "clusters"

Kind = Literal["fit", "refit", "refresh", "append"]
Stage = Literal["read", "group", "check", "match", "start", "carry", "scan", "done"]


@dataclass(frozen=True)
class Scan:
    """One whole pass over the rows. `Job.scans` yields them, and `Status.scans` lists them.

    Attributes:
        number: Counts from 1 in each run.
        moved: How many rows changed cluster, or were given their first.
        objective: The method's own measure of the clusters after the scan.
        seconds: How long the scan took.
        clusters: How many clusters there were after it, before any merging.

    Example:
        >>> job = sc.Job("job", [["tea", "milk"], ["tea", "milk"], ["saw"]], sc.Clope(1.5))
        >>> [(scan.number, scan.moved, scan.clusters) for scan in job.scans()]
        [(1, 3, 2), (2, 0, 2)]
    """

    number: int
    moved: int
    objective: float
    seconds: float
    clusters: int


@dataclass
class Segment:
    """A run of rows in the spool."""

    rows: int
    items: FileRef
    keys: FileRef | None = None
    given: FileRef | None = None
    #: Each row's slot in the run's model. None until a scan reaches the segment.
    labels: FileRef | None = None


@dataclass
class Spool:
    segments: list[Segment] = field(default_factory=list)
    vocabulary: FileRef | None = None

    @property
    def rows(self) -> int:
        return sum(segment.rows for segment in self.segments)


@dataclass
class ScanPoint:
    """How far the current scan has come."""

    segment: int = 0
    row: int = 0
    moved: int = 0
    seconds: float = 0.0


@dataclass
class Wave:
    """Parts that workers scan side by side."""

    #: What they all start from.
    model: FileRef
    #: The first part after them.
    end: int
    #: The slots that held rows in that model, and so may yet receive more.
    occupied: list[int]


@dataclass
class SourceRows:
    """What was read of the source."""

    #: The columns in use (encoding.roles.Roles), once the first rows have been seen.
    roles: dict[str, Any] | None = field(default=None, metadata=stored_as("shape"))
    #: The cursor's position after the last spooled row, and its fingerprint when reading began.
    position: Any = None
    fingerprint: Any = None
    spool: Spool = field(default_factory=Spool)
    #: For rows that workers share: how many segments each part has.
    parts: list[int] | None = None
    #: What the user was told about the rows.
    notices: list[str] = field(default_factory=list)
    #: The rows that were left out for want of a key.
    skipped: int = 0
    #: What the source's files held, by which a later run knows those that it need not read.
    stamps: FileRef | None = None


@dataclass
class Clusters:
    """A model, and what `status` says of it without opening its file."""

    model: FileRef | None = None
    scans: list[Scan] = field(default_factory=list)
    converged: bool = False
    items: int = 0
    summary: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Sign:
    """How far one measure of a run lies from the last sound result."""

    #: From 0 to 1. The run is suspect if this is above the measure's threshold.
    share: float
    reason: str


@dataclass(frozen=True)
class Result:
    """A finished run: its rows with their labels, its model, and its clusters' numbers."""

    number: int
    kind: Kind
    settings: dict[str, Any]
    started: str
    read: SourceRows = field(metadata=INLINE)
    clusters: Clusters = field(metadata=INLINE)
    #: Other than "done" only in a look at an unfinished run.
    stage: Stage = "done"
    #: The limits that ended the scans: max_scans and tolerance.
    limits: dict[str, float] = field(default_factory=dict)
    #: As `numbers`, when the run ended.
    run_numbers: dict[str, int] = field(default_factory=dict, metadata=stored_as("numbers"))
    #: The lowest number that has never been used.
    next_number: int = 0
    #: As `sizes`, when the run ended.
    run_sizes: dict[str, int] = field(default_factory=dict, metadata=stored_as("sizes"))
    #: What each cluster looked like when it was new, those that have gone included.
    portraits: FileRef | None = None
    #: The rows of the fit or refit that it descends from.
    fitted_rows: int | None = None
    #: The signs that were over their thresholds, by "measure" or "measure:column".
    signs: dict[str, Sign] = field(default_factory=dict)
    #: Those that its owner has accepted, and that have come again every night since.
    excused: list[str] = field(default_factory=list)
    #: Every rename and merge since the job's last fit, oldest first.
    edits: list[Edit] = field(default_factory=list)

    @cached_property
    def edited(self) -> Edited:
        return Edited.by(self.edits)

    @cached_property
    def numbers(self) -> dict[str, int]:
        """The public number of each cluster, by the method's identity for it."""
        return {who: self.edited.number(number) for who, number in self.run_numbers.items()}

    @cached_property
    def sizes(self) -> dict[str, int]:
        """The rows of each cluster, by its number."""
        sizes = Counter[int]()
        for number, rows in self.run_sizes.items():
            sizes[self.edited.number(int(number))] += rows
        return {str(number): sizes[number] for number in sorted(sizes)}

    @property
    def names(self) -> dict[int, str]:
        """Those that the user gave, of the clusters that it has."""
        return {n: name for n, name in sorted(self.edited.names.items()) if str(n) in self.sizes}

    @property
    def summary(self) -> str:
        return with_merges(self.clusters.summary, self.numbers.values())

    @property
    def suspect(self) -> list[str]:
        """The reasons: one for each measure, from the column that is worst off."""
        keys = sorted(self.signs, key=lambda key: -self.signs[key].share)
        reasons = []
        for name in dict.fromkeys(key.partition(":")[0] for key in self.signs):
            worst, *others = (key for key in keys if key.partition(":")[0] == name)
            columns = listing(key.partition(":")[2] for key in others)
            more = f", and likewise in {columns}" if others else ""
            reasons.append(f"{self.signs[worst].reason}{more} ({name})")
        return reasons


@dataclass
class Bookmark:
    """Where in its stage a run stands."""

    #: Whether a read was under way. One that left no position starts again.
    reading: bool = False
    #: Whether the read stopped at a bad row. Other settings may then start afresh.
    faulty: bool = False
    #: Lines waiting to be grouped into baskets.
    lines: Spool | None = None
    #: How many more were read, and joined at once to the line before them.
    lines_joined: int = 0
    #: The finished steps of the method's initialisation, and their results.
    step_names: list[str] = field(default_factory=list)
    steps: FileRef | None = None
    point: ScanPoint = field(default_factory=ScanPoint, metadata=stored_as("place"))
    wave: Wave | None = None


@dataclass
class Run:
    """One reading and clustering of the source, which may span many processes."""

    number: int
    kind: Kind
    settings: dict[str, Any]
    started: str
    stage: Stage = "read"
    seconds: float = 0.0
    #: An append leaves the segments before this one alone.
    first_segment: int = 0
    read: SourceRows = field(default_factory=SourceRows, metadata=INLINE)
    clusters: Clusters = field(default_factory=Clusters, metadata=INLINE)
    at: Bookmark = field(default_factory=Bookmark, metadata=INLINE)
    #: Rows added, updated and removed since the run before.
    changes: dict[str, int] = field(default_factory=dict)
    #: The mean scores of old and of new rows under the model before.
    fit: dict[str, float] = field(default_factory=dict)
    #: Which of the manifest's results it goes on from.
    base: Literal["result", "sound", "held"] = "result"
    #: For each segment, the slots that its unchanged rows had there.
    carried: list[FileRef] | None = None
    signs: dict[str, Sign] = field(default_factory=dict)

    @property
    def afresh(self) -> bool:
        """Whether it needs nothing of an earlier result until its end."""
        return self.kind in ("fit", "refit")

    @property
    def new_segments(self) -> list[Segment]:
        """Those that this run has spooled itself."""
        return self.read.spool.segments[self.first_segment :]

    @property
    def new_rows(self) -> int:
        return sum(segment.rows for segment in self.new_segments)

    @property
    def rows_read(self) -> int:
        return self.at.lines.rows + self.at.lines_joined if self.at.lines else self.new_rows

    @property
    def rows_scanned(self) -> int:
        passed = self.read.spool.segments[self.first_segment : self.at.point.segment]
        return self.at.point.row + sum(segment.rows for segment in passed)

    @property
    def scan_number(self) -> int | None:
        return len(self.clusters.scans) + 1 if self.stage == "scan" else None

    @property
    def resumable(self) -> bool:
        """Whether there is any work to go on from."""
        return self.stage != "read" or self.read.position is not None or bool(self.read.parts)

    def so_far(self) -> Result:
        """As it stands, with its clusters not yet numbered."""
        return Result(
            self.number,
            self.kind,
            self.settings,
            self.started,
            self.read,
            self.clusters,
            self.stage,
        )


@dataclass
class Manifest:
    kind: str = KIND
    #: The limits and the output of the last command, for `Job.open`.
    options: dict[str, Any] = field(default_factory=dict)
    #: Where the labels of the last finished run were bound, with a table's database spelled out.
    output: dict[str, str | None] = field(default_factory=dict)
    #: The columns that they had beside the key and the cluster.
    extras: list[str] = field(default_factory=list)
    #: Names the job in the tables that it writes, wherever its folder is.
    id: str | None = None
    #: The unfinished run; and an unfinished refit or restart that waits while others go on.
    run: Run | None = None
    parked: Run | None = None
    #: The job's labels and model.
    result: Result | None = None
    #: What the output had before `result`, for a rollback.
    previous: Result | None = None
    #: The last result that was not suspect, if `result` is.
    sound: Result | None = None
    #: A suspect result that the guard keeps from the output.
    held: Result | None = None
    #: Whether the output is up to date, and the number of the last result that reached it.
    published: bool = False
    last_published: int | None = None
    #: Whether the unfinished work is of rows from before a failure or from another source.
    stale: bool = False
    #: The lowest cluster number that no result has had, kept or not.
    next_number: int = 0
    #: A summary of each recent run, oldest first.
    history: list[dict[str, Any]] = field(default_factory=list)
    #: Why the last command failed, if it did.
    error: str | None = None
    #: Whether it paused with nothing gained, so that the next must outstay its time limit.
    stalled: bool = False

    @property
    def last_sound(self) -> Result | None:
        return self.sound or self.result

    @property
    def next_run(self) -> int:
        runs = [run.number for run in (self.run, self.parked) if run]
        return 1 + max([0, *runs, *(each["number"] for each in self.history)])

    @property
    def newest(self) -> Run | Result | None:
        """That whose settings bind the next command."""
        return self.run if self.run and not self.run.at.faulty else self.result


def manifest_from(content: dict[str, Any], folder: JobFolder) -> Manifest:
    folder.require_kind(content, KIND)
    manifest = load(Manifest, content)
    if "id" not in content:
        _upgrade(manifest)
    return manifest


def _upgrade(manifest: Manifest) -> None:
    """From format 1."""
    manifest.output = {n: where for n, where in manifest.options.items() if n.startswith("output")}
    if result := manifest.result:
        fits = [each["rows"] for each in manifest.history if each["kind"] == "fit"]
        manifest.result = replace(result, fitted_rows=fits[-1] if fits else result.read.spool.rows)
        manifest.next_number = result.next_number
        manifest.last_published = result.number if manifest.published else None
    for record in manifest.history:
        record |= {"state": "done", "error": None, "suspect": [], "relabelled": None}
    for each in (manifest.run, manifest.result):
        if each is not None:
            _mend_unlike(each.settings, each.read.roles or {})


def _mend_unlike(settings: dict[str, Any], roles: dict[str, Any]) -> None:
    """Format 1 recorded a folder's path even where it used the column of that name."""
    for column in roles.get("unlike_columns", ()):
        settings["unlike"] = [
            column if name.endswith(f"/{column}") and name not in roles["unlike_jobs"] else name
            for name in settings["unlike"]
        ]


def read_manifest(folder: JobFolder) -> Manifest:
    content = folder.read()
    if content is None:
        raise InputError(
            f"There is no job in {folder.path}. Start one with `streamclust fit` or `Job.run`."
        )
    return manifest_from(content, folder)
