"""A whole fit of the same rows in each file format, against Parquet; and how memory grows."""

import bz2
import json
import lzma
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from bench import datasets
from bench.harness import Bench, Measured, print_table

ROWS = 400_000
#: Writing a workbook is slow, and a sheet has no more than a million rows.
EXCEL_SHARE = 8


def run(bench: Bench) -> None:
    lines = []
    for share, names in ((1, [*_WRITERS][:-1]), (EXCEL_SHARE, ["Parquet", "Excel"])):
        rows = bench.rows(ROWS // share)
        found = {name: _fit(bench, name, rows) for name in names}
        base, expected = found["Parquet"]
        for name, (fit, labels) in found.items():
            lines.append(
                [
                    name,
                    f"{rows:,}",
                    f"{fit.seconds:.1f}",
                    f"{fit.seconds / base.seconds:.2f}",
                    f"{_fit(bench, name, rows // 4)[0].megabytes:.0f}",
                    f"{fit.megabytes:.0f}",
                    "yes" if labels == expected else "NO",
                ]
            )
    header = ["Format", "Rows", "Seconds", "Ratio", "MB at a quarter", "MB", "Same labels"]
    print_table("CLOPE on a table of categories", header, lines)


def _fit(bench: Bench, name: str, rows: int) -> tuple[Measured, pa.Table]:
    path = bench.folder / f"formats-{rows}-{name.replace(' ', '-')}"
    if not path.exists():
        table = datasets.planted_subspaces(rows).select(range(20))
        table = table.cast(pa.schema(dict.fromkeys(table.column_names, pa.string())))
        _WRITERS[name](table, unfinished := bench.fresh("formats.partial"))
        unfinished.rename(path)
    return bench.fit(path, "-r", 1.5, "--max-scans", 2), pq.read_table(bench.labels)


def _csv(table: pa.Table, *, header: bool = True) -> bytes:
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=header, quoting_style="none")
    pyarrow.csv.write_csv(table, sink, options)
    return sink.getvalue().to_pybytes()


def _packed(pack: Callable[[bytes], bytes], table: pa.Table, path: Path) -> None:
    path.write_bytes(pack(_csv(table)))


def _zip(table: pa.Table, path: Path) -> None:
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("rows.csv", _csv(table))


def _arrow(table: pa.Table, path: Path) -> None:
    with pa.ipc.new_file(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=1 << 16)


def _json_lines(table: pa.Table, path: Path) -> None:
    with path.open("w") as file:
        for batch in table.to_batches(10_000):
            file.writelines(json.dumps(row) + "\n" for row in batch.to_pylist())


def _arff(table: pa.Table, path: Path) -> None:
    values = {name: ",".join(table[name].unique().to_pylist()) for name in table.column_names}
    head = "".join(f"@attribute {name} {{{each}}}\n" for name, each in values.items())
    path.write_bytes(f"@relation rows\n{head}@data\n".encode() + _csv(table, header=False))


def _excel(table: pa.Table, path: Path) -> None:
    import xlsxwriter

    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        for at, name in enumerate(table.column_names):
            sheet.write_column(0, at, [name, *table[name].to_pylist()])


_WRITERS: dict[str, Callable[[pa.Table, Path], None]] = {
    "Parquet": pq.write_table,
    "Arrow": _arrow,
    "CSV": partial(_packed, bytes),
    "CSV in zip": _zip,
    "CSV in zstd": partial(_packed, partial(pa.compress, codec="zstd", asbytes=True)),
    "CSV in xz": partial(_packed, partial(lzma.compress, preset=0)),
    "CSV in bzip2": partial(_packed, partial(bz2.compress, compresslevel=1)),
    "JSON Lines": _json_lines,
    "ARFF": _arff,
    "Excel": _excel,
}
