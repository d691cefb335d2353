"""`cluster` and `inspect`: one call each, with no job folder to look after."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.engine.options import OptionArguments, RunOptions, keywords
from streamclust.engine.preview import preview
from streamclust.errors import InputError
from streamclust.explain.account import Asked
from streamclust.explain.inspection import Inspection
from streamclust.explain.report import write_report
from streamclust.explain.tree import merges
from streamclust.job import Job
from streamclust.methods.base import Labels, Method
from streamclust.model import Description, Model
from streamclust.runtime.control import Control
from streamclust.runtime.names import suggestion
from streamclust.runtime.text import visible
from streamclust.sources.source import Source, as_table
from streamclust.store.packed import PackedJob

_OF_SOURCE = [each.name for each in fields(Source) if each.name != "data" and each.name[0] != "_"]
_OF_LASTING_JOBS = (
    "time_limit",
    "append_only",
    "restart",
    "refit",
    "guard",
    "thresholds",
    "new_source",
)


@dataclass(frozen=True)
class _Kept:
    """All that it takes to have a result's job again."""

    files: PackedJob
    source: Source
    method: Method
    options: RunOptions


@dataclass(frozen=True, eq=False, repr=False)
class Clustering:
    """What `cluster` returns.

    The labels and the model are in memory. So that `describe`, `rename` and `merge` work, it also
    keeps the source, and the encoded rows: in a nameless temporary file, if they are many.

    Attributes:
        labels: A NumPy array with each row's cluster, or -1 for none, in the order of a frame's
            or a file's rows. With one line per item there is a label for each basket. Those, and
            the labels of a database table, are in the order of `keys`.
        keys: An Arrow table with the key columns, or `row`, of each label.
        description: The `Description` of the clusters, with typical rows.

    Example:
        >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
        >>> result = sc.cluster(baskets, sc.Clope(1.5))
        >>> result.labels.tolist(), result.keys.to_pydict()
        ([0, 0, 1], {'row': [0, 1, 2]})
    """

    labels: Labels
    keys: pa.Table
    description: Description
    #: The columns that `with_` asked for.
    _extras: tuple[tuple[str, Any], ...] = ()
    _kept: _Kept | None = None

    @property
    def model(self) -> Model:
        """The `Model`, to predict with or to save."""
        return self.description.model

    def to_arrow(self) -> pa.Table:
        """The labels with their keys, ready to join back to the data.

        Returns:
            An Arrow table of the key columns (or `row`), `cluster`, and those of `with_`.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> sc.cluster(baskets, sc.Clope(1.5)).to_arrow().to_pydict()
            {'row': [0, 1, 2], 'cluster': [0, 0, 1]}
        """
        table = self.keys
        for name, column in (("cluster", pa.array(self.labels)), *self._extras):
            table = table.append_column(name, column)
        return table

    def describe(
        self,
        *,
        compare: str | None = None,
        typical: int = 3,
        profile: str | Sequence[str] | None = None,
        stability: bool = False,
        odd: int | None = None,
        tree: bool = False,
    ) -> Description:
        """Say more of the clusters than `description` does.

        Args:
            compare, typical, profile, stability, odd, tree: As for `Job.describe`.

        Returns:
            A `Description`.

        Example:
            >>> import pyarrow as pa
            >>> table = pa.table({"basket": [["tea"], ["tea"], ["saw"]], "paid": [2.5, 3.5, 9.0]})
            >>> result = sc.cluster(table, sc.Clope(1.5), item="basket")
            >>> [each.sum for each in result.describe(profile="paid").profile]
            [6.0, 9.0]
        """
        return self._describe(Asked(compare, profile, typical, stability, odd, tree))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        compare: str | None = None,
        profile: str | Sequence[str] | None = None,
        stability: bool = True,
        odd: int | None = None,
        tree: bool = False,
    ) -> None:
        """Write the report, one HTML file. It needs the `report` extra.

        Args:
            path: The file to write or replace. It must end in .html or .htm.
            title, compare, profile, stability, odd, tree: As for `Job.report`.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> sc.cluster(baskets, sc.Clope(1.5)).report("clusters.html", title="Our customers")
        """
        stability = stability and self._kept is not None
        asked = Asked(compare, profile, stability=stability, odd=odd, tree=tree, for_report=True)
        write_report(path, lambda: self._describe(asked), title=title)

    def rename(self, cluster: int, name: str) -> "Clustering":
        """Give a cluster a name of your own, in this result and in its model.

        Args:
            cluster, name: As for `Job.rename`.

        Returns:
            This result, which has changed.

        Example:
            >>> result = sc.cluster([["tea"], ["saw"], ["tea"]], sc.Clope(1.5))
            >>> [cluster.name for cluster in result.rename(1, "Carpenters").model.clusters]
            ['tea', 'Carpenters']
        """
        return self._edit(lambda job: job.rename(cluster, name))

    def merge(self, clusters: int | Iterable[int], *more: int) -> "Clustering":
        """Make several clusters one, in this result and in its model.

        Args:
            clusters, more: As for `Job.merge`.

        Returns:
            This result, which has new `labels`. An array that you took from it before is as it was.

        Example:
            >>> result = sc.cluster([["tea"], ["saw"], ["tea"], ["nails"]], sc.Clope(1.5))
            >>> result.merge([1, 2]).labels.tolist()
            [0, 1, 0, 1]
        """
        return self._edit(lambda job: job.merge(clusters, *more))

    @classmethod
    def _of(cls, job: Job) -> "Clustering":
        labelled, options = job.labels().read_all(), job._driver.options
        extras = tuple((name, labelled[name]) for name in options.with_)
        keys = labelled.drop_columns(["cluster", *options.with_])
        labels = labelled["cluster"].to_numpy().copy()
        source = replace(job.source, data=_as_it_stands(job.source.data))
        kept = _Kept(PackedJob(job.path), source, job.method, replace(options, scheduler=None))
        return cls(labels, keys, job.describe(), extras, kept)

    @contextmanager
    def _job(self) -> Iterator[Job]:
        if (kept := self._kept) is None:
            raise InputError(
                "This result was pickled, and so has lost its rows. Cluster them again, or use a "
                "Job, which keeps them in its folder."
            )
        with kept.files.unpacked() as folder:
            job = Job(folder, kept.source, kept.method)
            job._driver.options = kept.options
            yield job

    def _describe(self, asked: Asked) -> Description:
        if not asked.takes_long and asked.typical == Asked.typical:
            tree = merges(self.model._profiles) if asked.tree else None
            return replace(self.description, tree=tree)
        with self._job() as job:
            return Description._of(job._describe(asked))

    def _edit(self, edit: Callable[[Job], object]) -> "Clustering":
        with self._job() as job:
            edit(job)
            vars(self).update(vars(self._of(job)))
        return self

    def __copy__(self) -> "Clustering":
        return replace(self)

    def __getstate__(self) -> dict[str, Any]:
        """The source may be anything, and the rows may be many."""
        return vars(self) | {"_kept": None}

    def __repr__(self) -> str:
        return visible(f"<Clustering: {self.description._headline}; {self.description.summary}>")

    def _repr_html_(self) -> str:
        return self.description._repr_html_()


