"""All that `describe` and the report say of a clustering."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from streamclust.control import Control
from streamclust.errors import JobDamagedError, StreamclustError
from streamclust.explain import notebook, tables
from streamclust.explain.compare import Comparison, compare
from streamclust.explain.examples import Example, find_examples
from streamclust.explain.moments import Moments
from streamclust.explain.profiles import Cluster
from streamclust.resources import Resources
from streamclust.result import Result
from streamclust.sources.source import Source
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Scan, read_manifest
from streamclust.text import visible
from streamclust.units import plural, whole_number

if TYPE_CHECKING:
    from streamclust.model import Model

_ATTEMPTS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """What each cluster is. Get one from `Job.describe` or `Model.describe`.

    It is all in memory, and stays as it is when the job moves on.
    """

    model: "Model"
    #: The rows that were read; for a model without its job, those in its clusters.
    rows: int
    #: The method in one line, what it chose and why, and any doubts about the result.
    summary: str
    details: dict[str, Any]
    warnings: list[str]
    #: By cluster. A model without its job has no rows to show.
    typical: dict[int, list[Example]] = field(default_factory=dict)
    #: Examples from a forward search, whose `details` has the number of each.
    borderline: list[Example] = field(default_factory=list)
    outliers: list[Example] = field(default_factory=list)
    comparison: Comparison | None = None
    _scans: list[Scan] = field(default_factory=list)
    _converged: bool = False
    #: Why the job's last command failed, which is no part of what its clusters are.
    _error: str | None = None
    _history: list[dict[str, Any]] = field(default_factory=list)

    @property
    def clusters(self) -> Sequence[Cluster]:
        return self.model.clusters

    @property
    def unclustered(self) -> int:
        """Rows with the label -1."""
        return self.rows - sum(cluster.n for cluster in self.clusters)

    def to_dict(self, top: int | None = 100) -> dict[str, Any]:
        """As `describe --json` prints it, with the `top` items of each cluster, or all for None."""
        top = None if top is None else whole_number(top, "top", 1)
        found: dict[str, Any] = {
            "rows": self.rows,
            "unclustered": self.unclustered,
            "method": self.model.method.name,
            "summary": self.summary,
            "details": self.details,
            "warnings": self.warnings,
            "clusters": [self._cluster_dict(cluster, top) for cluster in self.clusters],
        }
        if "borderline" in self.details:
            found["borderline"] = [asdict(row) for row in self.borderline]
            found["outliers"] = [asdict(row) for row in self.outliers]
        if self.comparison:
            counts = tables.crossed(self.comparison)
            found["comparison"] = vars(self.comparison) | {"counts": counts}
        return found

    def to_arrow(self, table: tables.Name = "clusters", *, top: int | None = None) -> pa.Table:
        """One of the tables "clusters", "items", "columns", "typical" and "comparison".

        `top` limits the items, or the numeric columns, of each cluster.
        """
        return tables.table_of(self, table, None if top is None else whole_number(top, "top", 1))

    def __repr__(self) -> str:
        return visible(f"<Description: {self._headline}; {self.summary}>")

    def _repr_html_(self) -> str:
        return notebook.description_html(self)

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

    def _cluster_dict(self, cluster: Cluster, top: int | None) -> dict[str, Any]:
        names = ("cluster", "name", "n", "s", "w", "share")
        found = {name: getattr(cluster, name) for name in names}
        found["items"] = [dict(vars(item)) for item in cluster.items(top)]
        if cluster.subspace is not None:
            found["subspace"] = list(cluster.subspace)
        if cluster.columns:
            found["columns"] = [asdict(column) for column in cluster.columns[:top]]
        rows = self.typical.get(cluster.cluster, ())
        return found | {"typical": [{"key": row.key, "items": row.items} for row in rows]}


def describe_job(
    folder: JobFolder,
    source: Source,
    resources: Resources,
    control: Control,
    *,
    column: str | None = None,
    typical: int = 3,
    output: Path | None = None,
) -> Description:
    """Of one run throughout: if a writer replaces that run meanwhile, this starts again."""
    typical = whole_number(typical, "typical", 0)
    for _ in range(_ATTEMPTS):
        result = Result.of(folder)
        try:
            crossed = None
            if column is not None:
                crossed = compare(result, source, column, resources, control, output)
            return replace(_described(result, typical), comparison=crossed)
        except JobDamagedError:
            if not result._superseded():
                raise
    if column is None:
        return _described(Result.of(folder), None)
    raise StreamclustError(
        f"The job in {folder.path} kept replacing its labels while they were read. It was not "
        "disturbed; try again when its run has ended."
    )


def _described(result: Result, typical: int | None) -> Description:
    """With None for `typical`, from the model alone."""
    from streamclust.model import Model

    run, manifest = result.run, read_manifest(result.folder)
    numeric = typical is not None and result.model().space.numeric
    model = Model(result.model(), Moments.of(result) if numeric else None)
    examples = find_examples(result, model, typical or 0)
    warnings = run.notices + run.warnings
    if typical is None:
        warnings.append("The job is changing too fast for its rows to be read, so none is shown.")
    if run.stage != "done":
        warnings.append(
            f"The job is not finished: these are its clusters after "
            f"{plural(len(run.scans), 'scan')}, and they may change."
        )
    return Description(
        model,
        run.spool.rows,
        run.summary,
        run.details,
        warnings,
        **vars(examples),
        _scans=run.scans,
        _converged=run.converged,
        _error=manifest.error,
        _history=manifest.history if manifest.result == run else [],
    )
