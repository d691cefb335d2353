"""Finished jobs, as the statistics take them."""

import numpy as np

import streamclust as sc
from streamclust.store.folder import JobFolder
from streamclust.store.result import ResultReader


def fitted(folder, data, method=None, **shape):
    sc.Job(folder / "job", sc.Source(data, **shape), method).run()
    return ResultReader.of(JobFolder(folder / "job"))


def merge(reader, number, into):
    numbers = reader.model.numbers
    reader.model.numbers = np.where(numbers == number, into, numbers).astype(np.int32)


def all_rows(reader):
    """Of a table of one block: its rows and their clusters."""
    [block] = reader.rows.blocks(reader.model.codebook)
    return block.rows, np.append(reader.model.numbers, [-1, -1])[block.labels].astype(np.int32)
