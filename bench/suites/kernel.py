"""CLOPE's scans against a compiled hash table per cluster."""

import ctypes
import os
import statistics
import subprocess
from collections.abc import Callable
from functools import partial
from unittest import mock

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from bench import datasets
from bench.harness import ROOT, Bench, print_table, seconds
from streamclust._ext import cpu
from streamclust._ext.clope import Kernel
from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from streamclust.encoding.encoder import Encoder
from streamclust.encoding.projection import raw_rows
from streamclust.encoding.roles import Roles
from streamclust.methods.base import UNPLACED

SCANS = 2
CAP = 1_000

Labels = NDArray[np.int32]


def run(bench: Bench) -> None:
    baseline = _compile(bench)
    mushroom = datasets.big_mushroom(bench.data, bench.rows(1_000_000))
    with sc.Source(bench.data / "retail.dat", baskets=True).cursor() as cursor:
        retail = pa.Table.from_batches([batch.data for batch in cursor])
    cases = [
        (
            "Big mushroom",
            _encoded(mushroom, Roles(columns=mushroom.column_names, missing=["?"])),
            2.6,
        ),
        ("`retail.dat`", _encoded(retail, Roles(item="items")), 1.5),
    ]
    lines = []
    for name, rows, r in cases:
        contenders = {"hash tables": baseline} | {
            path: partial(_ours, path) for path in cpu.paths()
        }
        labels = {who: np.empty(len(rows), np.int32) for who in contenders}
        times: dict[str, list[float]] = {who: [] for who in contenders}
        for who, scan in contenders.items():
            for _ in range(1 if scan is baseline else bench.repeats):
                times[who].append(seconds(partial(scan, rows, r, labels[who])))
        for who in contenders:
            taken, yardstick = (
                statistics.median(times[who]),
                statistics.median(times["hash tables"]),
            )
            agreement = adjusted_rand_score(labels["hash tables"], labels[who])
            lines.append(
                [
                    name,
                    r,
                    who,
                    f"{SCANS * len(rows) / taken:,.0f}",
                    f"{yardstick / taken:.1f}",
                    f"{agreement:.3f}",
                ]
            )
    print_table(
        f"{SCANS} scans in memory, one thread, at most {CAP:,} clusters",
        ["Data", "r", "Kernel", "Rows a second", "Speed-up", "ARI with the baseline"],
        lines,
    )


def _encoded(table: pa.Table, shape: Roles) -> Rows:
    encoder = Encoder(shape, 1 << 30)
    parts = [encoder.encode(batch, table.schema, 0) for batch in table.to_batches()]
    return Rows.concatenate([raw_rows(part.rows) for part in parts])


def _ours(path: str, rows: Rows, r: float, labels: Labels) -> None:
    labels[:] = UNPLACED
    with mock.patch.dict(os.environ, STREAMCLUST_KERNEL=path):
        kernel = Kernel(Features(rows.limit), r, CAP, np.zeros(0, np.int64), 0)
    for _ in range(SCANS):
        kernel.assign(rows, labels)


def _compile(bench: Bench) -> Callable[[Rows, float, Labels], None]:
    library = bench.folder / "hash_clope.so"
    source = ROOT / "bench/hash_clope.cpp"
    subprocess.run(
        ["c++", "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library], check=True
    )
    clope, array = ctypes.CDLL(str(library)).clope, np.ctypeslib.ndpointer
    clope.argtypes = [
        array(np.int64),
        array(np.uint32),
        ctypes.c_int64,
        ctypes.c_double,
        ctypes.c_int,
        ctypes.c_int,
        array(np.int32),
    ]

    def scan(rows: Rows, r: float, labels: Labels) -> None:
        labels[:] = -1
        clope(rows.offsets, rows.items, len(rows), r, CAP, SCANS, labels)

    return scan
