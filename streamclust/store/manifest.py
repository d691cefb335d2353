"""What a clustering job's manifest records. Changing a field's meaning needs a new format."""

from dataclasses import dataclass, field
from typing import Any, Literal

from streamclust.errors import InputError
from streamclust.store.files import FileRef
from streamclust.store.folder import JobFolder
from streamclust.store.records import load

KIND = "clusters"

Kind = Literal["fit", "refresh", "append"]
Stage = Literal["read", "group", "check", "match", "start", "carry", "scan", "done"]


@dataclass(frozen=True)
class Scan:
    """One whole pass over the rows."""

    #: From 1 in each run.
    number: int
    #: Rows that changed cluster or were first given one.
    moved: int
    #: The method's own measure afterwards.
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
class Place:
    """How far the scan in hand has come."""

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
class Run:
    """One reading and clustering of the source, which may span many processes."""

    number: int
    kind: Kind
    settings: dict[str, Any]
    started: str
    stage: Stage = "read"
    seconds: float = 0.0

    #: The columns in use (encoding.shape.Shape), once the first rows have been seen.
    shape: dict[str, Any] | None = None
    #: The cursor's position after the last spooled row, and its fingerprint when reading began.
    position: Any = None
    fingerprint: Any = None
    #: Whether a read that cannot be reopened was under way.
    reading: bool = False
    #: Whether the read stopped at a bad row. Other settings may then start afresh.
    faulty: bool = False
    #: Lines waiting to be grouped into baskets.
    lines: Spool | None = None
    spool: Spool = field(default_factory=Spool)
    #: An append leaves the segments before this one alone.
    first_segment: int = 0
    #: Whether rows were appended since the last fit or refresh.
    appended: bool = False
    #: For a run that workers share: how many segments each part has, and the wave in hand.
    parts: list[int] | None = None
    wave: Wave | None = None

    #: The finished steps of the method's initialisation, and their results.
    step_names: list[str] = field(default_factory=list)
    steps: FileRef | None = None
    model: FileRef | None = None
    place: Place = field(default_factory=Place)
    scans: list[Scan] = field(default_factory=list)
    converged: bool = False
    #: The limits that ended the scans: max_scans and tolerance.
    limits: dict[str, float] = field(default_factory=dict)

    #: The public number of each cluster, by the method's identity for it.
    numbers: dict[str, int] = field(default_factory=dict)
    #: The lowest number that has never been used.
    next_number: int = 0

    # The rest is kept for `status`, which opens no data file.
    items: int = 0
    sizes: dict[str, int] = field(default_factory=dict)
    summary: str = ""
    details: dict[str, Any] = field(default_factory=dict)
    #: On the rows, and on the clusters.
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    #: Rows added, updated and removed since the run before.
    changes: dict[str, int] = field(default_factory=dict)
    #: The mean scores of old and of new rows under the model before.
    fit: dict[str, float] = field(default_factory=dict)

    @property
    def new_rows(self) -> int:
        """The rows that this run has spooled itself."""
        return sum(segment.rows for segment in self.spool.segments[self.first_segment :])

    @property
    def rows_scanned(self) -> int:
        passed = self.spool.segments[self.first_segment : self.place.segment]
        return self.place.row + sum(segment.rows for segment in passed)

    @property
    def scan_in_hand(self) -> int | None:
        return len(self.scans) + 1 if self.stage == "scan" else None

    @property
    def resumable(self) -> bool:
        """Whether there is any work to go on from."""
        return self.stage != "read" or self.position is not None or bool(self.parts)


@dataclass
class Manifest:
    kind: str = KIND
    #: The limits and the output of the last command, for `Job.open`.
    options: dict[str, Any] = field(default_factory=dict)
    #: The run in hand, and the last one finished.
    run: Run | None = None
    result: Run | None = None
    #: Whether the result has reached the output.
    published: bool = False
    #: A summary of each recent run, oldest first.
    history: list[dict[str, Any]] = field(default_factory=list)
    #: Why the last command failed, if it did.
    error: str | None = None
    #: Whether it paused with nothing gained, so that the next must outstay its time limit.
    stalled: bool = False

    @property
    def settings(self) -> dict[str, Any] | None:
        newest = self.run if self.run and not self.run.faulty else self.result
        return newest.settings if newest else None


def manifest_from(content: dict[str, Any], folder: JobFolder) -> Manifest:
    if content.get("kind") != KIND:
        raise InputError(
            f"The job in {folder.path} holds {content.get('kind')}, not clusters. Nothing was "
            "touched; name another folder."
        )
    return load(Manifest, content)


def read_manifest(folder: JobFolder) -> Manifest:
    content = folder.read()
    if content is None:
        raise InputError(
            f"There is no job in {folder.path}. Start one with `streamclust fit` or `Job.run`."
        )
    return manifest_from(content, folder)
