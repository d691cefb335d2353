"""The simulation of Cerioli, Riani and Atkinson (2006), at any size."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

THREE_GROUPS = (100, 80, 60)
SIX_GROUPS = (50, 50, 40, 40, 30, 30)

#: The classes of the rows that are in no group.
BETWEEN = -2
ISOLATED = -1


def design(
    sizes: Sequence[int] = THREE_GROUPS,
    *,
    noise: float = 0.1,
    values: int = 2,
    columns: int = 30,
    between: int = 4,
    isolated: int = 1,
    seed: int = 0,
) -> tuple[NDArray[np.int8], NDArray[np.int32]]:
    """A matrix of cells and each row's class, in random order.

    Each group has value 1 in its own share of the columns and 0 in the rest. A row between groups
    has 1 in half the columns of each of the first two; an isolated row has 1 everywhere. Then
    each cell takes another value with probability `noise`, except in the isolated rows.
    """
    rng = np.random.default_rng(seed)
    owner = np.arange(columns) * len(sizes) // columns
    centres = [owner == group for group in range(len(sizes))]
    centres += [(owner < 2) & (np.arange(columns) % 2 == 0), np.ones(columns, dtype=bool)]
    classes = np.array([*range(len(sizes)), BETWEEN, ISOLATED], dtype=np.int32)
    classes = rng.permutation(np.repeat(classes, [*sizes, between, isolated]))
    cells = np.array(centres, dtype=np.int8)[classes]
    changed = (rng.random(cells.shape, dtype=np.float32) < noise) & (classes != ISOLATED)[:, None]
    cells[changed] = (cells[changed] + rng.integers(1, values, size=changed.sum())) % values
    return cells, classes


def as_table(cells: NDArray[np.int8]) -> pa.Table:
    return pa.table({f"x{j + 1}": column for j, column in enumerate(cells.T)})


def placed(labels: NDArray[np.integer], classes: NDArray[np.int32]) -> int:
    """How many rows are in their group's cluster, each group having at most one cluster."""
    counted = (labels >= 0) & (classes >= 0)
    table = np.zeros((labels.max(initial=0) + 1, classes.max() + 1), dtype=np.int64)
    np.add.at(table, (labels[counted], classes[counted]), 1)
    total = 0
    while table.any():
        cluster, group = np.unravel_index(table.argmax(), table.shape)
        total += int(table[cluster, group])
        table[cluster], table[:, group] = 0, 0
    return total
