"""Tells for sure that a file, or a part of a Parquet file, holds what it held before.

A file's own stamp notices an ordinary write. Leaving rows unread needs more: a program can put back
the time at which a file was modified.
"""

import time
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import pyarrow.parquet as pq
import xxhash

from streamclust.runtime.locks import open_file
from streamclust.runtime.version import VERSION
from streamclust.sources.files.fileset import File, reading
from streamclust.sources.files.parquet import ParquetPart
from streamclust.sources.files.parquet_chunks import chunks_of, columns_in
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


def contents(parts: Sequence[ParquetPart], columns: Collection[str]) -> list[str]:
    """For each part of one file, a hash of these columns' bytes and of what gives them meaning."""
    whole, found = parts[0].file, []
    buffer = memoryview(bytearray(min(_READ, whole.size)))
    with reading(whole.path), open_file(whole.path) as file:
        for part, spans in zip(parts, _stored(parts, columns), strict=True):
            running = xxhash.xxh3_128(b"%d" % part.rows)
            for meaning, start, size in spans:
                running.update(meaning.encode(errors="backslashreplace"))
                file.seek(start)
                while size > 0 and (got := file.readinto(buffer[:size])):
                    running.update(buffer[:got])
                    size -= got
            found.append(running.hexdigest())
    return found


def _stored(
    parts: Sequence[ParquetPart], columns: Collection[str]
) -> Iterator[list[tuple[str, int, int]]]:
    """For each part, how each chunk of a column is to be decoded, where it starts, and its size."""
    whole = parts[0].file
    if whole.size <= _SMALL_FILE:
        yield from ([(repr(part.groups), 0, whole.size)] for part in parts)
        return
    with opened(whole.path) as source, pq.ParquetFile(source, buffer_size=1 << 14) as file:
        leaves = [j for j, path in enumerate(file.reader.column_paths) if path[0] in columns]
        fields = repr([field for field in file.schema_arrow if field.name in columns])
        schema = columns_in(file.metadata)
        for part in parts:
            spans = [(fields, 0, 0)]
            for group in part.groups if leaves else ():
                for leaf, chunk in chunks_of(file.metadata, group, leaves).items():
                    offsets = chunk.dictionary_page_offset, chunk.data_page_offset
                    meaning = repr((schema.column(leaf), chunk.compression, chunk.num_values))
                    start = min(filter(None, offsets), default=0)
                    spans.append((meaning, start, chunk.total_compressed_size))
            yield spans
