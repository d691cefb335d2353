"""Labels to a Parquet or CSV file, on a file system or in object storage."""

import csv
import gzip
import io
import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.atomic import refuse_open_database, replacing
from streamclust.runtime.names import suggestion
from streamclust.runtime.storage.address import ObjectAddress, place
from streamclust.runtime.storage.upload import try_uploading, uploading
from streamclust.sinks.base import Sink

_GROUP_ROWS = 1 << 20
_GROUP_BYTES = 32 << 20


def file_sink(location: str | os.PathLike[str]) -> Sink:
    where = place(location)
    return FileSink(location) if isinstance(where, Path) else ObjectSink(where)


class ObjectSink(Sink):
    """Uploads parts, which become the object only when the last has arrived."""

    def __init__(self, address: ObjectAddress) -> None:
        super().__init__()
        self.name, self._address = str(address), address
        self._write = _writer_for(self.name)

    def check(self) -> None:
        try_uploading(self._address)

    def publish(self, labels: pa.RecordBatchReader, key: tuple[str, ...]) -> None:
        with uploading(self._address) as stream:
            self._write(stream, labels.schema, labels)


class FileSink(Sink):
    """Writes a hidden file beside the target, syncs it, renames it and syncs the folder."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self.name = os.fspath(path)
        self.path = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 - `~unknown` is a name
        self._write = _writer_for(self.name)

    def check(self) -> None:
        target = Path(os.path.realpath(self.path))
        refuse_open_database(target)
        folder = target.parent
        try:
            if not folder.is_dir():
                beside = folder.parent.iterdir() if folder.parent.is_dir() else ()
                near = suggestion(folder.name, [each.name for each in beside if each.is_dir()])
                problem = f"there is no folder {folder}.{near or ' Create it first.'}"
            elif target.exists() and not target.is_file():
                problem = "it is a folder or a device. Name a file."
            elif not os.access(folder, os.W_OK | os.X_OK):
                problem = f"the folder {folder} is not writable. Choose another."
            else:
                return
        except OSError as error:
            problem = f"{error.strerror}."
        raise InputError(f"Labels cannot be written to {self.name}: {problem}")

    def publish(self, labels: pa.RecordBatchReader, key: tuple[str, ...]) -> None:
        self.check()
        theirs: list[BaseException] = []

        def batches() -> Iterator[pa.RecordBatch]:
            try:
                yield from labels
            except OSError as error:
                theirs.append(error)
                raise

        try:
            # Through a link, the file that it points to is the one to replace.
            with replacing(self.path.resolve()) as file:
                self._write(file, labels.schema, batches())
        except OSError as error:
            if error in theirs:
                raise
            raise StreamclustError(
                f"Could not write {self.name}: {error.strerror or error}. "
                "No partial file was left; run again once that is put right."
            ) from error


def _writer_for(name: str) -> Callable[[BinaryIO, pa.Schema, Iterable[pa.RecordBatch]], None]:
    for suffix, writer in _WRITERS.items():
        if Path(name).name.lower().endswith(suffix):
            return writer
    raise InputError(
        f"Labels cannot be written to {name}. Give a name that ends in .parquet, .csv or .csv.gz."
    )


def _write_parquet(file: BinaryIO, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    import pyarrow.parquet as pq

    integers = [f.name for f in schema if pa.types.is_integer(f.type) and f.name != "cluster"]
    options: dict[str, Any] = {
        "use_dictionary": [name for name in ("cluster", "name") if name not in integers],
        "column_encoding": dict.fromkeys(integers, "DELTA_BINARY_PACKED"),
        # Packed integers do not compress further, and labels are joined whole, not searched.
        "compression": {
            name: "none" if name in [*integers, "cluster"] else "snappy" for name in schema.names
        },
        "write_statistics": False,
        "write_batch_size": 1 << 14,
    }
    with pq.ParquetWriter(file, schema, **options) as writer:
        group: list[pa.RecordBatch] = []
        rows = size = 0
        for batch in batches:
            group.append(batch)
            rows, size = rows + batch.num_rows, size + batch.nbytes
            if rows >= _GROUP_ROWS or size >= _GROUP_BYTES:
                writer.write_table(pa.Table.from_batches(group), row_group_size=rows)
                group, rows, size = [], 0, 0
        if rows:
            writer.write_table(pa.Table.from_batches(group), row_group_size=rows)


def _write_csv(file: Any, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    from pyarrow.csv import WriteOptions, write_csv

    for field in schema:
        if pa.types.is_nested(field.type):
            raise InputError(
                f"CSV cannot hold the key {field.name!r}, of type {field.type}. "
                "Write the labels to Parquet."
            )
    header = io.StringIO()
    csv.writer(header).writerow(schema.names)
    file.write(header.getvalue().removesuffix("\r\n").encode() + b"\n")
    options = WriteOptions(include_header=False, batch_size=1 << 14)
    for batch in batches:
        arrays = [_printable(column) for column in batch.columns]
        write_csv(pa.RecordBatch.from_arrays(arrays, names=schema.names), file, options)


def _write_gzip(file: BinaryIO, schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> None:
    with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as packed:
        _write_csv(packed, schema, batches)


def _printable(column: Any) -> Any:
    """UUIDs in their usual form, and other bytes in hexadecimal."""
    if pa.types.is_dictionary(column.type):
        return _printable(column.dictionary_decode())
    if column.type == pa.uuid():
        from pyarrow import compute

        parts = "(.{8})(.{4})(.{4})(.{4})"
        return compute.replace_substring_regex(_hex(column.storage), f"^{parts}", r"\1-\2-\3-\4-")
    if isinstance(column, pa.ExtensionArray):
        return _printable(column.storage)
    is_bytes = column.type in (pa.binary(), pa.large_binary(), pa.binary_view())
    if is_bytes or pa.types.is_fixed_size_binary(column.type):
        return _hex(column)
    return column.cast(pa.string()) if column.type == pa.string_view() else column


def _hex(column: Any) -> Any:
    column = pa.concat_arrays([column.cast(pa.binary())])  # A copy starts at offset 0.
    valid, offsets, data = column.buffers()
    doubled = np.frombuffer(offsets, np.int32, len(column) + 1) * 2
    digits = data.to_pybytes().hex().encode()
    buffers = [valid, pa.py_buffer(doubled.data), pa.py_buffer(digits)]
    return pa.Array.from_buffers(pa.string(), len(column), buffers)


_WRITERS = {".parquet": _write_parquet, ".csv": _write_csv, ".csv.gz": _write_gzip}
