"""Decoding one Parquet file in flat memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamclust.errors import InputError
from streamclust.runtime.arrays import BATCH_BYTES, BATCH_ROWS, convert, plain, record_batch
from streamclust.runtime.locks import may_be_locked, open_file
from streamclust.sources.files.fileset import reading
from streamclust.sources.files.parquet_chunks import StreamFile, chunks_of, expect

# A reader's dictionary keeps every value of its row group, and is copied into each batch.
_LARGEST_DICTIONARY = 4 << 20
_ALL_DICTIONARIES = 16 << 20
# Shared by the columns, each of which buffers its own reads.
_BUFFER_BYTES = 8 << 20
# The footer does not tell how long lists are in one stretch, or values that are stored only once.
# So a read of those starts small and feels its way.
_FIRST_ROWS = 1 << 8
_MOST_GROWTH = 4
_WARY_LIST_ROWS = 1 << 12


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Name the file in what Arrow raises."""
    with reading(path):
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            if isinstance(error, MemoryError) or getattr(error, "errno", None):
                raise
            cause = ascii(str(error).strip().partition("\n")[0].rstrip("."))[1:-1]
            if isinstance(error, NotImplementedError) or cause.startswith("Not yet implemented"):
                raise InputError(
                    f"{path} uses a feature of Parquet that Arrow cannot decode ({cause}). "
                    "Export it again with default settings."
                ) from error
            raise InputError(
                f"{path} is truncated or corrupt, or is not Parquet ({cause}). "
                "Copy or export it again."
            ) from error


@contextmanager
def opened(path: Path) -> Iterator[pa.NativeFile]:
    """Arrow's own file is faster, but closing it would cancel this process's locks."""
    with decoding(path), open_file(path) as file:
        is_ours = isinstance(path, Path) and not may_be_locked(file.fileno())
        with pa.OSFile(str(path), "r") if is_ours else StreamFile(file, "r") as source:
            yield source


def is_all_null(path: Path, column: str) -> bool:
    """Whether the file's statistics show that a column holds no value."""
    with opened(path) as source, _glance(source) as file:
        leaves = _leaves(file, [column])
        groups = [at for at in range(file.num_row_groups) if file.metadata.row_group(at).num_rows]
        chunks = (chunk for at in groups for chunk in chunks_of(file.metadata, at, leaves).values())
        return all(
            chunk.statistics is not None and chunk.statistics.null_count == chunk.num_values
            for chunk in chunks
        )


def decode(path: Path, groups: range, wanted: pa.Schema, skip: int) -> Iterator[pa.RecordBatch]:
    """Yield the rows of `groups` after the first `skip`, as the columns and types `wanted`."""
    with opened(path) as source:
        file = _glance(source)
        decoder = _Decoder(source, file, wanted)
        expect(source, file.metadata, groups, _leaves(file, wanted.names), skip)
        for group in groups:
            rows = file.metadata.row_group(group).num_rows
            done = min(skip, rows)
            skip -= done
            while done < rows:
                for batch in decoder.read(group, done):
                    done += batch.num_rows
                    yield batch


