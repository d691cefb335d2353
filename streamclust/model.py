"""A fitted model: its clusters, their description, and labels for rows that it has not seen."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Unpack, overload

import numpy as np
import pyarrow as pa

from streamclust.engine.extras import Extras
from streamclust.engine.loop import log
from streamclust.engine.options import (
    EXTRAS,
    OutputArguments,
    RunOptions,
    extras,
    keywords,
    refuse_unknown,
)
from streamclust.engine.predict import predict, predict_to
from streamclust.engine.predict_one import RowLabeller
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
from streamclust.runtime.storage.address import require_local
from streamclust.runtime.text import visible
from streamclust.runtime.units import plural, whole_number
from streamclust.sources.source import Source, as_source
from streamclust.store.folder import JobFolder
from streamclust.store.model_file import Arrays, load_model, save_model
from streamclust.store.model_state import ModelState
from streamclust.store.moments import Moments
from streamclust.store.result import ResultReader
from streamclust.store.settings import source_from

_WITHOUT_TOP = ("clusters", "typical", "comparison", "profile", "odd", "tree")


class Model:
    """The clusters of a job at one moment, without its rows. It describes them and labels others.

    Get one from `Job.model`, `Clustering.model` or `Model.load`; the constructor is private.

    Example:
        >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
        >>> model = sc.cluster(baskets, sc.Clope(1.5)).model
        >>> [cluster.n for cluster in model.clusters]
        [2, 1]
    """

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
        """The method that made the clusters, with the settings that it was given."""
        return method_from(self._profiles.model.settings)

    @property
    def clusters(self) -> Sequence[Cluster]:
        """Each `Cluster`, in order of number. A refresh may leave gaps: see `cluster`."""
        return self._profiles.clusters

    def cluster(self, number: int) -> Cluster:
        """Find a cluster by its number, which after a refresh may not be its place in `clusters`.

        Args:
            number: The cluster's number in the labels.

        Returns:
            The `Cluster`.

        Raises:
            KeyError: No cluster has that number.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> model = sc.cluster(baskets, sc.Clope(1.5)).model
            >>> model.cluster(1).occ
            {'nails': 1, 'saw': 1}
        """
        for cluster in self.clusters:
            if cluster.cluster == number:
                return cluster
        raise KeyError(f"There is no cluster {number!r}.")

    def describe(self, *, tree: bool = False) -> "Description":
        """Say what each cluster is.

        Args:
            tree: Whether to work out how the clusters merge into fewer.

        Returns:
            A `Description` without typical rows, which a model lacks. `Job.describe` has them.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> model = sc.cluster(baskets, sc.Clope(1.5)).model
            >>> model.describe().to_arrow()["n"].to_pylist()
            [2, 1]
        """
        return Description._of(describe_model(self._profiles, tree=tree), self)

    def report(
        self, path: str | os.PathLike[str], *, title: str | None = None, tree: bool = False
    ) -> None:
        """Write the report, one HTML file. It needs the `report` extra.

        It shows no rows, stability or history of runs. For those, use `Job.report`.

        Args:
            path: The file to write or replace. It must end in .html or .htm.
            title, tree: As for `Job.report`.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> model = sc.cluster(baskets, sc.Clope(1.5)).model
            >>> model.report("clusters.html")
        """
        write_report(path, lambda: self.describe(tree=tree), self._folder, title=title)

    def predict(
        self,
        source: Source | Any,
        *,
        memory: str | int = "1GB",
        threads: int | None = None,
        scheduler: Any = None,
        with_: str | Sequence[str] | None = None,
    ) -> pa.RecordBatchReader:
        """Label other rows. The model does not change.

        Args:
            source: A `Source`, or anything that one takes. Columns are matched by name. The key,
                the item column, the missing values and the form of a text file are those of the
                fit, unless the `Source` gives others.
            memory: The memory budget, in bytes or as text such as "2GB".
            threads: How many threads label rows. None means one for each processor.
            scheduler: A Dask scheduler's address, or a `distributed.Client`, to share the work.
            with_: More columns, as `--with` adds: "name", "confidence" or a list of both.

        Returns:
            A stream of the key columns (or `row`), `cluster`, and a `score` from 0 to 1 for how
            well the row fits. A row with no item that the model knows gets -1 and 0.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> model = sc.cluster(baskets, sc.Clope(1.5)).model
            >>> model.predict([["saw"], ["tea", "kelp"], ["kelp"]]).read_all().to_pydict()
            {'row': [0, 1, 2], 'cluster': [1, 0, -1], 'score': [1.0, 0.5, 0.0]}
        """
        options = RunOptions.parse(memory=memory, threads=threads, scheduler=scheduler, with_=with_)
        more = self._extras(options.with_)
        return predict(more, as_source(source), options.resources(None), Control())

    @overload
    def predict_one(self, row: Any) -> int: ...

    @overload
    def predict_one(self, row: Any, *, with_: str | Sequence[str]) -> dict[str, Any]: ...

    def predict_one(
        self, row: Any, *, with_: str | Sequence[str] | None = None
    ) -> int | dict[str, Any]:
        """Label one row as `predict` would, but in microseconds and with nothing logged.

        Threads may share the model. The first call indexes its items.

        Args:
            row: A basket, as a list, tuple or set of items; or a dict of values by column, with
                None for a missing one. Columns that the model does not use are passed over.
            with_: What to give beside the cluster: any of "name", "score" and "confidence".

        Returns:
            The cluster's number, or -1 for a row with no item that the model knows. Given `with_`,
            a dict of `cluster` and those.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> model = sc.cluster(baskets, sc.Clope(1.5)).model
            >>> model.predict_one(["saw"]), model.predict_one(["tea", "kelp"], with_="score")
            (1, {'cluster': 0, 'score': 0.5})
        """
        wanted = extras(with_, ("score", *EXTRAS))
        found = self._one_by_one.label(row, wanted)
        cluster: int = found["cluster"]
        if with_ is None:
            return cluster
        if "name" in wanted:
            found["name"] = self._profiles.names.get(cluster)
        return {name: found[name] for name in ("cluster", *wanted)}

    @cached_property
    def _one_by_one(self) -> RowLabeller:
        return RowLabeller(self._profiles.labeller)

    def write_predictions(self, source: Source | Any, **options: Unpack[OutputArguments]) -> None:
        """Label other rows as `predict` does, and write the result to a file or a table.

        Args:
            source: As for `predict`.
            output: A .parquet, .csv or .csv.gz file to write or replace.
            output_table: A database table to write instead, as "name" or "schema.name".
            output_url: That table's database, as a URL, a file or a SQLAlchemy engine. By default
                it is the source's.
            memory, threads, scheduler, with_: As for `predict`.

        Example:
            >>> import pyarrow.parquet as pq
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> model = sc.cluster(baskets, sc.Clope(1.5)).model
            >>> model.write_predictions([["saw"], ["tea"]], output="labels.parquet")
            >>> pq.read_table("labels.parquet")["cluster"].to_pylist()
            [1, 0]
        """
        refuse_unknown(keywords(options), OutputArguments)
        self._predict_to(as_source(source), RunOptions.parse(**options), Control())

    def _predict_to(self, source: Source, options: RunOptions, control: Control) -> None:
        predict_to(self._extras(options.with_), source, options, control, self._folder)

    def _extras(self, wanted: Sequence[str]) -> Extras:
        return Extras(self._profiles.labeller, wanted, lambda: self._profiles.names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to one small file, which `Model.load` reads without the job folder.

        Args:
            path: The file to write. An existing file is replaced only if it is a saved model.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> sc.cluster(baskets, sc.Clope(1.5)).model.save("shop.model")
        """
        require_local(path, "A saved model")
        target = Path(path).expanduser().absolute()
        refuse_overwriting(source_from(self._profiles.model.settings), str(target))
        if self._folder and self._folder.owns(target):
            raise InputError(f"{path} is a place that the job needs for itself. Name another.")
        save_model(target, self._to_arrays())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Model":
        """Read a saved model. For a job's folder, use `Job.open(path).model`.

        Args:
            path: A file that `save` or `streamclust save` wrote.

        Returns:
            The `Model`.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> sc.cluster(baskets, sc.Clope(1.5)).model.save("shop.model")
            >>> len(sc.Model.load("shop.model").clusters)
            2
        """
        return load_model(path, _from_arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return _from_arrays, (self._to_arrays(),)

    def __repr__(self) -> str:
        summary = visible(self._profiles.model.summary())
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

    It is all in memory, and does not change when the job runs again.

    Attributes:
        model: The `Model` that it describes.
        rows: How many rows were read. From `Model.describe`, how many are in the clusters.
        summary: The method in one line.
        details: What the method chose, and why, as JSON values.
        warnings: Anything that makes the result doubtful.
        typical: A list of `Example` rows for each cluster number. `Model.describe` has none.
        borderline, outliers: After a forward search, `Example` rows of each kind. `details` says
            how many there are in all.
        comparison: The `Comparison` with a column, if one was asked for; else None.
        profile: A `Profile` for each profiled column in each cluster.
        odd: The least usual rows, each an `OddRow`, if they were asked for; else None.
        tree: Each `Merge` on the way down to one cluster, if they were asked for; else None.

    Example:
        >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
        >>> description = sc.cluster(baskets, sc.Clope(1.5)).description
        >>> description.rows, len(description.clusters), description.unclustered
        (3, 2, 0)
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
        """The description as `streamclust describe --json` prints it.

        Args:
            top: How many items to give for each cluster, or None for all.

        Returns:
            A dictionary with the list `clusters`, and the facts about the whole result.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> description = sc.cluster(baskets, sc.Clope(1.5)).description
            >>> description.to_dict(top=1)["clusters"][0]["items"]
            [{'item': 'milk', 'count': 2, 'share': 1.0, 'lift': 1.5}]
        """
        return tables.as_dict(self, None if top is None else whole_number(top, "top", 1))

    def to_arrow(self, table: tables.Name = "clusters", *, top: int | None = None) -> pa.Table:
        """One part of the description as a table.

        Args:
            table: "clusters", "items", "columns" (the numeric ones) or "typical"; or, if it was
                asked for, "comparison", "profile" (of numbers), "rates", "odd" or "tree".
            top: How many items, numeric columns or rates to give for each cluster; None for all.

        Returns:
            An Arrow table whose first column is `cluster`.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> description = sc.cluster(baskets, sc.Clope(1.5)).description
            >>> description.to_arrow("items", top=1).select(["cluster", "item"]).to_pydict()
            {'cluster': [0, 1], 'item': ['milk', 'nails']}
        """
        if top is not None and table in _WITHOUT_TOP:
            log.warning('`top` has no effect on the table %r, but on "items" and "columns".', table)
        return tables.table_of(self, table, None if top is None else whole_number(top, "top", 1))

    def __repr__(self) -> str:
        return visible(f"<Description: {self._headline}; {self.summary}>")

    def _repr_html_(self) -> str:
        return notebook.account_html(self)
