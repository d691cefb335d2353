"""All that `describe` and the report say of a clustering."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from streamclust.engine.status import suspicions
from streamclust.errors import InputError, MemoryBudgetError
from streamclust.explain.clusters import Cluster
from streamclust.explain.compare import Comparison, comparison_of
from streamclust.explain.crossing import crossed
from streamclust.explain.examples import Example, find_examples
from streamclust.explain.odd import OddRow, odd_rows
from streamclust.explain.profiles import Profiles
from streamclust.explain.stability import stabilities
from streamclust.explain.tree import Merge, merges
from streamclust.explain.worth import Profile, Table, profiles_of, tables_of
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.runtime.units import plural, whole_number
from streamclust.sources.source import Source, as_names
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Scan, read_manifest
from streamclust.store.result import ResultReader, SupersededError, reading


@dataclass(frozen=True)
class Asked:
    """What to work out beyond the clusters' own counts. `Job.describe` documents the fields."""

    compare: str | None = None
    profile: str | Sequence[str] | None = None
    typical: int = 3
    stability: bool = False
    odd: int | None = None
    tree: bool = False
    #: A report has stability unasked, and so goes without it rather than fail.
    for_report: bool = False

    def __post_init__(self) -> None:
        if self.compare is not None and not isinstance(self.compare, str):
            raise InputError(f"--compare takes the name of one column, not {self.compare!r}.")
        whole_number(self.typical, "typical", 0)
        if self.odd is not None:
            whole_number(self.odd, "odd", 0)

    @property
    def reads_source(self) -> bool:
        return self.compare is not None or bool(as_names(self.profile))

    @property
    def takes_long(self) -> bool:
        return self.reads_source or self.stability or bool(self.odd)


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
    # A pickle holds the fields in this order, so new ones come last.
    profile: list[Profile] = field(default_factory=list)
    odd: list[OddRow] | None = None
    tree: list[Merge] | None = None
    _stability: dict[int, float] | None = None
    _profiles: Profiles = field(kw_only=True)

    @property
    def clusters(self) -> Sequence[Cluster]:
        """Each `Cluster`, in order of number."""
        clusters, stability = self._profiles.clusters, self._stability
        if stability is None:
            return clusters
        return tuple(replace(each, stability=stability.get(each.cluster)) for each in clusters)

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

    @property
    def _worth(self) -> list[Table]:
        return tables_of(self.profile, self._profiles.model.roles.key, self.rows)

    @property
    def _classes(self) -> Comparison | None:
        """The comparison, unless its column holds amounts, which `_worth` shows instead."""
        crossed = self.comparison
        summed = {each.column for each in self.profile if each.kind != "categories"}
        return None if crossed and crossed.column in summed and crossed._scattered else crossed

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
        if self.comparison and not self._classes:
            found.append(
                f"{self.comparison.column} holds amounts and not classes, so it is profiled "
                "instead of compared."
            )
        return found + [
            f"Information shared with {given['name']}: {given['ami']:z.2f} "
            "(0 is unrelated, 1 is the same grouping)."
            for given in details.get("unlike", ())
        ]


def describe_model(profiles: Profiles, *, tree: bool = False) -> Account:
    learner = profiles.model.learner
    details = learner.details()
    return Account(
        int(learner.features.n.sum()) + details.get("outliers", 0),
        profiles.model.summary(),
        details,
        learner.warnings(),
        tree=merges(profiles) if tree else None,
        _profiles=profiles,
    )


def describe_job(
    folder: JobFolder,
    source: Source,
    asked: Asked,
    resources: Resources,
    control: Control,
    output: Path | None = None,
) -> Account:
    """Of one result throughout, even if a writer is at work. It is bound for the file `output`."""

    def described(reader: ResultReader) -> Account:
        account = _described(reader, asked.typical)
        if asked.reads_source:
            account = _with_source(account, reader, source, asked, resources, control, output)
        if asked.odd is not None:
            odd = odd_rows(reader, account._profiles, asked.odd, resources, control)
            account = replace(account, odd=odd)
        if asked.stability:
            try:
                account = replace(account, _stability=stabilities(reader, resources, control))
            except MemoryBudgetError:
                if not asked.for_report:
                    raise
                account.warnings.append("Stability is not shown, since it needs more --memory.")
        return account

    try:
        account = reading(folder, described)
    except SupersededError:
        if asked.reads_source or asked.odd or (asked.stability and not asked.for_report):
            raise
        account = _described(ResultReader.of(folder), None)
    return replace(account, tree=merges(account._profiles)) if asked.tree else account


def _with_source(
    account: Account,
    reader: ResultReader,
    source: Source,
    asked: Asked,
    resources: Resources,
    control: Control,
    output: Path | None,
) -> Account:
    """With the comparison and the profiles, from one read."""
    numbers = [each.cluster for each in account.clusters] + [-1] * bool(account.unclustered)
    comparison, profile, warnings = None, list[Profile](), list(account.warnings)
    names = as_names(asked.profile)
    with crossed(reader, source, names, asked.compare, resources, control, output) as crossing:
        for each in crossing.wanted:
            if each.compared:
                comparison = comparison_of(crossing, each, reader.model.roles)
            amounts = each.compared and each.numbers and comparison and comparison._scattered
            if each.profiled or amounts:
                found, doubts = profiles_of(crossing, each, numbers)
                profile += found
                warnings += [doubt for doubt in doubts if doubt not in warnings]
    if profile and crossing.unmatched:
        gone = plural(crossing.unmatched, "row")
        warnings.append(f"The source no longer has {gone} of the job's, so no profile counts them.")
    return replace(account, comparison=comparison, profile=profile, warnings=warnings)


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
        result.summary,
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
