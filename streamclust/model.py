"""A fitted model: its clusters, their description, and labels for rows that it has not seen."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pyarrow as pa

from streamclust.engine.options import OutputArguments, RunOptions, refuse_unknown
from streamclust.engine.predict import predict, predict_to
from streamclust.engine.publish import refuse_overwriting
from streamclust.errors import InputError
from streamclust.explain import notebook, tables
from streamclust.explain.account import Account, describe_model
from streamclust.explain.clusters import Cluster
from streamclust.explain.profiles import Profiles
from streamclust.explain.report import write_report
from streamclust.methods.base import Method
from streamclust.methods.registry import method_from
from streamclust.runtime.control import Control
from streamclust.runtime.resources import UNBOUNDED
from streamclust.runtime.text import visible
from streamclust.runtime.units import plural, whole_number
from streamclust.sources.source import Source, as_source
from streamclust.store.folder import JobFolder
from streamclust.store.model_file import Arrays, load_model, save_model
from streamclust.store.model_state import ModelState
from streamclust.store.moments import Moments
from streamclust.store.result import ResultReader
from streamclust.store.settings import source_from


class Model:
    """The clusters of a job at one moment. Get one from `Job.model` or `Model.load`."""

    def __init__(
        self, snapshot: ModelState, moments: Moments | Callable[[], Moments | None] | None = None
    ) -> None:
        self._profiles = Profiles(snapshot, moments)
        self._folder: JobFolder | None = None

    @classmethod
    def _in(cls, folder: JobFolder) -> "Model":
        reader = ResultReader.of(folder)
        model = cls(reader.model, reader.moments)
        model._folder = folder
        return model

    @property
    def method(self) -> Method:
        return method_from(self._profiles.model.settings)

    @property
    def clusters(self) -> Sequence[Cluster]:
        """In order of number. After a refresh the numbers may have gaps: see `cluster`."""
        return self._profiles.clusters

    def cluster(self, number: int) -> Cluster:
        """The cluster that labels call `number`."""
        for cluster in self.clusters:
            if cluster.cluster == number:
                return cluster
        raise KeyError(f"There is no cluster {number!r}.")

    def describe(self) -> "Description":
        """What each cluster is. For typical rows, which a model lacks, use `Job.describe`."""
        return Description._of(describe_model(self._profiles), self)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the report of `describe`. For typical rows and history, use `Job.report`."""
        write_report(path, self.describe, self._folder)

    def predict(
        self,
        source: Source | Any,
        *,
        memory: str | int = "1GB",
        threads: int | None = None,
        scheduler: Any = None,
    ) -> pa.RecordBatchReader:
        """Label other rows, changing nothing: the key, `cluster` and a `score` from 0 to 1.

        Columns are matched by name. What `source` leaves unsaid is as it was for the fit.
        """
        options = RunOptions.parse(memory=memory, threads=threads, scheduler=scheduler)
        return predict(
            self._profiles.labeller, as_source(source), options.resources(None), Control()
        )

    def write_predictions(self, source: Source | Any, **options: Unpack[OutputArguments]) -> None:
        """As `predict`, to the file or table that `output` or `output_table` names."""
        refuse_unknown(options, OutputArguments)
        self._predict_to(as_source(source), RunOptions.parse(**options), Control())

    def _predict_to(self, source: Source, options: RunOptions, control: Control) -> None:
        predict_to(self._profiles.labeller, source, options, control, self._folder)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one small file that `Model.load` reads, with no need of the job folder."""
        target = Path(path).expanduser().absolute()
        refuse_overwriting(source_from(self._profiles.model.settings), str(target))
        if self._folder and self._folder.owns(target):
            raise InputError(f"{path} is a place that the job needs for itself. Name another.")
        save_model(target, self._to_arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """From a file that `save` wrote. For a job's folder, use `Job.open(path).model`."""
        return load_model(path, _from_arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_arrays, (self._to_arrays(),)

    def __repr__(self) -> str:
        summary = visible(self._profiles.model.learner.summary())
        return f"<Model: {plural(len(self._profiles.labeller.numbers), 'cluster')}; {summary}>"

    def _repr_html_(self) -> str:
        return self.describe()._repr_html_()

    def _to_arrays(self) -> Arrays:
        moments = self._profiles.moments
        means = {} if moments is None else {"moments": moments.stacked()}
        return self._profiles.model.to_arrays() | means


def _from_arrays(arrays: Arrays) -> Model:
    """Pickles name this function, so it stays where it is."""
    # joblib may hand over read-only memory maps, which the kernels do not take.
    arrays = {name: a if a.flags.writeable else np.array(a) for name, a in arrays.items()}
    moments = Moments(*arrays["moments"]) if "moments" in arrays else None
    return Model(ModelState.from_arrays(arrays, UNBOUNDED), moments)


@dataclass(frozen=True, eq=False, repr=False)
class _OfModel:
    """A base of its own makes this the first field of a description."""

    model: Model


@dataclass(frozen=True, eq=False, repr=False)
class Description(Account, _OfModel):
    """What each cluster is. Get one from `Job.describe` or `Model.describe`.

    It is all in memory, and stays as it is when the job moves on.

    Attributes:
        model: The `Model` that it describes.
        rows: The rows that were read; for a model without its job, those in its clusters.
        summary: The method in one line.
        details: What the method chose, and why.
        warnings: Any doubts about the result.
        typical: Typical rows, by cluster. A model without its job has no rows to show.
        borderline, outliers: Examples from a forward search, whose `details` counts each.
        comparison: The `Comparison` with a column, if one was asked for.
    """

    _profiles: Profiles = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_profiles", self.model._profiles)

    def __reduce__(self) -> tuple[Any, ...]:
        return Description, tuple(getattr(self, each.name) for each in fields(self) if each.init)

    @classmethod
    def _of(cls, account: Account, model: Model | None = None) -> "Description":
        facts = dict(vars(account))
        profiles = facts.pop("_profiles")
        if model is None:
            model = Model(profiles.model)
            model._profiles = profiles
        return cls(model, **facts)

    def to_dict(self, top: int | None = 100) -> dict[str, Any]:
        """As `describe --json` prints it, with the `top` items of each cluster, or all for None."""
        return tables.as_dict(self, None if top is None else whole_number(top, "top", 1))

    def to_arrow(self, table: tables.Name = "clusters", *, top: int | None = None) -> pa.Table:
        """One of the tables "clusters", "items", "columns", "typical" and "comparison".

        `top` limits the items, or the numeric columns, of each cluster.
        """
        return tables.table_of(self, table, None if top is None else whole_number(top, "top", 1))

    def __repr__(self) -> str:
        return visible(f"<Description: {self._headline}; {self.summary}>")

    def _repr_html_(self) -> str:
        return notebook.account_html(self)
