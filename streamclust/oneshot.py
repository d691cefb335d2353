"""`cluster`: one call, with no job folder to look after."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from streamclust.engine.options import OptionArguments
from streamclust.errors import InputError
from streamclust.explain.report import write_report
from streamclust.job import Job
from streamclust.methods.base import Labels, Method
from streamclust.model import Description, Model
from streamclust.runtime.names import suggestion
from streamclust.runtime.text import visible
from streamclust.sources.source import Source

_OF_SOURCE = [each.name for each in fields(Source) if each.name != "data"]
_OF_LASTING_JOBS = ("time_limit", "append_only", "restart")


@dataclass(frozen=True, eq=False, repr=False)
class Clustering:
    """What `cluster` returns. It is all in memory."""

    #: Each row's cluster, or -1, in the order of a frame's or a file's rows. For one line per
    #: item there is a label for each basket, and for a database table one for each of `keys`.
    labels: Labels
    #: Beside `labels`: the key columns, or `row`.
    keys: pa.Table
    description: Description

    @property
    def model(self) -> Model:
        return self.description.model

    def to_arrow(self) -> pa.Table:
        """The keys, and `cluster`."""
        return self.keys.append_column("cluster", pa.array(self.labels))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the report, one HTML file. It needs the `report` extra."""
        write_report(path, lambda: self.description)

    def __repr__(self) -> str:
        return visible(f"<Clustering: {self.description._headline}; {self.description.summary}>")

    def _repr_html_(self) -> str:
        return self.description._repr_html_()


def cluster(source: Source | Any, method: Method | None = None, **options: Any) -> Clustering:
    """Cluster a data frame, or anything else that `Source` takes, in a temporary job.

    The keywords are those of `Source` and of `Job`. Use a `Job` itself for work that should
    survive an interruption, or whose labels do not fit in memory.
    """
    with finished_job(source, method, **options) as job:
        labelled = job.labels().read_all()
        labels = labelled["cluster"].to_numpy().copy()
        return Clustering(labels, labelled.drop_columns("cluster"), job.describe())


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
    source = replace(data, **shape) if isinstance(data, Source) else Source(data, **shape)
    with tempfile.TemporaryDirectory(prefix="streamclust-") as folder:
        job = Job(Path(folder, "job"), source, method, **options)
        job.run()
        yield job
