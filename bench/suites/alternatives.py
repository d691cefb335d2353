"""Whether --unlike finds each of a table's groupings in turn."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.metrics import adjusted_mutual_info_score

from bench.harness import Bench, print_table

HEADER = ["Kernel", "Run", "Nearest grouping", "AMI with it", "Shared with earlier runs"]
GROUPINGS = ("first", "second", "third")


def three_groupings(rows: int, part: int = 0) -> pa.Table:
    """Three independent, equally strong groupings of four classes, each with ten columns.

    A cell has its class's value with probability 0.85, and is otherwise uniform over six.
    """
    rng, design = np.random.default_rng([part, 1]), np.random.default_rng(0)
    table = {name: rng.integers(4, size=rows) for name in GROUPINGS}
    values = pa.array(list("abcdef"))
    for j in range(30):
        own = design.permutation(6)[table[GROUPINGS[j % 3]]]
        cells = np.where(rng.random(rows) < 0.85, own, rng.integers(6, size=rows))
        table[f"c{j}"] = values.take(cells)
    return pa.table(table)


def in_turn(
    bench: Bench, kernel: str, source: Path, truths: Sequence[str], *options: object
) -> list[list[object]]:
    """Fit once for each true grouping, each time unlike all the jobs before."""
    known = pq.read_table(source, columns=list(truths))
    unlike: list[object] = []
    lines = []
    for turn in range(len(truths)):
        job, output = bench.fresh(f"alternative-{turn}"), bench.fresh(bench.labels.name)
        arguments = ["--job", job, "--output", output, "--exclude", ",".join(truths), "--json"]
        status = bench.streamclust("fit", source, *arguments, *options, *unlike).json
        labels = pq.read_table(output)["cluster"]
        score, name = max((adjusted_mutual_info_score(known[t], labels), t) for t in truths)
        shared = [f"{given['ami']:.3f}" for given in status["details"].get("unlike", [])]
        lines.append([kernel, turn + 1, name, f"{score:.3f}", ", ".join(shared)])
        unlike += ["--unlike", job]
    return lines


def run(bench: Bench) -> None:
    rows = bench.rows(1_000_000)
    source = bench.parquet("three-groupings", rows, lambda part, size: three_groupings(size, part))
    lines = in_turn(bench, "overlap", source, GROUPINGS, "-k", 4)
    print_table(f"Three groupings of {rows:,} rows (target: each at 0.9)", HEADER, lines)

    columns = np.loadtxt(bench.data / "stickfigures.data", delimiter=",").T
    truths = GROUPINGS[:2]
    table = {name: cells.astype(int) for name, cells in zip(truths, columns, strict=False)}
    table |= {f"pixel{j}": cells for j, cells in enumerate(columns[2:])}
    pq.write_table(pa.table(table), source := bench.fresh("stickfigures.parquet"))
    options = ["--kernel", "gaussian", "-k", 3]
    lines = in_turn(bench, "exact", source, truths, *options)
    lines += in_turn(bench, "100 landmarks", source, truths, *options, "--landmarks", 100)
    print_table("Stick figures (target: each at 0.95)", HEADER, lines)
