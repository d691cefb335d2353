"""Small tables with known groups."""

from dataclasses import replace

import numpy as np

from bench import datasets
from streamclust._ext.rows import Rows
from streamclust.methods.base import RowLayout
from tests.methods.driver import MemoryDataset, baskets, wide


def planted(rows, *, segments=5, vocabulary=600, **design):
    table = datasets.planted_baskets(rows, segments=segments, vocabulary=vocabulary, **design)
    data = baskets(table["items"].to_pylist())
    return replace(data, layout=RowLayout(vocabulary)), table["segment"].to_numpy()


def subspaces(rows):
    table = datasets.planted_subspaces(rows)
    cells = [values.combine_chunks().indices.to_numpy() for values in table.columns[:-1]]
    return wide(np.column_stack(cells).astype(int)), table["segment"].to_numpy()


def groupings(rows, count, classes=3):
    """A wide table with equally strong, independent groupings, and each row's class in each."""
    rng = np.random.default_rng(0)
    truths = rng.integers(classes, size=(rows, count))
    cells = np.repeat(truths, 8, axis=1)
    return wide(
        np.where(rng.random(cells.shape) < 0.9, cells, rng.integers(6, size=cells.shape))
    ), truths.T


def numeric(points):
    points = np.asarray(points, dtype=float)
    names = tuple(f"c{j}" for j in range(points.shape[1]))
    rows = Rows(np.zeros(len(points) + 1), [], numbers=points)
    return MemoryDataset(rows, RowLayout(0, numbers=names))


def blobs(rows, groups=3):
    rng = np.random.default_rng(0)
    truth = rng.integers(groups, size=rows)
    return numeric(12 * np.eye(4)[truth] + rng.normal(size=(rows, 4))), truth


def with_given(data, *given):
    """The data with those clusterings beside it, named g0, g1 and so on."""
    if not given:
        return data
    table = data.table
    rows = Rows(table.offsets, table.items, numbers=table.numbers, given=np.column_stack(given))
    names = tuple((f"g{j}", int(np.max(classes)) + 1) for j, classes in enumerate(given))
    return MemoryDataset(rows, replace(data.layout, given=names))


def part(data, indices, seed=0):
    return MemoryDataset(data.table.take(indices), data.layout, seed)


def mixed(rows, groups=4):
    """A number for each group, and three categories. A third of the rows have no item."""
    rng = np.random.default_rng(0)
    truth = rng.integers(groups, size=rows)
    cells = np.where(rng.random((rows, 3)) < 0.6, truth[:, None], rng.integers(5, size=(rows, 3)))
    cells[::3] = -1
    return with_numbers(
        wide(cells), 7 * np.eye(groups)[truth] + rng.normal(size=(rows, groups))
    ), truth


def with_numbers(data, numbers):
    rows = Rows(data.table.offsets, data.table.items, numbers=numbers)
    names = tuple(f"x{j}" for j in range(numbers.shape[1]))
    return MemoryDataset(rows, replace(data.layout, numbers=names))
