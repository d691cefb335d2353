"""The generated files that the speed suites share, and the bare decode that they are held to."""

from pathlib import Path

import pyarrow.parquet as pq
from pyarrow import csv

from bench import datasets
from bench.harness import Bench, Measured

#: The options of the two-scan CLOPE job on big mushroom.
TWO_SCANS = ("--missing", "?", "-r", 2.6, "--max-scans", 2)

_DECODE = """
import sys
import pyarrow as pa
import pyarrow.parquet as pq

pa.set_cpu_count(1)
about = pq.read_metadata(sys.argv[1])
columns = [name for name in about.schema.to_arrow_schema().names if name != "segment"]
text = [leaf.path for leaf in about.schema if leaf.physical_type == "BYTE_ARRAY"]
file = pq.ParquetFile(sys.argv[1], read_dictionary=text)
for group in range(about.num_row_groups):
    for batch in file.iter_batches(row_groups=[group], columns=columns, use_threads=False):
        pass
"""
_PARSE = """
import sys
import pyarrow as pa
from pyarrow import csv

pa.set_cpu_count(1)
for batch in csv.open_csv(sys.argv[1], csv.ReadOptions(use_threads=False)):
    pass
"""


def decode(bench: Bench, path: Path) -> Measured:
    """A process that only decodes the file, with pyarrow on one thread."""
    return bench.python(_PARSE if path.suffix == ".csv" else _DECODE, path)


def as_csv(path: Path) -> Path:
    """A kept copy of a Parquet file, without needless quotes."""
    copy, file = path.with_suffix(".csv"), pq.ParquetFile(path)
    if not copy.exists():
        partial, plain = path.with_suffix(".partial"), csv.WriteOptions(quoting_style="none")
        with csv.CSVWriter(partial, file.schema_arrow, write_options=plain) as writer:
            for batch in file.iter_batches():
                writer.write(batch)
        partial.rename(copy)
    return copy


def retail(bench: Bench, rows: int) -> Path:
    return bench.parquet(
        "retail",
        bench.rows(rows),
        lambda part, size: datasets.retail_baskets(bench.data, size, part=part),
    )


def telco(bench: Bench, rows: int) -> Path:
    return bench.parquet(
        "telco",
        bench.rows(rows),
        lambda part, size: datasets.big_telco(bench.data, size, part=part),
    )


def mushroom(bench: Bench, rows: int) -> Path:
    return bench.parquet(
        "mushroom",
        bench.rows(rows),
        lambda part, size: datasets.big_mushroom(bench.data, size, part=part),
    )


def baskets(bench: Bench, rows: int) -> Path:
    return bench.parquet(
        "baskets-20-0.05",
        bench.rows(rows),
        lambda part, size: datasets.planted_baskets(size, part=part),
    )


def subspaces(bench: Bench, rows: int) -> Path:
    return bench.parquet(
        "subspaces",
        bench.rows(rows),
        lambda part, size: datasets.planted_subspaces(size, part=part),
    )
