"""Tells for sure that a file, or a part of a Parquet file, holds what it held before.

A file's own stamp notices an ordinary write. Leaving rows unread needs more: a program can put back
the time at which a file was modified.
"""

import time
from collections.abc import Collection, Iterator
from pathlib import Path

import pyarrow.parquet as pq
import xxhash

from streamclust.runtime.locks import open_file
from streamclust.runtime.version import VERSION
from streamclust.sources.files.fileset import File, reading
from streamclust.sources.files.parquet import ParquetPart
from streamclust.sources.files.parquet_chunks import chunks_of
from streamclust.sources.files.parquet_file import opened

#: A second write within one tick of a file system's clock leaves no trace. In nanoseconds.
_TICK, _COARSE_TICK = 20_000_000, 2_000_000_000
#: A smaller file is hashed sooner than its footer is parsed.
_SMALL_FILE = 1 << 20
_READ = 1 << 20


def digest(*facts: object) -> str:
    """Another release may read the same bytes differently, so it gives other digests."""
    return xxhash.xxh3_128_hexdigest(repr((VERSION, facts)).encode(errors="backslashreplace"))


def identity(file: File) -> str | None:
    """Changes whenever the file is touched. None if it was touched too recently to tell."""
    if not isinstance(file.path, Path):
        return digest(file.name, file.stamp)  # the tag of an object follows its content
    with reading(file.path):
        status = file.path.stat()
    tick = _TICK if status.st_ctime_ns % 1_000_000 else _COARSE_TICK
    if abs(time.time_ns() - status.st_ctime_ns) < tick:
        return None
    return digest(file.name, file.stamp, status.st_ino, status.st_ctime_ns)


def content(part: ParquetPart, columns: Collection[str]) -> str:
    """A hash of the stored bytes of these columns, and of what gives them their meaning."""
    running, path = xxhash.xxh3_128(b"%d" % part.rows), part.file.path
    if part.file.size <= _SMALL_FILE:
        spans = [(0, part.file.size)]
        running.update(repr(part.groups).encode())
    else:
        spans = []
        for meaning, start, size in _stored(part, columns):
            running.update(meaning.encode(errors="backslashreplace"))
            spans.append((start, size))
    buffer = memoryview(bytearray(min(_READ, part.file.size)))
    with reading(path), open_file(path) as file:
        for start, size in spans:
            file.seek(start)
            while size > 0 and (got := file.readinto(buffer[:size])):
                running.update(buffer[:got])
                size -= got
    return running.hexdigest()


def _stored(part: ParquetPart, columns: Collection[str]) -> Iterator[tuple[str, int, int]]:
    """How each chunk of a column is to be decoded, where it starts, and its size."""
    with opened(part.file.path) as source, pq.ParquetFile(source, buffer_size=1 << 14) as file:
        leaves = [j for j, path in enumerate(file.reader.column_paths) if path[0] in columns]
        yield repr([field for field in file.schema_arrow if field.name in columns]), 0, 0
        for group in part.groups if leaves else ():
            for leaf, chunk in chunks_of(file.metadata, group, leaves).items():
                offsets = chunk.dictionary_page_offset, chunk.data_page_offset
                meaning = repr((file.schema.column(leaf), chunk.compression, chunk.num_values))
                yield meaning, min(filter(None, offsets), default=0), chunk.total_compressed_size