def cluster(source: Source | Any, method: Method | None = None, **options: Any) -> Clustering:
    """Cluster a data frame, or any other source, in one call.

    It runs a job in a temporary folder and then removes the folder. Use a `Job` for work that
    should survive an interruption, or whose labels do not fit in memory.

    Args:
        source: A `Source`, or anything that one takes. For the default method, a 2-D array with
            fractions is a table, whose columns are c0, c1 and so on.
        method: Such as `Clope(2.6)`. None means `MinCEntropy()`.
        table, query, where, skip_null_keys: Which rows to read, as for `Source`.
        key, item, columns, exclude: Which columns identify a row and hold its items, likewise.
        split, separator, matrix, attributes: Other shapes of rows, likewise.
        baskets, no_header, header_rows, delimiter, encoding: How to read a text file, likewise.
        missing, min_support, bin: How values become items, likewise.
        numeric, categorical, decimal: Which columns are numbers and how they are written, likewise.
        max_scans, tolerance: When to stop, as for `Job`.
        memory, threads, scheduler, checkpoint_every: Resources and checkpoints, likewise.
        output, output_table, output_url: A file or table to write the labels to as well.
        with_: More columns for those and for `to_arrow`: "name", "confidence" or both.

    Returns:
        A `Clustering`, with the labels, the model and a description.

    Example:
        >>> import pyarrow as pa
        >>> lines = pa.table({"order": [7, 7, 8, 9], "sku": ["tea", "milk", "saw", "tea"]})
        >>> sc.cluster(lines, sc.Clope(1.5), key="order", item="sku").to_arrow().to_pydict()
        {'order': [7, 8, 9], 'cluster': [0, 1, 0]}
    """
    with finished_job(source, method, **options) as job:
        return Clustering._of(job)


