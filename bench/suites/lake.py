"""Jobs on a loopback S3 server and on lake tables, against local files and a bare download."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet as pq

from bench import datasets
from bench.harness import Bench, Measured, UnavailableError, print_table
from bench.local_s3 import local_s3

_DOWNLOAD = """
import sys, time, urllib.request
start, opener = time.perf_counter(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
for url in sys.argv[1:]:
    with opener.open(url) as answer:
        while answer.read(1 << 20):
            pass
print(time.perf_counter() - start)
"""
_FILES = 100


def run(bench: Bench) -> None:
    if absent := [m for m in ("moto", "obstore", "deltalake", "pyiceberg") if not find_spec(m)]:
        raise UnavailableError(f"{absent[0]} is not installed")
    rows = bench.rows(3_000_000)
    file = bench.parquet(
        "big-mushroom", rows, lambda part, size: datasets.big_mushroom(bench.data, size, part=part)
    )
    folder, text, delta, iceberg = (
        _kept(bench, f"{name}-{rows}", partial(write, file)) for name, write in _WRITERS.items()
    )
    # The job to measure, its twin on local files, and whether it reads from the server.
    cases = {
        "S3, one Parquet file": (file, file, True),
        f"S3, {_FILES} Parquet files": (folder, folder, True),
        "S3, one CSV file": (text, text, True),
        "Delta, local": (delta, file, False),
        "Delta, S3": (delta, file, True),
        "Iceberg, local": (iceberg, file, False),
    }

    def fit(source: object, *options: object) -> Measured:
        return bench.fit(source, "-r", 2.6, "--max-scans", 2, *options)

    lines = []
    with local_s3() as server:
        for name, (data, twin, is_remote) in cases.items():
            runs = [partial(fit, twin), partial(fit, data)]
            if is_remote:
                bucket = server.new_bucket()
                source = server.put(f"{bucket}/{data.name}", data)
                files = [data] if data.is_file() else filter(Path.is_file, data.rglob("*"))
                base = f"{server.endpoint}/{bucket.removeprefix('s3://')}"
                urls = [f"{base}/{each.relative_to(data.parent)}" for each in files]
                runs[1] = partial(fit, source, "--output", f"{bucket}/labels.parquet")
                runs.append(partial(bench.python, _DOWNLOAD, *urls))
            local, ours, *downloaded = bench.compare(*runs)
            download = sum(float(each.stdout) for each in downloaded)
            seconds = [local.seconds, download, ours.seconds]
            lines.append(
                [
                    name,
                    *(f"{each:.2f}" for each in seconds),
                    f"{ours.seconds / (local.seconds + download):.2f}",
                    f"{local.megabytes:.0f}",
                    f"{ours.megabytes:.0f}",
                ]
            )
    print_table(
        f"A whole two-scan CLOPE job on {rows:,} big-mushroom rows. The target is a ratio of 1.5",
        ["Source", "Local (s)", "Download (s)", "Job (s)", "Ratio", "Local (MB)", "Job (MB)"],
        lines,
    )


def _kept(bench: Bench, name: str, write: Callable[[Path], None]) -> Path:
    path, done = bench.folder / name, bench.folder / f"{name}.done"
    if not done.exists():
        write(bench.fresh(name))
        done.touch()
    return path


def _write_folder(file: Path, folder: Path) -> None:
    folder.mkdir()
    whole = pq.ParquetFile(file)
    for at, batch in enumerate(whole.iter_batches(-(-whole.metadata.num_rows // _FILES))):
        pq.write_table(pyarrow.table(batch), folder / f"{at:04}.parquet")


def _write_text(file: Path, text: Path) -> None:
    whole = pq.ParquetFile(file)
    with pyarrow.csv.CSVWriter(text, whole.schema_arrow) as writer:
        for batch in whole.iter_batches():
            writer.write(batch)


def _write_delta(file: Path, folder: Path) -> None:
    from deltalake import write_deltalake

    whole = pq.ParquetFile(file)
    for group in range(whole.num_row_groups):
        write_deltalake(folder, whole.read_row_group(group), mode="append")


def _write_iceberg(file: Path, folder: Path) -> None:
    from pyiceberg.catalog.sql import SqlCatalog

    whole, catalog = pq.ParquetFile(file), SqlCatalog("bench", uri="sqlite:///:memory:")
    catalog.create_namespace("bench")
    table = catalog.create_table("bench.rows", whole.schema_arrow, f"file://{folder}")
    with warnings.catch_warnings(action="ignore"):
        for group in range(whole.num_row_groups):
            table.append(whole.read_row_group(group))


_WRITERS = {
    "folder": _write_folder,
    "text": _write_text,
    "delta": _write_delta,
    "iceberg": _write_iceberg,
}
