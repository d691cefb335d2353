"""`correlations`: linear equations among the numeric columns of a table."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.engine.care.driver import find
from streamclust.engine.care.findings import Findings
from streamclust.engine.options import RunOptions
from streamclust.errors import PausedError
from streamclust.explain import notebook
from streamclust.explain.report import write_findings
from streamclust.methods.care.settings import SearchSettings
from streamclust.sources.source import Source, as_source


class Correlations(Findings):
    """The findings of a search, strongest first."""

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write each equation with its plot to one HTML file. It needs the `report` extra."""
        write_findings(path, self)

    def _repr_html_(self) -> str:
        return notebook.findings_html(self)


def correlations(
    source: Any,
    *,
    rank: int = 1,
    epsilon: float = 0.006,
    delta: float = 0.5,
    max_size: int = 4,
    deletion: str = "distance",
    seed: int = 0,
    max_sets: int | None = None,
    job: str | os.PathLike[str] | None = None,
    restart: bool = False,
    threads: int | None = None,
    memory: str | int = "1GB",
    time_limit: str | float | None = None,
    checkpoint_every: str | float = "30s",
) -> Correlations:
    """Find the small sets of numeric columns that are linearly related, strongest first.

    `source` is a `Source`, or anything that one takes. A set of up to `max_size` columns is
    related if, on at least `delta` of the rows, its `rank` least eigenvalues are at most `epsilon`
    of the total. `deletion` is the rule that chooses those rows, "distance" or "successive".

    Nothing is written unless `job` names a folder. Then Ctrl-C checkpoints before it raises,
    `time_limit` checkpoints and raises `PausedError`, and the same call resumes.
    """
    settings = SearchSettings(rank, epsilon, delta, max_size, deletion, seed)
    options = RunOptions.parse(
        threads=threads, memory=memory, time_limit=time_limit, checkpoint_every=checkpoint_every
    )
    control = options.control()
    source = _as_table(as_source(source))
    with control.on_ctrl_c():
        result = find(source, settings, options, control, job, restart=restart, max_sets=max_sets)
    if result is None:
        again = "the call again without `restart`" if restart else "the same call again"
        raise PausedError(f"Paused at a checkpoint. Make {again} to go on.")
    return Correlations(**vars(result))


def _as_table(source: Source) -> Source:
    """A matrix of numbers is a table here, although clustering reads its rows as baskets."""
    data = source.data
    if isinstance(data, np.ndarray) and data.ndim == 2 and data.dtype.kind in "iuf":
        return replace(source, data=pa.table({f"c{i}": column for i, column in enumerate(data.T)}))
    return source
