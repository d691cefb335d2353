"""All that `describe` and the report say of a clustering."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from streamclust.engine.status import suspicions
from streamclust.explain.clusters import Cluster
from streamclust.explain.compare import Comparison, compare
from streamclust.explain.examples import Example, find_examples
from streamclust.explain.profiles import Profiles
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.runtime.units import plural, whole_number
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Scan, read_manifest
from streamclust.store.result import ResultReader, SupersededError, reading


@dataclass(frozen=True, eq=False, repr=False)
class Account:
    """The data of a `Description`, which documents its fields."""

    rows: int
    summary: str
    details: dict[str, Any]
    warnings: list[str]
    typical: dict[int, list[Example]] = field(default_factory=dict)
    borderline: list[Example] = field(default_factory=list)
    outliers: list[Example] = field(default_factory=list)
    comparison: Comparison | None = None
    _scans: list[Scan] = field(default_factory=list)
    _converged: bool = False
    #: Why the job's last command failed, which is no part of what its clusters are.
    _error: str | None = None
    _history: list[dict[str, Any]] = field(default_factory=list)
    _profiles: Profiles = field(kw_only=True)

    @property
    def clusters(self) -> Sequence[Cluster]:
        """Each `Cluster`, in order of number."""
        return self._profiles.clusters

    @property
    def unclustered(self) -> int:
        """How many rows have the label -1: outliers, and rows with no usable item."""
        return self.rows - sum(cluster.n for cluster in self.clusters)

    @property
    def _headline(self) -> str:
        return f"{plural(self.rows, 'row')} in {plural(len(self.clusters), 'cluster')}"

    @property
    def _all_warnings(self) -> list[str]:
        return self.warnings + [f"The job's last run failed. {self._error}"] * bool(self._error)

    def _largest(self, count: int) -> list[Cluster]:
        return sorted(self.clusters, key=lambda cluster: -cluster.n)[:count]

    @property
    def _remarks(self) -> list[str]:
        """Sentences on the rows that fit badly, and on the clusterings to be unlike."""
        details, found = self.details, []
        outliers = details.get("outliers", 0)
        if "borderline" in details:
            found.append(
                f"Borderline between two clusters: {plural(details['borderline'], 'row')}. "
                f"Outliers, in no cluster: {plural(outliers, 'row')}."
            )
        if self.unclustered > outliers:
            empty = plural(self.unclustered - outliers, "row")
            found.append(f"In no cluster, for want of a usable item: {empty}.")
        return found + [
            f"Information shared with {given['name']}: {given['ami']:z.2f} "
            "(0 is unrelated, 1 is the same grouping)."
            for given in details.get("unlike", ())
        ]


def describe_model(profiles: Profiles) -> Account:
    learner = profiles.model.learner
    details = learner.details()
    rows = int(learner.features.n.sum()) + details.get("outliers", 0)
    return Account(rows, learner.summary(), details, learner.warnings(), _profiles=profiles)


def describe_job(
    folder: JobFolder,
    source: Source,
    resources: Resources,
    control: Control,
    *,
    column: str | None = None,
    typical: int = 3,
    output: Path | None = None,
) -> Account:
    """Of one result throughout, even if a writer is at work."""
    typical = whole_number(typical, "typical", 0)

    def described(reader: ResultReader) -> Account:
        if column is None:
            return _described(reader, typical)
        crossed = compare(reader, source, column, resources, control, output)
        return replace(_described(reader, typical), comparison=crossed)

    try:
        return reading(folder, described)
    except SupersededError:
        if column is not None:
            raise
        return _described(ResultReader.of(folder), None)


def _described(reader: ResultReader, typical: int | None) -> Account:
    """With None for `typical`, from the model alone."""
    result, clusters, manifest = reader.result, reader.result.clusters, read_manifest(reader.folder)
    profiles = Profiles(reader.model, None if typical is None else reader.moments())
    examples = find_examples(reader, profiles, typical or 0)
    warnings = result.read.notices + clusters.warnings + suspicions(manifest)
    if typical is None:
        warnings.append("The job is changing too fast for its rows to be read, so none is shown.")
    if result.stage != "done":
        warnings.append(
            f"The job is not finished: these are its clusters after "
            f"{plural(len(clusters.scans), 'scan')}, and they may change."
        )
    return Account(
        result.read.spool.rows,
        clusters.summary,
        clusters.details,
        warnings,
        **vars(examples),
        _scans=clusters.scans,
        _converged=clusters.converged,
        _error=manifest.error,
        _history=[
            run for run in manifest.history if run["state"] == "done" and manifest.result == result
        ],
        _profiles=profiles,
    )
