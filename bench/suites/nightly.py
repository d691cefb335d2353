"""Thirty nights of refreshes, and the cost of an append."""

import logging
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from bench import datasets, tables
from bench.harness import Bench, print_table, seconds

NIGHTS = 30


def run(bench: Bench) -> None:
    logging.getLogger("streamclust").setLevel(logging.ERROR)  # or each night repeats its warnings
    _nights(bench)
    _append(bench)


def _keyed(rows: int, first: int, part: int) -> pa.Table:
    table = datasets.planted_baskets(rows, part=part)
    return table.add_column(0, "id", pa.array(np.arange(first, first + rows)))


def _nights(bench: Bench) -> None:
    methods = {
        "No settings": (sc.MinCEntropy(), 0.0),
        "`-r 1.5 --min-support 0.001 -k 20`": (sc.Clope(1.5, clusters=20), 0.001),
    }
    lines = []
    for name, (method, support) in methods.items():
        path, rng = bench.fresh("nightly.parquet"), np.random.default_rng(0)
        job = sc.Job(
            bench.fresh("job"), sc.Source(path, key="id", item="items", min_support=support), method
        )
        table, before = _keyed(bench.rows(500_000), 0, 0), None
        kept, agreed, ari, sizes = [], [], [], []
        for night in range(1, NIGHTS + 2):
            pq.write_table(table, path)
            job.run()
            labels = job.labels().read_all()["cluster"].to_numpy()
            if before is not None:
                kept.append(np.mean(labels[: len(before)] == before))
            agreed.append(
                np.mean(job.model.predict(path).read_all()["cluster"].to_numpy() == labels)
            )
            ari.append(adjusted_rand_score(table["segment"], labels))
            sizes.append(sum(file.stat().st_size for file in job.path.rglob("*")) / len(table))
            stays = rng.random(len(table)) >= 0.01
            added = _keyed(len(table) // 50, table["id"][-1].as_py() + 1, night)
            table, before = pa.concat_tables([table.filter(stays), added]), labels[stays]
        lines.append(
            [
                name,
                f"{min(kept):.2%}",
                f"{min(agreed):.2%}",
                f"{min(ari):.3f}",
                f"{sizes[0]:.1f}, {sizes[-1]:.1f}",
            ]
        )
    title = (
        f"The worst of {NIGHTS} nights on {bench.rows(500_000):,} planted baskets, "
        "each with 1% deleted and 2% added"
    )
    header = [
        "Method",
        "Rows keeping their number",
        "Predict agrees",
        "ARI",
        "Folder bytes a row, first and last",
    ]
    print_table(title, header, lines)


def _append(bench: Bench) -> None:
    """In this process and with no output, which leaves out start-up and rewriting the labels."""
    rows, lines = bench.rows(10_000_000), []
    jobs = [
        (
            "Planted baskets, no settings",
            tables.baskets,
            datasets.planted_baskets(rows // 100, part=10**6),
            {"item": "items"},
            None,
        ),
        (
            "Big mushroom, CLOPE",
            tables.mushroom,
            datasets.big_mushroom(bench.data, rows // 100, part=10**6),
            {"missing": "?"},
            sc.Clope(2.6),
        ),
    ]
    for name, make, new, shape, method in jobs:
        folder = bench.fresh("appended")
        folder.mkdir()
        shutil.copy(make(bench, 10_000_000), folder / "0.parquet")
        job = sc.Job(bench.fresh("job"), sc.Source(folder, **shape), method, append_only=True)
        first, appends = seconds(job.run), []
        for night in range(bench.repeats):
            pq.write_table(new, folder / f"{night + 1}.parquet")
            appends.append(seconds(job.run))
        append = float(np.median(appends))
        lines.append([name, f"{first:.2f}", f"{append:.3f}", f"{append / first:.3f}"])
    print_table(
        f"Appending 1% to {rows:,} rows (target: 0.1)",
        ["Job", "First fit (s)", "Append (s)", "Ratio"],
        lines,
    )
