"""Invoice lines, in key order and shuffled, against the same baskets in a list column."""

from functools import partial

import pyarrow.parquet as pq

from bench import order_lines
from bench.harness import Bench, Measured, print_table

LINES = 41_000_000
TARGETS = {"lists": "", "in key order": "1.3", "shuffled": "2.5"}


def run(bench: Bench) -> None:
    lines, labels = [], {}

    def fit(shape: str, *, text: bool) -> Measured:
        path = order_lines.table(bench, LINES, shape, text=text)
        job = bench.fit(path, "--key", "invoice", "--item", "product")
        labels[shape] = pq.read_table(bench.labels)
        return job

    for text in (False, True):
        jobs = bench.compare(*(partial(fit, shape, text=text) for shape in TARGETS))
        for (shape, target), job in zip(TARGETS.items(), jobs, strict=True):
            same = "yes" if labels[shape] == labels["lists"] else "NO"
            ratio = f"{job.seconds / jobs[0].seconds:.2f}"
            measures = f"{job.seconds:.2f}", ratio, target, job.busy, f"{job.megabytes:.0f}"
            lines.append(["text" if text else "integer", shape, *measures, same])
    header = ["Key", "Shape", "Job (s)", "Ratio", "Target", "Busy", "Peak (MB)", "Same labels"]
    print_table(f"{bench.rows(LINES):,} lines of {job.json['rows']:,} invoices", header, lines)
