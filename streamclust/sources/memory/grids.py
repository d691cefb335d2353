"""Rows of one length without column names, which may be a table or baskets."""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.sources.memory.objects import object_column, texts

_SAMPLE_CELLS = 20_000


def is_grid(data: Any) -> bool:
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return bool(data.size)
    if not isinstance(data, list | tuple) or not data:
        return False
    is_row = (isinstance(row, list | tuple) or getattr(row, "ndim", 0) == 1 for row in data)
    return all(is_row) and len(set(map(len, data))) == 1 and len(data[0]) > 0


def is_table(grid: Any) -> bool:
    """Whether values repeat within most rows, as a basket's items do not."""
    width = len(grid[0])
    sample = [list(row) for row in islice(grid, max(20, _SAMPLE_CELLS // width))]
    cells = [cell for row in sample for cell in row]
    if width < 2:
        return False
    flat = texts(cells).to_pylist()
    rows = [[cell for cell in flat[at : at + width] if cell] for at in range(0, len(flat), width)]
    repeating = [row for row in rows if len(set(row)) < len(row)]
    return len(rows) > 2 and 2 * len(repeating) >= len(rows) and not _is_padding(repeating)


def _is_padding(rows: Sequence[Sequence[str]]) -> bool:
    """Whether all that repeats is one value, such as 0, which fills up the ends of rows."""
    filler = rows[0][-1]
    return all(
        row[-1] == filler
        and len(set(row)) == row.index(filler) + 1 == len(row) - row.count(filler) + 1
        for row in rows
    )


def as_table(grid: Any) -> pa.Table:
    """With the columns c0, c1 and so on, as a file without a header has."""
    if isinstance(grid, np.ndarray) and grid.dtype.kind in "biuf":
        columns: list[Any] = [pa.array(each, from_pandas=True) for each in np.asarray(grid).T]
    else:
        rows = grid.tolist() if isinstance(grid, np.ndarray) else grid
        columns = [object_column(f"c{at}", each) for at, each in enumerate(zip(*rows, strict=True))]
    return pa.table(columns, names=[f"c{at}" for at in range(len(columns))])
