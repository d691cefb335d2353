"""Peak memory against --memory, for long text, very many columns and very many items."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from bench.harness import Bench, print_table

_ALLOWANCE = 200
_METHODS = {"CLOPE": ("-r", 1.5, "--max-clusters", 50), "Default": ()}
_SEGMENTS = 5
_COMMANDS = ("Fit", "Predict", "Refresh")

# A refusal has a peak too, so the command's failure is printed and not passed on.
_COMMAND = """
import sys
from streamclust.cli import main

sys.stderr = sys.stdout
print("\\n", main(sys.argv[1:]))
"""


@dataclass(frozen=True)
class _Shape:
    name: str
    rows: int
    make: Callable[[int], pa.Table]
    options: tuple[str, ...] = ("--key", "id")
    #: The smaller of the two budgets that it fits in, in MB.
    least: int = 256


def _categories(rows: int, columns: int) -> dict[str, pa.Array]:
    """A key, and columns of six values in which each segment has a favourite."""
    rng = np.random.default_rng(0)
    segment, words = rng.integers(_SEGMENTS, size=rows), pa.array([f"v{i}" for i in range(6)])
    table = {"id": pa.array(np.arange(rows))}
    for j in range(columns):
        usual = rng.integers(6, size=_SEGMENTS)[segment]
        cells = np.where(rng.random(rows) < 0.9, usual, rng.integers(6, size=rows))
        table[f"c{j}"] = words.take(cells)
    return table


def _long_text(rows: int) -> pa.Table:
    letters = np.random.default_rng(1).integers(97, 123, size=rows * 10_000, dtype=np.uint8)
    ends = pa.py_buffer(np.arange(rows + 1, dtype=np.int32) * 10_000)
    notes = pa.Array.from_buffers(pa.string(), rows, [None, ends, pa.py_buffer(letters)])
    return pa.table(_categories(rows, 10) | {"notes": notes})


def _wide(rows: int) -> pa.Table:
    # With the key, that is as many as SQLite allows.
    return pa.table(_categories(rows, 1_999))


def _many_items(baskets: int) -> pa.Table:
    """Order lines. A basket has ten items of its own, and five that its segment shares."""
    rng = np.random.default_rng(0)
    shared = rng.integers(_SEGMENTS, size=(baskets, 1)) * 10 + rng.integers(10, size=(baskets, 5))
    own = 10 * _SEGMENTS + np.arange(10 * baskets).reshape(baskets, 10)
    numbers = pa.array(np.hstack([shared, own]).ravel()).cast(pa.string())
    skus = pc.binary_join_element_wise("sku", numbers, "-")
    return pa.table({"id": np.repeat(np.arange(baskets), 15), "sku": skus})


_SHAPES = (
    _Shape("long-text", 100_000, _long_text),
    _Shape("wide", 30_000, _wide),
    _Shape("many-items", 500_000, _many_items, ("--key", "id", "--item", "sku"), 1_000),
)


def _write_sqlite(table: pa.Table, path: Path) -> None:
    columns = ", ".join(f"{name} TEXT" for name in table.column_names[1:])
    insert = f"INSERT INTO t VALUES ({', '.join('?' * table.num_columns)})"
    with closing(sqlite3.connect(path)) as database, database:
        database.execute(f"CREATE TABLE t (id INTEGER NOT NULL, {columns})")
        for batch in table.to_batches(2_000):
            database.executemany(insert, zip(*batch.to_pydict().values(), strict=True))
        database.execute("CREATE INDEX by_id ON t (id)")


_WRITERS = {"parquet": pq.write_table, "csv": pyarrow.csv.write_csv, "sqlite": _write_sqlite}


def _file(bench: Bench, shape: _Shape, kind: str, rows: int) -> Path:
    path = bench.folder / f"{shape.name}-{rows}.{kind}"
    if not path.exists():
        partial = bench.fresh(f"{shape.name}.partial")
        _WRITERS[kind](shape.make(rows), partial)
        partial.rename(path)
    return path


def _peaks(
    bench: Bench, shape: _Shape, kind: str, method: str, budget: int, commands: int
) -> Iterator[str]:
    """Of a first fit, a prediction, and a refresh with 1% more rows."""
    rows, job, link = bench.rows(shape.rows), bench.fresh("job"), bench.folder / f"source.{kind}"
    source = (link, *shape.options, *(("--table", "t") if kind == "sqlite" else ()))
    limits = ("--memory", f"{budget}MB", "--output", bench.fresh(bench.labels.name))
    fit = ("fit", *source, "--job", job, *limits, *_METHODS[method])
    steps = [(fit, rows), (("predict", job, *source, *limits), rows), (fit, rows + rows // 100)]
    for command, size in steps[:commands]:
        bench.fresh(link.name).hardlink_to(_file(bench, shape, kind, size))
        done = bench.python(_COMMAND, *command)
        failed = done.stdout.split()[-1] != "0"
        if failed and "Raise --memory" not in done.stdout:
            raise RuntimeError(f"{command} failed:\n{done.stdout}")
        over = done.megabytes > budget + _ALLOWANCE
        yield f"{done.megabytes:.0f}{', refused' * failed}{', OVER' * over}"
        if failed:
            return


def run(bench: Bench) -> None:
    for shape in _SHAPES:
        lines = []
        cases = [(kind, "CLOPE", budget) for kind in _WRITERS for budget in (256, 1_000)]
        for kind, method, budget in [*cases, ("parquet", "Default", shape.least)]:
            # Once rows are spooled their source no longer matters, but for a column left out.
            whole = budget == shape.least and (kind == "parquet" or shape.make is _long_text)
            peaks = list(_peaks(bench, shape, kind, method, budget, 3 if whole else 1))
            lines.append([kind, method, budget, *peaks, *[""] * (len(_COMMANDS) - len(peaks))])
        title = f"{shape.name}: peak MB of one run each (target: --memory plus {_ALLOWANCE})"
        print_table(title, ["Source", "Method", "--memory (MB)", *_COMMANDS], lines)
