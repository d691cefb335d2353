"""Small tables, and ways to run jobs on them, for the tests that go through a whole job."""

import json
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamclust as sc
from bench.datasets import planted_baskets
from streamclust.cli import main
from streamclust.runtime.control import Control

COMMAND = [sys.executable, "-m", "streamclust"]


def keyed_baskets(rows, *, first=0, segments=4, noise=0.0, **design):
    """Columns `id`, `items` and `segment`."""
    table = planted_baskets(rows, segments=segments, noise=noise, vocabulary=400, **design)
    return table.add_column(0, "id", pa.array(np.arange(first, first + rows)))


def grouped_table(rows, *, first=0, part=0):
    """A wide table with `id`, `segment`, and three groups that each fix four of twelve columns."""
    rng = np.random.default_rng(part)
    segment = rng.integers(3, size=rows)
    cells = rng.integers(1, 5, size=(12, rows))
    cells[(np.arange(12)[:, None] // 4 == segment) & (rng.random((12, rows)) < 0.97)] = 0
    columns = {f"c{j}": np.array(list("abcde"))[cells[j]] for j in range(12)}
    return pa.table({"id": np.arange(first, first + rows), **columns, "segment": segment})


def parquet(path, table, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table, path, **options)
    return path


def clusters_of(job):
    return job.labels().read_all()["cluster"].to_numpy()


def by_key(reader):
    table = reader.read_all()
    return dict(zip(table[0].to_pylist(), table["cluster"].to_pylist(), strict=True))


def fitted(folder, source, method=None, **options):
    job = sc.Job(folder, source, method or sc.Clope(repulsion=1.5), **options)
    assert job.run().state == "done"
    return job


def stage_of(status):
    """Such as "read" or "scan 2"."""
    return f"{status.progress['stage']} {status.progress.get('scan', '')}".rstrip()


def folder_bytes(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


class InBatches(sc.Cursor):
    """A cursor as a user would write one."""

    def __init__(self, table, size, *, seekable=True):
        self.table, self.size, self.seekable, self.rows_read = table, size, seekable, 0

    @property
    def schema(self):
        return self.table.schema

    def read(self, columns=None, *, key=(), position=None):
        table = self.table.select(columns or self.table.column_names).combine_chunks()
        for start in range(position or 0, len(table), self.size):
            batch = table.slice(start, self.size).to_batches()[0]
            self.rows_read += len(batch)
            yield sc.Batch(batch, start + len(batch) if self.seekable else None)


class Impatient(Control):
    """Asks for a pause as soon as a little work has been done."""

    def __init__(self, steps=1):
        super().__init__()
        self.left = steps

    def advanced(self):
        self.left -= 1
        if self.left <= 0:
            self.stop()


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


def command(capsys, *arguments):
    """Run the command line in this process."""
    capsys.readouterr()
    try:
        status = main([str(argument) for argument in arguments])
    except SystemExit as leaving:
        status = leaving.code
    return Outcome(status, *capsys.readouterr())


def start(*arguments):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
