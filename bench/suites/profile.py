"""Time and peak memory of describe --profile as order lines grow, and its agreement with DuckDB."""

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bench import shop
from bench.harness import Bench, print_table

_LINES = (4_000_000, 16_000_000)
_MEMORY = "700MB"
_EXACT = """
SELECT cluster, sum(paid), avg(paid), median(paid) FROM (
    SELECT cluster, sum(quantity * price) AS paid
    FROM read_parquet($1) lines JOIN read_parquet($2) labels USING (order_id)
    GROUP BY order_id, cluster
) GROUP BY cluster ORDER BY cluster
"""


def _lines(part: int, size: int) -> pa.Table:
    lines = shop.order_lines(size // 6, seed=part)[:size]
    return lines.set_column(0, "order_id", pc.add(lines["order_id"], part << 32))


def run(bench: Bench) -> None:
    rows = []
    for lines in map(bench.rows, _LINES):
        path = bench.parquet("shop", lines, _lines)
        fit = bench.fit(path, "--key", "order_id", "--item", "product", "-k", 8)
        flags = ("--profile", "quantity * price,channel", "--memory", _MEMORY, "--json")
        done = bench.streamclust("describe", bench.folder / "job", *flags)
        names = ("cluster", "sum", "mean", "median")
        ours = [[each[name] for name in names] for each in done.json["profile"] if "sum" in each]
        with duckdb.connect() as connection:
            exact = connection.execute(_EXACT, [str(path), str(bench.labels)]).fetchall()
        error = np.abs(np.array(ours)[:, 1:] / np.array(exact)[:, 1:] - 1).max()
        ratio = done.seconds / fit.seconds
        rows.append(
            [
                f"{lines:,}",
                f"{done.seconds:.1f}",
                f"{ratio:.1f}",
                f"{done.megabytes:.0f}",
                f"{error:.0e}",
            ]
        )
    print_table(
        f"An amount and a category of shuffled order lines, with --memory {_MEMORY}",
        ["Lines", "Seconds", "Times the fit", "Peak MB", "Largest relative difference from DuckDB"],
        rows,
    )
