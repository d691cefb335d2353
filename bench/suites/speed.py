"""Whole jobs against the bare decode of their file, the cost of checkpoints, and pausing."""

import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

from bench import tables
from bench.harness import Bench, print_table


def run(bench: Bench) -> None:
    _against_decoding(bench)
    _checkpoints(bench)
    _pausing(bench)


def _against_decoding(bench: Bench) -> None:
    jobs = [
        ("Big mushroom, CLOPE, two scans", tables.mushroom(bench, 10_000_000), tables.TWO_SCANS),
        ("Planted baskets, no settings", tables.baskets(bench, 10_000_000), ("--item", "items")),
    ]
    lines = []
    for name, path, options in jobs:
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
                f"{job.megabytes:.0f}",
            ]
        )
    header = ["Job", "Rows", "Decode (s)", "Job (s)", "Ratio", "Peak (MB)"]
    print_table(
        "Whole processes, labels written (targets: ratios of 3 and 15; 500 MB)", header, lines
    )


def _checkpoints(bench: Bench) -> None:
    """Also thirty times as often as by default, so that the cost can show at all."""
    fit = partial(bench.fit, tables.mushroom(bench, 100_000_000), *tables.TWO_SCANS)
    intervals = ("1h", "30s", "1s")
    runs = bench.compare(*(partial(fit, "--checkpoint-every", every) for every in intervals))
    lines = [
        [every, f"{m.seconds:.2f}", f"{m.seconds / runs[0].seconds - 1:+.1%}"]
        for every, m in zip(intervals, runs, strict=True)
    ]
    title = f"Checkpoints in the CLOPE job on {runs[0].json['rows']:,} rows (target: 3%)"
    print_table(title, ["Every", "Job (s)", "Cost"], lines)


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
    delays, after = [], 1.2
    limit = [] if how else ["--time-limit", f"{after}s"]
    command = [*map(str, fit), "--job", str(job), "--output", f"{job}.parquet", *limit, "--json"]
    while len(delays) < 12:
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
