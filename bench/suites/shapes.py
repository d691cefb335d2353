"""Lists written as text, and matrices, against the same baskets in a list column."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import streamclust as sc
from bench.harness import Bench, print_table
from streamclust.encoding.choosing import roles_of
from streamclust.encoding.lists import detect
from streamclust.encoding.stream import RowStream
from streamclust.runtime.control import Control

ROWS, PRODUCTS, GROUPS = 300_000, 60, 4
#: Times the list column's.
TARGET = 2


def run(bench: Bench) -> None:
    sources = _sources(bench.rows(ROWS))
    for title, work in (("Whole fit", partial(_fit, bench)), ("Encoding alone", _encode)):
        rounds = [[_cpu(partial(work, s)) for s in sources.values()] for _ in range(bench.repeats)]
        taken = [statistics.median(each) for each in zip(*rounds, strict=True)]
        lines = [
            [
                name,
                f"{cpu:.3f}",
                f"{cpu / taken[0]:.2f}",
                "yes" if cpu <= TARGET * taken[0] else "NO",
            ]
            for name, cpu in zip(sources, taken, strict=True)
        ]
        print_table(title, ["Shape", "CPU seconds", "Ratio", f"Within {TARGET}"], lines)


def _sources(rows: int) -> dict[str, sc.Source]:
    """In memory, so that nothing is decoded. A basket has about nine items."""
    rng = np.random.default_rng(0)
    own = rng.integers(GROUPS, size=(rows, 1)) == np.arange(PRODUCTS) % GROUPS
    held = rng.random((rows, PRODUCTS), np.float32) < np.where(own, 0.5, 0.03)
    names = [f"product {j}" for j in range(PRODUCTS)]
    ends = np.concatenate([[0], held.sum(axis=1).cumsum()])
    baskets: Any = pa.ListArray.from_arrays(ends, pa.array(names).take(np.nonzero(held)[1]))
    spend = [pa.array(cells * rng.integers(1, 400, rows) / 4) for cells in held.T]
    quoted = pc.binary_join_element_wise('["', pc.binary_join(baskets, '", "'), '"]', "")
    texts = {"Split at semicolons": pc.binary_join(baskets, ";"), "Split JSON": quoted}
    matrices = {
        "Matrix of flags": [pa.array(cells) for cells in held.T],
        "Matrix of spend": spend,
        "Matrix of spend as text": [cells.cast(pa.string()) for cells in spend],
    }
    return (
        {"List column": sc.Source(pa.table({"x": baskets}), item="x")}
        | {n: sc.Source(pa.table({"x": text}), item="x", split="x") for n, text in texts.items()}
        | {n: sc.Source(pa.table(cells, names), matrix=True) for n, cells in matrices.items()}
    )


def _fit(bench: Bench, source: sc.Source) -> None:
    sc.Job(bench.fresh("job"), source, sc.Clope(1.5)).run()


def _encode(source: sc.Source) -> None:
    with source.cursor() as cursor:
        roles = roles_of(source, cursor)
        roles.forms = {name: detect(source.data[name].chunk(0)[:100]) for name in roles.split}
        with RowStream(cursor, roles, 1 << 30, Control()) as stream:
            for _ in stream:
                pass


def _cpu(work: Callable[[], None]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start
