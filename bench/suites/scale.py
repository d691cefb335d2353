"""Time per row and memory as tables grow: in rows, in lines, in items and in basket length."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bench import datasets, tables
from bench.harness import Bench, print_table


def run(bench: Bench) -> None:
    _rows(bench)
    _lines(bench)
    _items(bench)
    _enormous_baskets(bench)


def _rows(bench: Bench) -> None:
    jobs = [
        ("No settings, retail baskets", tables.retail, ("--item", "items")),
        ("No settings, Telco rows", tables.telco, ()),
        ("CLOPE, big mushroom", tables.mushroom, tables.TWO_SCANS),
        (
            "SUBCAD, planted subspaces",
            tables.subspaces,
            ("--exclude", "segment", "--method", "subcad", "-k", 5),
        ),
    ]
    lines = []
    for name, make, options in jobs:
        (small,) = bench.compare(partial(bench.fit, make(bench, 10_000_000), *options))
        large = bench.fit(make(bench, 100_000_000), *options)
        scans = f"{len(small.json['scans'])}, {len(large.json['scans'])}"
        pace = _growth(*(1e9 * m.seconds / m.json["rows"] for m in (small, large)))
        lines.append([name, scans, pace, _growth(small.megabytes, large.megabytes)])
    sizes = f"{small.json['rows']:,} and {large.json['rows']:,} rows"
    title = f"{sizes}, the larger run once (targets: +15%; 500 MB)"
    print_table(title, ["Job", "Scans", "Nanoseconds a row", "Peak (MB)"], lines)


def _growth(before: float, after: float) -> str:
    return f"{before:.0f}, {after:.0f} ({after / before - 1:+.0%})"


def _lines(bench: Bench) -> None:
    lines = bench.rows(100_000_000)
    orders = lines // 10

    def make(part: int, size: int) -> pa.Table:
        rng = np.random.default_rng(part)
        order = rng.integers(orders, size=size)
        sku = order % 20 * 250 + rng.integers(50, size=size)
        return pa.table({"order_id": order, "sku": sku.astype(np.int32)})

    path = bench.parquet("order-lines", lines, make)
    job = bench.fit(path, "--key", "order_id", "--item", "sku", "--memory", "1GB", "-r", 1.5)
    line = [f"{lines:,}", f"{job.json['rows']:,}", f"{job.seconds:.1f}", f"{job.megabytes:.0f}"]
    print_table(
        "Unsorted order lines with --memory 1GB",
        ["Lines", "Baskets", "Job (s)", "Peak (MB)"],
        [line],
    )


def _items(bench: Bench) -> None:
    def make(part: int, size: int) -> pa.Table:
        """A thousand segments of a thousand items, and one draw in ten from anywhere."""
        rng = np.random.default_rng(part)
        items = np.repeat(rng.integers(1_000, size=size), 10) * 1_000 + rng.integers(
            1_000, size=10 * size
        )
        items = np.where(
            rng.random(len(items)) < 0.1, rng.integers(1_000_000, size=len(items)), items
        )
        names = pc.binary_join_element_wise("sku", pa.array(items).cast(pa.string()), "-")
        return pa.table(
            {"items": pa.ListArray.from_arrays(np.arange(0, len(items) + 1, 10), names)}
        )

    path, lines = bench.parquet("million-items", bench.rows(1_000_000), make), []
    for options in ("-r 1.5", "-k 1000"):
        job = bench.fit(
            path, "--item", "items", "--max-scans", 2, "--memory", "1GB", *options.split()
        )
        counts = [f"{job.json[name]:,}" for name in ("rows", "items", "clusters")]
        lines.append([f"`{options}`", *counts, f"{job.seconds:.1f}", f"{job.megabytes:.0f}"])
    header = ["Method", "Rows", "Items", "Clusters", "Job (s)", "Peak (MB)"]
    print_table("A large vocabulary with --memory 1GB, two scans", header, lines)


def _enormous_baskets(bench: Bench) -> None:
    def make(part: int, size: int) -> pa.Table:
        baskets = datasets.planted_baskets(size, part=part)["items"].combine_chunks()
        enormous = pa.array([np.arange(4_000)], baskets.type)
        pieces = [
            piece
            for at in range(0, size, size // 5 + 1)
            for piece in (enormous, baskets[at + 1 : at + size // 5 + 1])
        ]
        return pa.table({"items": pa.concat_arrays(pieces)})

    paths = tables.baskets(bench, 1_000_000), bench.parquet("enormous", bench.rows(1_000_000), make)
    lines = []
    for options in ("-r 1.5", "-k 20"):
        fit = ("--item", "items", "--max-scans", 2, *options.split())
        plain, mixed = bench.compare(*(partial(bench.fit, path, *fit) for path in paths))
        lines.append(
            [
                f"`{options}`",
                f"{plain.seconds:.2f}",
                f"{mixed.seconds:.2f}",
                f"{mixed.seconds / plain.seconds:.2f}",
            ]
        )
    title = f"{plain.json['rows']:,} planted baskets, without and with five of 4,000 items"
    print_table(title, ["Method", "Without (s)", "With (s)", "Ratio"], lines)
