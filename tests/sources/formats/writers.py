"""An Arrow table as the bytes of each format."""

import bz2
import gzip
import io
import json
import lzma
import zipfile

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import xlsxwriter

import streamclust as sc
from tests.sources.contract import rows_of


def _bytes(write):
    write(data := io.BytesIO())
    return data.getvalue()


def parquet(table):
    return _bytes(lambda data: pq.write_table(table, data, row_group_size=300))


def csv(table):
    return _bytes(lambda data: pyarrow.csv.write_csv(table, data))


def arrow(table, new=pa.ipc.new_file, **options):
    def write(data):
        with new(data, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
            writer.write_table(table, max_chunksize=300)

    return _bytes(write)


def arrow_stream(table):
    return arrow(table, pa.ipc.new_stream)


def json_lines(rows):
    rows = rows.to_pylist() if isinstance(rows, pa.Table) else rows
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


def arff(table, *, sparse=False):
    def quoted(value):
        if not isinstance(value, str):
            return "?" if value is None else str(value)
        escaped = value.translate(
            {ord(c): "\\" + e for c, e in zip("\\'\n\t", "\\'nt", strict=True)}
        )
        return value if value.isalnum() else f"'{escaped}'"

    kinds = {pa.int64(): "integer", pa.float64(): "numeric", pa.string(): "string"}
    lines = ["% A comment", "@relation rows"]
    lines += [f"@attribute {quoted(field.name)} {kinds[field.type]}" for field in table.schema]
    lines.append("@data")
    for row in table.to_pylist():
        cells = [*map(quoted, row.values())]
        given = ", ".join(f"{at} {cell}" for at, cell in enumerate(cells) if cell != "0")
        lines.append(f"{{{given}}}" if sparse else ",".join(cells))
    return "\n".join(lines).encode()


def workbook(rows=None, *, change=lambda book: None, **sheets):
    """Each sheet is a table or a list of rows."""

    def write(data):
        options = {"default_date_format": "yyyy-mm-dd", "strings_to_formulas": False}
        with xlsxwriter.Workbook(data, options | {"in_memory": True}) as book:
            for name, cells in (sheets or {"Rows": rows}).items():
                if isinstance(cells, pa.Table):
                    cells = [cells.column_names, *(row.values() for row in cells.to_pylist())]
                sheet = book.add_worksheet(name)
                for at, row in enumerate(cells):
                    sheet.write_row(at, 0, row)
            change(book)

    return _bytes(write)


def zipped(files, method=zipfile.ZIP_DEFLATED):
    def write(data):
        with zipfile.ZipFile(data, "w", method) as archive:
            for name, content in files.items():
                archive.writestr(name, content)

    return _bytes(write)


PACKERS = {
    "gzip": lambda data: gzip.compress(data, 1),
    "bzip2": lambda data: bz2.compress(data, 1),
    "xz": lambda data: lzma.compress(data, preset=0),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
    "zip": lambda data: zipped({"rows": data}),
}


def read(data, **options):
    """Its columns, as lists."""
    with sc.Source(data, **options).cursor() as cursor:
        rows, names = rows_of(cursor.read()), cursor.schema.names
    return {name: [row[at] for row in rows] for at, name in enumerate(names)}
