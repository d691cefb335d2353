"""Generated tables whose true clusters are known."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from numpy.typing import NDArray

ROW_GROUP = 1_000_000


def planted_baskets(
    rows: int,
    *,
    segments: int = 20,
    noise: float = 0.05,
    vocabulary: int = 5_000,
    shares: NDArray[np.float64] | None = None,
    seed: int = 0,
    part: int = 0,
) -> pa.Table:
    """Columns `items` and `segment`. Parts of one seed share their segments.

    A segment has 50 items. A basket draws 2 + Poisson(8) of them, and each draw is swapped
    for any item of the vocabulary with probability `noise`.
    """
    design = np.random.default_rng(seed)
    own = np.stack([design.choice(vocabulary, 50, replace=False) for _ in range(segments)])
    rng = np.random.default_rng([seed, part, 1])
    segment = rng.choice(segments, rows, p=shares).astype(np.int32)
    lengths = 2 + rng.poisson(8, rows)
    items = own[np.repeat(segment, lengths), rng.integers(50, size=lengths.sum())]
    stray = rng.random(items.size) < noise
    items[stray] = rng.integers(vocabulary, size=stray.sum())
    offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    baskets = pa.ListArray.from_arrays(offsets, items.astype(np.int32))
    return pa.table({"items": baskets, "segment": segment})


def subspace_design(seed: int = 0) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The 8 columns that each of the 5 clusters of `planted_subspaces` fixes, and their values."""
    design = np.random.default_rng(seed)
    return design.permutation(50)[:40].reshape(5, 8), design.integers(6, size=(5, 8))


def planted_subspaces(rows: int, *, seed: int = 0, part: int = 0) -> pa.Table:
    """Columns `c0` to `c49`, uniform over six values, and `segment`.

    Each cell of a cluster's own columns has the cluster's value with probability 0.9, and is
    otherwise left uniform.
    """
    columns, values = subspace_design(seed)
    rng = np.random.default_rng([seed, part, 1])
    segment = rng.integers(5, size=rows).astype(np.int32)
    cells = rng.integers(6, size=(50, rows), dtype=np.int8)
    for j in range(8):
        fixed = np.flatnonzero(rng.random(rows) < 0.9)
        cells[columns[segment[fixed], j], fixed] = values[segment[fixed], j]
    names = pa.array(list("abcdef"))
    table = {f"c{j}": pa.DictionaryArray.from_arrays(cells[j], names) for j in range(50)}
    return pa.table({**table, "segment": segment})


def planted_mixed(rows: int, *, segments: int = 8, seed: int = 0, part: int = 0) -> pa.Table:
    """Numbers `x0` to `x9`, categories `c0` to `c9`, and `segment`.

    A segment's means are drawn with 1.5 times the spread of its rows, in units from 1 to 10**9.
    The last three numbers are skewed. Half the categories' cells have the segment's value of six.
    """
    design, rng = np.random.default_rng(seed), np.random.default_rng([seed, part, 1])
    means, values = design.normal(0, 1.5, (10, segments)), design.integers(6, size=(10, segments))
    segment, names, table = rng.integers(segments, size=rows), pa.array(list("abcdef")), {}
    for j in range(10):
        number = means[j, segment] + rng.normal(size=rows)
        table[f"x{j}"] = 10.0**j * (np.exp(number) if j >= 7 else number)
        cells = np.where(rng.random(rows) < 0.5, values[j, segment], rng.integers(6, size=rows))
        table[f"c{j}"] = names.take(cells)
    return pa.table({**table, "segment": segment})


def mushrooms(data: Path) -> pa.Table:
    """The public mushroom table, every column as text; `type` is the class."""
    path = data / "mushrooms.csv"
    names = pyarrow.csv.read_csv(path).column_names
    options = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
    return pyarrow.csv.read_csv(path, convert_options=options)


def big_mushroom(data: Path, rows: int, *, part: int = 0) -> pa.Table:
    """Mushroom rows drawn with replacement, without their class."""
    return drawn(mushrooms(data).drop_columns("type"), rows, part)


def drawn(table: pa.Table, rows: int, part: int) -> pa.Table:
    """Rows drawn with replacement."""
    return table.take(np.random.default_rng(part).integers(len(table), size=rows))


@cache
def _retail(data: Path) -> pa.Table:
    lines = (data / "retail.dat").read_text().splitlines()
    return pa.table({"items": [line.split() for line in lines]})


def retail_baskets(data: Path, rows: int, *, part: int = 0) -> pa.Table:
    """Baskets drawn from retail.dat, as the column `items`, a list of texts."""
    return drawn(_retail(data), rows, part)


def big_telco(data: Path, rows: int, *, part: int = 0) -> pa.Table:
    """Rows drawn from telco.csv: 3 numbers and 17 categories."""
    blank = pyarrow.csv.ConvertOptions(null_values=[" "])
    table = pyarrow.csv.read_csv(data / "telco.csv", convert_options=blank)
    own = [name for name in table.column_names if len(table[name].unique()) == len(table)]
    return drawn(table.drop_columns(own), rows, part)


def parts(rows: int) -> Iterator[tuple[int, int]]:
    """The number and size of each row group of a table that is too large to make at once."""
    for part, start in enumerate(range(0, rows, ROW_GROUP)):
        yield part, min(ROW_GROUP, rows - start)


def write_parquet(path: Path, tables: Iterator[pa.Table]) -> None:
    first = next(tables)
    with pq.ParquetWriter(path, first.schema, store_schema=False) as writer:
        writer.write_table(first, row_group_size=ROW_GROUP)
        for table in tables:
            writer.write_table(table, row_group_size=ROW_GROUP)
