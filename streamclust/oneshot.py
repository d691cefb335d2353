"""`cluster` and `inspect`: one call each, with no job folder to look after."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.engine.options import OptionArguments
from streamclust.engine.preview import preview
from streamclust.errors import InputError
from streamclust.explain.inspection import Inspection
from streamclust.explain.report import write_report
from streamclust.job import Job
from streamclust.methods.base import Labels, Method
from streamclust.model import Description, Model
from streamclust.runtime.control import Control
from streamclust.runtime.names import suggestion
from streamclust.runtime.text import visible
from streamclust.sources.source import Source, as_table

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


@dataclass(frozen=True, eq=False, repr=False)
class Clustering:
    """What `cluster` returns. It is all in memory.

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

    @property
    def model(self) -> Model:
        """The `Model`, to predict with or to save."""
        return self.description.model

    def to_arrow(self) -> pa.Table:
        """The labels with their keys, ready to join back to the data.

        Returns:
            An Arrow table of the key columns (or `row`) and `cluster`.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> sc.cluster(baskets, sc.Clope(1.5)).to_arrow().to_pydict()
            {'row': [0, 1, 2], 'cluster': [0, 0, 1]}
        """
        return self.keys.append_column("cluster", pa.array(self.labels))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the report, one HTML file. It needs the `report` extra.

        Args:
            path: The file to write or replace. It must end in .html or .htm.

        Example:
            >>> baskets = [["tea", "milk"], ["tea", "milk"], ["saw", "nails"]]
            >>> sc.cluster(baskets, sc.Clope(1.5)).report("clusters.html")
        """
        write_report(path, lambda: self.description)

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

    Returns:
        A `Clustering`, with the labels, the model and a description.

    Example:
        >>> import pyarrow as pa
        >>> lines = pa.table({"order": [7, 7, 8, 9], "sku": ["tea", "milk", "saw", "tea"]})
        >>> sc.cluster(lines, sc.Clope(1.5), key="order", item="sku").to_arrow().to_pydict()
        {'order': [7, 8, 9], 'cluster': [0, 1, 0]}
    """
    with finished_job(source, method, **options) as job:
        labelled = job.labels().read_all()
        labels = labelled["cluster"].to_numpy().copy()
        return Clustering(labels, labelled.drop_columns("cluster"), job.describe())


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
    known = [*_OF_SOURCE, *OptionArguments.__annotations__]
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


def _is_measurements(source: Source) -> bool:
    """An array with fractions, since those are nobody's items; or one whose columns have roles."""
    data = source.data
    if not isinstance(data, np.ndarray) or source.baskets or source.item:
        return False
    fractional = data.dtype.kind == "f" and bool((np.abs(np.modf(data)[0]) > 0).any())
    return fractional or bool(source.numeric or source.categorical)