class _Decoder:
    def __init__(self, source: pa.NativeFile, file: pq.ParquetFile, wanted: pa.Schema) -> None:
        self._source = source
        self._metadata = file.metadata
        self._wanted = wanted
        self._leaves = _leaves(file, wanted.names)
        #: The columns that Arrow is asked to keep dictionary-encoded.
        self._coded = {field.name for field in wanted if field.type != plain(field.type)}
        self._has_lists = any(map(pa.types.is_nested, wanted.types))
        wary = self._has_lists or pa.binary() in wanted.types
        self._rows = _FIRST_ROWS if wary else BATCH_ROWS

    def read(self, group: int, skip: int) -> Iterator[pa.RecordBatch]:
        """Yield a row group from row `skip`. It ends early if it has to be reopened."""
        about = self._metadata.row_group(group)
        chunks = chunks_of(self._metadata, group, self._leaves)
        coded = {
            leaf: name
            for leaf, name in self._leaves.items()
            if name in self._coded and _decodes_to_dictionary(chunks[leaf])
        }
        reader = self._open(list(coded))
        size = sum(_decoded_bytes(chunk, leaf in coded) for leaf, chunk in chunks.items())
        most = max(1, min(BATCH_ROWS, BATCH_BYTES * about.num_rows // max(1, size)))
        if self._has_lists and size > 8 * BATCH_BYTES:
            most = min(most, _WARY_LIST_ROWS)
        first = min(most, self._rows)
        seen = 0
        # Each of Arrow's threads keeps memory of its own: 32 of them took 400 MB more than one.
        for batch in reader.iter_batches(first, [group], list(self._leaves), use_threads=False):
            dictionaries = {name: _dictionary(batch.column(name)) for name in coded.values()}
            sizes = {name: each.get_total_buffer_size() for name, each in dictionaries.items()}
            size = batch.get_total_buffer_size() - sum(sizes.values())
            fitting = BATCH_BYTES * batch.num_rows // max(1, size)
            self._rows = max(1, min(fitting, self._rows * _MOST_GROWTH, BATCH_ROWS))
            reader.set_batch_size(min(most, self._rows))
            seen += batch.num_rows
            if seen > skip:
                yield self._conform(batch.slice(max(0, batch.num_rows - (seen - skip))))
            if swollen := _swollen(sizes):
                self._coded -= swollen
                self._rows = _FIRST_ROWS
                return
        if seen != about.num_rows:
            raise pa.ArrowInvalid(f"a row group of {about.num_rows} rows holds {seen}")

    def _open(self, coded: list[Any]) -> Any:
        return pq.ParquetFile(
            self._source,
            metadata=self._metadata,
            read_dictionary=coded,
            pre_buffer=False,
            buffer_size=min(1 << 20, max(1 << 12, _BUFFER_BYTES // max(1, len(self._leaves)))),
            page_checksum_verification=True,
        ).reader

    def _conform(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        arrays = [convert(batch.column(field.name), field.type) for field in self._wanted]
        for array in arrays:
            # Arrow's reader takes text on trust.
            _dictionary(array).validate(full=True)
        return record_batch(arrays, self._wanted.names, batch.num_rows)


def _glance(source: pa.NativeFile) -> pq.ParquetFile:
    """Open a file for its footer."""
    return pq.ParquetFile(source, pre_buffer=False, buffer_size=1 << 14)


def _leaves(file: Any, names: Sequence[str]) -> dict[int, str]:
    """The physical columns of the named ones. Arrow's own look-up splits names at dots."""
    wanted = set(names)
    return {at: path[0] for at, path in enumerate(file.reader.column_paths) if path[0] in wanted}


def _decodes_to_dictionary(chunk: Any) -> bool:
    is_delta = any(encoding.startswith("DELTA") for encoding in chunk.encodings)
    return bool(chunk.physical_type == "BYTE_ARRAY" and not is_delta)


def _decoded_bytes(chunk: Any, is_coded: bool) -> int:
    """What is stored plain is as large in a reader's dictionary."""
    return max((4 if is_coded else 8) * int(chunk.num_values), int(chunk.total_uncompressed_size))


def _swollen(sizes: dict[str, int]) -> set[str]:
    """The columns whose dictionaries are too large, alone or together."""
    total = sum(sizes.values())
    largest = total // len(sizes) // 2 if total > _ALL_DICTIONARIES else _LARGEST_DICTIONARY
    return {name for name, size in sizes.items() if size > min(largest, _LARGEST_DICTIONARY)}


def _dictionary(array: Any) -> Any:
    """The distinct values of a column if it has them, else the values."""
    values = getattr(array, "values", array)
    return getattr(values, "dictionary", values)
