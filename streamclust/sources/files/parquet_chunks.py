"""Where a Parquet file's column chunks are, so that an object's can be fetched ahead."""

import io
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamclust.runtime.storage.objects import ObjectReader


class StreamFile(pa.PythonFile):
    """Arrow's view of a Python stream. Threads may share it."""

    def __init__(self, stream: Any, mode: str) -> None:
        # Arrow has taken both arguments already, in `__new__`.
        self.stream = stream


def expect(
    source: pa.NativeFile, metadata: Any, groups: range, leaves: Collection[int], skip: int
) -> None:
    """Say, before reading them in this order, which row groups and columns are wanted."""
    if isinstance(source, StreamFile) and isinstance(source.stream, ObjectReader):
        while groups and skip >= (rows := metadata.row_group(groups[0]).num_rows):
            groups, skip = groups[1:], skip - rows
        each = (chunks_of(metadata, group, leaves).values() for group in groups)
        source.stream.expect([_span(c) for c in chunks if c.num_values] for chunks in each)


def columns_in(metadata: Any) -> Any:
    """As `metadata.schema`, whose cycle would keep the footer until garbage is collected."""
    return pq.ParquetSchema(metadata)


def chunks_of(metadata: Any, group: int, leaves: Collection[int]) -> dict[int, Any]:
    """What the footer says about some columns of a row group. It reads nothing."""
    # Asking about a damaged column aborts the process, whereas setting out to read it only raises.
    blank = pq.ParquetFile(pa.PythonFile(_Blank(), "r"), metadata=metadata, **_UNBUFFERED)
    with suppress(_ReadBeganError):
        next(blank.reader.iter_batches(1, [group], list(leaves), use_threads=False), None)
    about = metadata.row_group(group)
    return {leaf: about.column(leaf) for leaf in leaves}


def _span(chunk: Any) -> tuple[int, int]:
    start = min(chunk.data_page_offset, chunk.dictionary_page_offset or chunk.data_page_offset)
    return start, start + chunk.total_compressed_size


_UNBUFFERED: dict[str, Any] = {"pre_buffer": False, "buffer_size": 64}


class _ReadBeganError(Exception):
    pass


class _Blank(io.RawIOBase):
    """A file of any length, whose bytes cannot be had."""

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.tell()

    def tell(self) -> int:
        return 1 << 60

    def read(self, size: int = -1) -> bytes:
        raise _ReadBeganError
