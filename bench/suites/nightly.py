"""Thirty nights of refreshes, and the cost of a refresh and of an append."""

import logging
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from bench import datasets, tables
from bench.harness import Bench, Measured, print_table, seconds

NIGHTS = 30
REFRESHED = 5_000_000
#: The compression, and how many twentieths of the table lose no row.
_NIGHTS = {
    "Files untouched": ("snappy", 20),
    "No change, all read": ("lz4", 20),
    "1% deleted": ("snappy", 0),
    "1% of the last twentieth deleted": ("snappy", 19),
}


def run(bench: Bench) -> None:
    logging.getLogger("streamclust").setLevel(logging.ERROR)  # or each night repeats its warnings
    _nights(bench)
    _refresh(bench)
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


def _refresh(bench: Bench) -> None:
    """Whole commands, each on a copy of the same fitted job."""
    lines = []
    for key, files in (("id", 1), (None, 1), ("id", 20)):
        nights = {name: _night(bench, name, files) for name in _NIGHTS}
        options = ("--item", "items", *(("--key", key) if key else ()))
        _arrive(bench, nights["Files untouched"])
        bench.fit(bench.folder / "tonight", *options)
        fitted = (bench.folder / "job").rename(bench.fresh("fitted"))
        runs = bench.compare(
            *(partial(_refreshed, bench, fitted, n, options) for n in nights.values())
        )
        for name, run in zip(nights, runs, strict=True):
            ratios = (f"{run.seconds / other.seconds:.2f}" for other in runs[1::-1])
            measures = f"{run.seconds:.2f}", *ratios, run.busy, f"{run.megabytes:.0f}"
            lines.append([key or "none", files, name, *measures])
    header = [
        "Key",
        "Files",
        "Night",
        "Job (s)",
        "Over no change",
        "Over untouched",
        "Busy",
        "Peak (MB)",
    ]
    title = (
        f"Refreshing {bench.rows(REFRESHED):,} retail baskets (targets: 1.5 over no change; 400 MB)"
    )
    print_table(title, header, lines)


def _night(bench: Bench, name: str, files: int) -> Path:
    """A kept folder. Another compression makes the same rows into other bytes."""
    rows, (compression, spared) = bench.rows(REFRESHED), _NIGHTS[name]
    folder = bench.folder / f"refreshed-{rows}-{files}-{compression}-{spared}"
    if not folder.exists():
        draft, size = bench.fresh("draft"), rows // 20
        draft.mkdir()
        for file in range(files):
            tables = []
            for part in range(file, file + 20 // files):
                table = datasets.retail_baskets(bench.data, size, part=part)
                table = table.add_column(0, "id", pa.array(part * size + np.arange(size)))
                gone = np.random.default_rng(part).random(size) < 0.01
                tables.append(table.filter(~gone) if part >= spared else table)
            with pq.ParquetWriter(
                draft / f"{file:02}.parquet", table.schema, compression=compression
            ) as out:
                for table in tables:
                    out.write_table(table)
        draft.rename(folder)
    return folder


def _arrive(bench: Bench, night: Path) -> None:
    (bench.folder / "tonight").unlink(missing_ok=True)
    (bench.folder / "tonight").symlink_to(night)


def _refreshed(bench: Bench, fitted: Path, night: Path, options: tuple[str, ...]) -> Measured:
    _arrive(bench, night)
    job = shutil.copytree(fitted, bench.fresh("job"))
    return bench.streamclust(
        "fit", bench.folder / "tonight", "--job", job, "--output", bench.labels, *options
    )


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
