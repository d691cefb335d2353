"""`correlations`: linear equations among the numeric columns of a table."""

import os
from typing import Any

from streamclust.engine.care.driver import find
from streamclust.engine.care.findings import Findings
from streamclust.engine.options import RunOptions
from streamclust.errors import PausedError
from streamclust.explain import notebook
from streamclust.explain.report import write_findings
from streamclust.methods.care.settings import SearchSettings
from streamclust.sources.source import as_source, as_table


class Correlations(Findings):
    """What `correlations` returns: a sequence of `Correlation`, strongest first.

    Attributes:
        rows: How many rows the table has.
        columns: The columns that were searched.
        set_aside: Each column that could not be searched, with the reason.
        sets: How many sets of columns the search covered.
        pruned: How many of those were skipped, because a subset was already related.
        warnings: Anything that limits the findings.
        settings: The source and the settings of the search.

    Example:
        >>> import numpy as np
        >>> x, y = np.random.default_rng(0).uniform(1, 100, (2, 200))
        >>> found = sc.correlations(np.column_stack([x, y, 2 * x + y]))
        >>> len(found), found.rows, found.columns
        (1, 200, ['c0', 'c1', 'c2'])
    """

    def report(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write each equation with its plot to one HTML file. It needs the `report` extra.

        Args:
            path: The file to write or replace. It must end in .html or .htm.
            title: Its heading.

        Example:
            >>> import numpy as np
            >>> x, y = np.random.default_rng(0).uniform(1, 100, (2, 200))
            >>> found = sc.correlations(np.column_stack([x, y, 2 * x + y]))
            >>> found.report("equations.html")
        """
        write_findings(path, self, title=title)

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
    """Find small sets of numeric columns that obey a linear equation on many of the rows.

    Args:
        source: A `Source`, or anything that one takes. Choose columns on the `Source`. A 2-D
            NumPy array is a table with the columns c0, c1 and so on.
        rank: How many independent equations must hold among a set's columns at once.
        epsilon: The greatest share of a set's variance that may lie off its equations: the
            `rank` least eigenvalues over their total. Lower it for tighter relations only.
        delta: The least share of all rows on which a set must pass that test.
        max_size: The most columns in a set, up to 12.
        deletion: How the rows that do not fit are left out: "distance", or the far slower
            "successive".
        seed: Decides the sample.
        max_sets: Refuse a search of more sets than this. None means 2 billion, or 200,000 with
            "successive".
        job: A folder for checkpoints and findings. With it, the same call resumes after Ctrl-C,
            a kill or the time limit. Without it, nothing is written.
        restart: Discard the work in `job` and start over, with any settings.
        threads: How many threads search. None means one for each processor.
        memory: The memory budget, in bytes or as text such as "2GB".
        time_limit: Pause after this long, in seconds or as text such as "90m". It needs `job`.
        checkpoint_every: The time between checkpoints, written in the same way.

    Returns:
        The `Correlations` that were found, strongest first.

    Raises:
        PausedError: The time limit came first.

    Example:
        >>> import numpy as np
        >>> x, y = np.random.default_rng(0).uniform(1, 100, (2, 200))
        >>> found = sc.correlations(np.column_stack([x, y, 2 * x + y]))
        >>> print(found[0])
        c2 = 2 * c0 + c1
    """
    settings = SearchSettings(rank, epsilon, delta, max_size, deletion, seed)
    options = RunOptions.parse(
        threads=threads, memory=memory, time_limit=time_limit, checkpoint_every=checkpoint_every
    )
    control = options.control()
    source = as_table(as_source(source))
    with control.on_ctrl_c():
        result = find(source, settings, options, control, job, restart=restart, max_sets=max_sets)
    if result is None:
        again = "the call again without `restart`" if restart else "the same call again"
        raise PausedError(f"Paused at a checkpoint. Make {again} to go on.")
    return Correlations(**vars(result))
