"""The generated files that the speed suites share, and the bare decode that they are held to."""

from pathlib import Path

from bench import datasets
from bench.harness import Bench, Measured

#: The options of the two-scan CLOPE job on big mushroom.
TWO_SCANS = ("--missing", "?", "-r", 2.6, "--max-scans", 2)

_DECODE = """
import sys
import pyarrow as pa
import pyarrow.parquet as pq

pa.set_cpu_count(1)
fields = [field for field in pq.read_schema(sys.argv[1]) if field.name != "segment"]
columns = [field.name for field in fields]
text = [field.name for field in fields if field.type == pa.string()]
file = pq.ParquetFile(sys.argv[1], read_dictionary=text)
for batch in file.iter_batches(columns=columns, use_threads=False):
    pass
"""


def decode(bench: Bench, path: Path) -> Measured:
    """A process that only decodes the file, with pyarrow on one thread."""
    return bench.python(_DECODE, path)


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
