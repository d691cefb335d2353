"""Whole jobs against the bare decode of their file, the cost of checkpoints, and pausing."""

import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import streamclust as sc
from bench import tables
from bench.harness import Bench, print_table, seconds
from streamclust.engine.context import Context
from streamclust.engine.scan import _Sweep
from streamclust.store.spool import SpoolWriter


def run(bench: Bench) -> None:
    _against_decoding(bench)
    _checkpoints(bench)
    _pausing(bench)


def _against_decoding(bench: Bench) -> None:
    rows, lists = 10_000_000, ("--item", "items")
    mushroom = tables.mushroom(bench, rows)
    jobs = [
        ("Retail baskets, no settings", tables.retail(bench, rows), lists, 4),
        ("Telco rows, no settings", tables.telco(bench, rows), (), 4),
        ("Big mushroom, CLOPE, two scans", mushroom, tables.TWO_SCANS, 2),
        ("The same from CSV", tables.as_csv(mushroom), tables.TWO_SCANS, 1.25),
        ("Planted baskets, no settings", tables.baskets(bench, rows), lists, ""),
    ]
    lines = []
    for name, path, options, target in jobs:
        bare, job = bench.compare(
            partial(tables.decode, bench, path), partial(bench.fit, path, *options)
        )
        ratio = job.seconds / bare.seconds
        lines.append(
            [
                name,
                f"{job.json['rows']:,}",
                f"{bare.seconds:.2f}",
                f"{job.seconds:.2f}",
                f"{ratio:.2f}",
                target,
                job.busy,
                f"{job.megabytes:.0f}",
            ]
        )
    header = ["Job", "Rows", "Decode (s)", "Job (s)", "Ratio", "Target", "Processors", "Peak (MB)"]
    print_table("Whole processes, with the labels written", header, lines)


def _checkpoints(bench: Bench) -> None:
    """Timed from within, since two whole runs differ by more than checkpoints cost."""
    source, lines = sc.Source(tables.mushroom(bench, 100_000_000), missing="?"), []
    waits = [
        (Context, "commit"),
        (Context, "save_model"),
        (SpoolWriter, "drain"),
        (_Sweep, "_settle"),
    ]
    for every in ("30s", "1s"):
        job = sc.Job(bench.fresh("job"), source, sc.Clope(2.6), max_scans=2, checkpoint_every=every)
        spent: list[float] = []
        with ExitStack() as patches:
            for owner, name in waits:
                patches.enter_context(
                    mock.patch.object(owner, name, _timed(getattr(owner, name), spent))
                )
            whole = seconds(job.run)
        lines.append([every, f"{whole:.1f}", f"{sum(spent):.2f}", f"{sum(spent) / whole:.1%}"])
    title = f"Waiting for checkpoints in the CLOPE job on {job.status().rows:,} rows (target: 3%)"
    print_table(title, ["Every", "Job (s)", "Checkpoints (s)", "Share"], lines)


def _timed(method: Callable[[Any], Any], spent: list[float]) -> Callable[[Any], Any]:
    def timed(self: Any) -> Any:
        began = time.perf_counter()
        result = method(self)
        spent.append(time.perf_counter() - began)
        return result

    return timed


def _pausing(bench: Bench) -> None:
    path, lines = tables.baskets(bench, 10_000_000), []
    methods = {"No settings": (), "CLOPE, 1,000 clusters": ("-r", 2)}
    for name, options in methods.items():
        fit = [
            sys.executable,
            "-m",
            "streamclust",
            "fit",
            path,
            "--item",
            "items",
            *options,
            "--max-scans",
            2,
        ]
        delays = [
            _until_paused(fit, bench.fresh("job"), how)
            for how in (signal.SIGINT, signal.SIGTERM, None)
        ]
        lines.append([name, *(f"{max(each):.2f} ({len(each)})" for each in delays)])
    header = ["Job", "Ctrl-C", "SIGTERM", "--time-limit"]
    print_table(
        "Longest wait for exit status 75 in seconds, of so many pauses (target: 2)", header, lines
    )


def _until_paused(fit: list[object], job: Path, how: signal.Signals | None) -> list[float]:
    """Take a job to its end in short runs, timing each from the request to the exit."""
    delays, after = [], 2.0
    limit = [] if how else ["--time-limit", f"{after}s"]
    command = [*map(str, fit), "--job", str(job), "--output", f"{job}.parquet", *limit, "--json"]
    while len(delays) < 8:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        time.sleep(after)
        asked = time.perf_counter()
        if how:
            process.send_signal(how)
        process.communicate()
        if process.returncode == 0:
            break
        if process.returncode != 75:
            raise RuntimeError(f"{command} exited with {process.returncode}")
        delays.append(time.perf_counter() - asked)
    return delays or [0.0]
