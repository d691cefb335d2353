"""Bad nights and ordinary ones on real invoices, and the numbers that a refit keeps."""

import logging
import shutil
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from scipy.optimize import linear_sum_assignment

import streamclust as sc
from bench.harness import Bench, print_table
from bench.invoices import BAD_NIGHTS, first_invoices, order_lines
from streamclust.engine.options import THRESHOLDS
from streamclust.engine.plans import fit

INVOICES = 9_488


def run(bench: Bench) -> None:
    logging.getLogger("streamclust").setLevel(logging.ERROR)
    good, first = first_invoices(bench.data, INVOICES), bench.fresh("first")
    before = _labels(_night(first, good))
    _bad_nights(bench, first, good, before)
    _refits(bench, first, good, before)
    _replays(bench)


def _night(folder: Path, lines: pa.Table, k: int = 20, **options: Any) -> sc.Job:
    pq.write_table(lines, path := folder.with_name("lines.parquet"))
    source = sc.Source(path, key="InvoiceNo", item="StockCode")
    job = sc.Job(folder, source, sc.MinCEntropy(clusters=k), **options)
    job.run()
    return job


def _labels(job: sc.Job) -> dict[str, int]:
    return dict(zip(*job.labels().read_all().to_pydict().values(), strict=True))


def _copy(bench: Bench, folder: Path) -> Path:
    return Path(shutil.copytree(folder, bench.fresh("job")))


def _bad_nights(bench: Bench, first: Path, good: pa.Table, before: dict[str, int]) -> None:
    """The repaired night has a day's new invoices too, so that it is clustered and not recalled."""
    lines, spoilers, grown = (
        [],
        list(BAD_NIGHTS.values()),
        first_invoices(bench.data, INVOICES + 80),
    )
    for j, (name, spoil) in enumerate(BAD_NIGHTS.items()):
        kept = []
        for nights in ([spoil], [spoil, spoilers[j - 1]]):
            for repaired in (good, grown):
                folder = _copy(bench, first)
                for each in nights:
                    _night(folder, each(good))
                after = _labels(_night(folder, repaired))
                kept.append(f"{np.mean([after[key] == n for key, n in before.items()]):.1%}")
        held = _night(_copy(bench, first), spoil(good), guard=True).status()
        signs = ", ".join(reason.rpartition("(")[2][:-1] for reason in held.runs[-1]["suspect"])
        lines.append([name, signs, held.state, *kept])
    header = [
        "Bad night",
        "Signs",
        "With --guard",
        "After one",
        "and new rows",
        "After two",
        "and new rows",
    ]
    print_table(
        "Rows with their old number once the source is repaired (target: 99%)", header, lines
    )


def _refits(bench: Bench, first: Path, good: pa.Table, before: dict[str, int]) -> None:
    lines = []
    for k in (8, 12, 30):
        after = _labels(_night(_copy(bench, first), good, k, refit=True))
        old, new = np.array([(n, after[key]) for key, n in before.items() if n >= 0]).T
        table = np.zeros((old.max() + 1, new.max() + 1))
        np.add.at(table, (old, new), 1)
        best = table[linear_sum_assignment(table, maximize=True)].sum()
        lines.append([k, f"{np.mean(old == new):.1%}", f"{np.sum(old == new) / best:.1%}"])
    print_table(
        "--refit from -k 20 (target: 90%)", ["k", "Rows kept", "Of the best matching"], lines
    )


def _replays(bench: Bench) -> None:
    every = order_lines(bench.data)
    day = pc.cast(every["InvoiceDate"], pa.date32()).cast(pa.int32()).to_numpy()
    days, lines = np.unique(day)[: bench.rows(305)], []
    for name, window in (("Growing", 10**6), ("The last 90 days", 90)):
        folder, worst = bench.fresh("job"), dict.fromkeys(THRESHOLDS, 0.0)
        nights = suspect = drifts = 0
        for today in days:
            with mock.patch.object(fit, "over", wraps=fit.over) as judged:
                job = _night(folder, every.filter((day <= today) & (day > today - window)))
            night = job.status().runs[-1]
            if today > days[0] + 30:
                nights, suspect = nights + 1, suspect + bool(night["suspect"])
                drifts += sum("drifted" in warning for warning in night["warnings"])
                worst |= {
                    n: max(worst[n], sign.share) for n, sign in judged.call_args.args[0].items()
                }
        lines.append([name, nights, suspect, drifts, *(f"{share:.2f}" for share in worst.values())])
    header = ["Table", "Nights", "Suspect", "Drifts", *THRESHOLDS]
    print_table(
        "Day by day, after the first month; each sign at its highest (target: none suspect)",
        header,
        lines,
    )