def inspect(source: Source | Any, **options: Any) -> Inspection:
    """Look at a source's first rows, and say how it is best read. Nothing is written.

    Args:
        source: A `Source`, or anything that one takes but a stream that can be read only once.
        table, query, where, skip_null_keys: Which rows to read, as for `Source`.
        key, item, columns, exclude: Which columns identify a row and hold its items, likewise.
        split, separator, matrix, attributes: Other shapes of rows, likewise.
        baskets, no_header, header_rows, delimiter, encoding: How to read a text file, likewise.
        missing, min_support, bin: How values become items, likewise.
        numeric, categorical, decimal: Which columns are numbers and how they are written, likewise.

    Returns:
        An `Inspection`, whose `source` has these options and those that the rows call for.

    Example:
        >>> import pyarrow as pa
        >>> lines = pa.table({"order": [1, 1, 2, 2, 3, 3], "item": list("abcdab")})
        >>> found = sc.inspect(lines)
        >>> found.suggested
        ['--key', 'order', '--item', 'item']
        >>> sc.cluster(found.source, sc.Clope(1.5)).labels.tolist()
        [0, 1, 0]
    """
    for name in options:
        if name not in _OF_SOURCE:
            raise InputError(f"There is no option {name!r}.{suggestion(name, _OF_SOURCE)}")
    return Inspection._of(preview(_source(source, options), Control()))


def _source(data: Source | Any, options: dict[str, Any], method: Method | None = None) -> Source:
    source = replace(data, **options) if isinstance(data, Source) else Source(data, **options)
    takes_numbers = method is None or method._takes_numbers
    return as_table(source) if takes_numbers and _is_measurements(source) else source


@contextmanager
def finished_job(data: Source | Any, method: Method | None, **options: Any) -> Iterator[Job]:
    """A job that has run in a temporary folder, which goes when the block ends."""
    known, options = [*_OF_SOURCE, *OptionArguments.__annotations__], keywords(options)
    for name in options:
        if name in _OF_LASTING_JOBS:
            raise InputError(f"{name} needs a job that lasts. Use Job(folder, source) for it.")
        if name not in known:
            hint = suggestion(name, known) or (
                " A method's settings go to the method, as in MinCEntropy(clusters=5)."
            )
            raise InputError(f"There is no option {name!r}.{hint}")
    shape = {name: options.pop(name) for name in _OF_SOURCE if name in options}
    with tempfile.TemporaryDirectory(prefix="streamclust-") as folder:
        job = Job(Path(folder, "job"), _source(data, shape, method), method, **options)
        job.run()
        yield job


def _as_it_stands(data: Any) -> Any:
    """Labels often become a new column of the frame, which would then no longer be the source."""
    return data.copy(deep=False) if type(data).__module__.startswith("pandas") else data


def _is_measurements(source: Source) -> bool:
    """An array with fractions, since those are nobody's items; or one whose columns have roles."""
    data = source.data
    if not isinstance(data, np.ndarray) or source.baskets or source.item:
        return False
    fractional = data.dtype.kind == "f" and bool((np.abs(np.modf(data)[0]) > 0).any())
    return fractional or bool(source.numeric or source.categorical)
