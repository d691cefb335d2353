"""How long a scan of the default method takes on real baskets.

With STREAMCLUST_BASELINE set to a built checkout of another version, that one runs beside it.
"""

import os
import statistics
import sys

from bench import tables
from bench.harness import Bench, Measured, print_table


def run(bench: Bench) -> None:
    rows, source = bench.rows(5_000_000), tables.retail(bench, 5_000_000)
    options = ["--item", "items", "-k", 20]

    def baseline() -> Measured:
        python = ["env", f"PYTHONPATH={os.environ['STREAMCLUST_BASELINE']}", sys.executable, "-P"]
        job = ["--job", bench.fresh("job"), "--json"]
        return bench.process(*python, "-m", "streamclust", "fit", source, *options, *job)

    runs = {
        "This version": lambda: bench.fit(source, *options),
        "On one thread": lambda: bench.fit(source, *options, "--threads", 1),
    }
    if os.environ.get("STREAMCLUST_BASELINE"):
        runs["Baseline"] = baseline
    found = [each.json["scans"] for each in bench.compare(*runs.values())]
    usual = [statistics.median(scan["seconds"] for scan in scans) for scans in found]
    lines = []
    for name, scans, median in zip(runs, found, usual, strict=True):
        seconds = [f"{value:.2f}" for value in (scans[0]["seconds"], median)]
        bits = f"{scans[-1]['objective']:.4f}"
        lines.append([name, len(scans), *seconds, f"{median / usual[0]:.1f}", bits])
    header = ["Version", "Scans", "First scan, s", "Median scan, s", "Ratio", "Bits"]
    print_table(f"{rows:,} baskets drawn from retail.dat, k = 20", header, lines)
