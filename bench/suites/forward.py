"""The forward search on its paper's design, and on the same design at a million rows."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from numpy.typing import NDArray

import streamclust as sc
from bench.forward_design import ISOLATED, SIX_GROUPS, THREE_GROUPS, as_table, design, placed
from bench.harness import Bench, print_table
from streamclust.methods.forward import ForwardSearch

SEEDS = 20

CASES: dict[str, tuple[Sequence[int], dict[str, Any]]] = {
    "3 groups, 10% noise": (THREE_GROUPS, {}),
    "3 groups, 20% noise": (THREE_GROUPS, {"noise": 0.2}),
    "3 groups, 10% noise, 4 values": (THREE_GROUPS, {"values": 4}),
    "6 groups, 10% noise": (SIX_GROUPS, {}),
    "6 groups, 20% noise": (SIX_GROUPS, {"noise": 0.2}),
    "1 group, 10% noise": ((240,), {"between": 0, "isolated": 0}),
}


def run(bench: Bench) -> None:
    logging.getLogger("streamclust").setLevel(logging.ERROR)  # some designs earn a warning
    print_table(
        f"240 rows in groups, over {SEEDS} seeds",
        ["Design", "Groups (median)", "Right number", "Rows placed (median)", "Outlier marked"],
        [[name, *_small(bench, *case)] for name, case in CASES.items()],
    )
    _large(bench)


def _small(bench: Bench, sizes: Sequence[int], settings: dict[str, Any]) -> list[str]:
    results = []
    for seed in range(SEEDS):
        cells, classes = design(sizes, seed=seed, **settings)
        job = sc.Job(bench.fresh("job"), sc.Source(as_table(cells)), ForwardSearch(seed=seed))
        job.run()
        results.append(_judged(job.labels().read_all()["cluster"].to_numpy(), classes))
    groups, rows, marked = np.transpose(results)
    return [
        f"{np.median(groups):g}",
        f"{np.sum(groups == len(sizes))} of {SEEDS}",
        f"{np.median(rows):g}",
        f"{marked.sum()} of {SEEDS}" if settings.get("isolated", 1) else "",
    ]


def _large(bench: Bench) -> None:
    sizes = [size * bench.rows(1_000_000) // sum(THREE_GROUPS) for size in THREE_GROUPS]
    cells, classes = design(sizes)
    path = bench.fresh("forward-design.parquet")
    pq.write_table(as_table(cells), path)
    fit = bench.fit(path, "--method", "forward")
    groups, rows, marked = _judged(pq.read_table(bench.labels)["cluster"].to_numpy(), classes)
    figures = [f"{rows / sum(sizes):.4f}", bool(marked), f"{fit.seconds:.1f}", int(fit.megabytes)]
    print_table(
        f"3 groups, 10% noise, {len(cells):,} rows",
        ["Groups", "Accuracy", "Outlier marked", "Seconds", "Peak MB"],
        [[groups, *figures]],
    )


def _judged(labels: NDArray[np.integer], classes: NDArray[np.int32]) -> tuple[int, int, int]:
    """The groups found, the rows in their own, and the isolated rows marked as outliers."""
    marked = np.count_nonzero(labels[classes == ISOLATED] < 0)
    return len(np.unique(labels[labels >= 0])), placed(labels, classes), int(marked)
