"""Decoding one Parquet file in flat memory."""

from collections.abc import Collection, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any, cast

import pyarrow as pa
import pyarrow.parquet as pq

from streamclust.errors import InputError
from streamclust.runtime.arrays import BATCH_BYTES, BATCH_ROWS, convert, joined, plain, record_batch
from streamclust.runtime.locks import may_be_locked, open_file
from streamclust.runtime.threads import ALLOWED, in_order
from streamclust.sources.files import int96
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
    with opened(path) as source, glance(source) as file:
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
        file = glance(source)
        decoder = _Decoder(path, source, file, wanted)
        expect(source, file.metadata, groups, decoder.leaves, skip)
        while groups and skip >= (rows := file.metadata.row_group(groups[0]).num_rows):
            groups, skip = groups[1:], skip - rows
        for small, runs in groupby(decoder.runs(groups), lambda run: run[0]):
            if small:
                tasks = (partial(decoder.whole, run) for _, run in runs)
                with closing(in_order(tasks, ALLOWED.get())) as batches:
                    for batch in batches:
                        yield batch[skip:]
                        skip = 0
                continue
            for _, [group] in runs:
                while skip < file.metadata.row_group(group).num_rows:
                    for batch in decoder.read(group, skip):
                        skip += batch.num_rows
                        yield batch
                skip = 0


def is_small(rows: int, size: int) -> bool:
    """Whether to join a piece to others, since a batch has a fixed cost for each column."""
    return 2 * rows <= BATCH_ROWS and 2 * size <= BATCH_BYTES


def is_enough(pieces: int, before: int, rows: int, size: int) -> bool:
    """Whether joined pieces make a batch. A short source keeps all its places to pause."""
    return 16 * (pieces + 1) > before or not is_small(rows, size)


class _Decoder:
    def __init__(
        self, path: Path, source: pa.NativeFile, file: pq.ParquetFile, wanted: pa.Schema
    ) -> None:
        self._source = source
        self._metadata = file.metadata
        self._wanted = wanted
        self.leaves = _leaves(file, wanted.names)
        #: The columns that Arrow is asked to keep dictionary-encoded.
        self._coded = {field.name for field in wanted if field.type != plain(field.type)}
        self._has_lists = any(map(pa.types.is_nested, wanted.types))
        self._has_bytes = pa.binary() in wanted.types
        self._rows = _FIRST_ROWS if self._has_lists or self._has_bytes else BATCH_ROWS
        timed = any("timestamp" in str(kind) for kind in wanted.types)
        self._int96 = (
            [at for at in int96.leaves_of(file.metadata) if at in self.leaves] if timed else []
        )
        self._times = int96.Checker(path, [f.name for f in wanted if "[ns" in str(f.type)])

    def runs(self, groups: range) -> Iterator[tuple[bool, list[int]]]:
        """Row groups that are small enough to make one batch together, or a large one alone."""
        run: list[int] = []
        rows = size = 0
        for seen, group in enumerate(groups):
            about = self._metadata.row_group(group)
            if not about.num_rows:
                continue
            if own := self._size_if_small(group, about):
                run, rows, size = [*run, group], rows + about.num_rows, size + own
            if run and (not own or is_enough(len(run), seen, rows, size)):
                yield True, run
                run, rows, size = [], 0, 0
            if not own:
                yield False, [group]
        if run:
            yield True, run

    def _size_if_small(self, group: int, about: Any) -> int | None:
        size = max(about.total_byte_size, 4 * about.num_rows * len(self.leaves), 1)
        if not is_small(about.num_rows, size) or self._int96 or self._has_bytes:
            return None
        if self._has_lists:
            chunks = chunks_of(self._metadata, group, self.leaves)
            size = max(size, sum(_decoded_bytes(chunk, False) for chunk in chunks.values()))
        return size if is_small(about.num_rows, size) else None

    def whole(self, groups: list[int]) -> pa.RecordBatch:
        def read(coded: Collection[int]) -> pa.RecordBatch:
            reader, leaves = self._open(coded), list(self.leaves)
            tables = [reader.read_row_group(group, leaves, use_threads=False) for group in groups]
            return joined([batch for table in tables for batch in table.to_batches()])

        if not self.leaves:
            return record_batch([], [], sum(self._metadata.row_group(g).num_rows for g in groups))
        try:
            batch = read([leaf for leaf, name in self.leaves.items() if name in self._coded])
        except (OSError, pa.ArrowNotImplementedError):
            batch = read([])  # some encodings do not decode to a dictionary
        _check_rows(sum(self._metadata.row_group(group).num_rows for group in groups), len(batch))
        return self._conform(batch)

    def read(self, group: int, skip: int) -> Iterator[pa.RecordBatch]:
        """Yield a row group from row `skip`. It ends early if it has to be reopened."""
        about = self._metadata.row_group(group)
        chunks = chunks_of(self._metadata, group, self.leaves)
        coded = {
            leaf: name
            for leaf, name in self.leaves.items()
            if name in self._coded and _decodes_to_dictionary(chunks[leaf])
        }
        size = sum(_decoded_bytes(chunk, leaf in coded) for leaf, chunk in chunks.items())
        most = max(1, min(BATCH_ROWS, BATCH_BYTES * about.num_rows // max(1, size)))
        if self._has_lists and size > 8 * BATCH_BYTES:
            most = min(most, _WARY_LIST_ROWS)
        readers = [(self._open(coded), share) for share in self._shares(chunks)]
        readers += [(self._open((), "ns"), self._int96)] if self._int96 else []
        streams = [
            reader.iter_batches(min(most, self._rows), [group], share, use_threads=False)
            for reader, share in readers
        ]
        seen = 0
        with closing(_side_by_side(streams)) as parts:
            for each in parts:
                batch = self._together(each)
                dictionaries = {name: _dictionary(batch.column(name)) for name in coded.values()}
                sizes = {name: each.get_total_buffer_size() for name, each in dictionaries.items()}
                size = batch.get_total_buffer_size() - sum(sizes.values())
                fitting = BATCH_BYTES * batch.num_rows // max(1, size)
                self._rows = max(1, min(fitting, self._rows * _MOST_GROWTH, BATCH_ROWS))
                for reader, _ in readers:
                    reader.set_batch_size(min(most, self._rows))
                seen += batch.num_rows
                if seen > skip:
                    yield self._conform(batch.slice(max(0, batch.num_rows - (seen - skip))))
                if swollen := _swollen(sizes):
                    self._coded -= swollen
                    self._rows = _FIRST_ROWS
                    return
        _check_rows(about.num_rows, seen)

    def _shares(self, chunks: dict[int, Any]) -> list[list[int]]:
        """The leaves for each thread. Arrow's own threads would take 12 MB each, unasked."""
        names = list(dict.fromkeys(self.leaves.values()))
        turns = {name: at % ALLOWED.get() for at, name in enumerate(names)}
        shares = range(max(1, min(ALLOWED.get(), len(names))))
        return [[leaf for leaf in chunks if turns[self.leaves[leaf]] == turn] for turn in shares]

    def _together(self, parts: list[pa.RecordBatch]) -> pa.RecordBatch:
        if len(parts) == 1:
            return parts[0]
        columns: dict[str, Any] = {}
        for part in parts:
            for name, column in zip(part.schema.names, part.columns, strict=True):
                columns[name] = (
                    self._times(name, columns[name], column) if name in columns else column
                )
        return pa.record_batch(columns)

    def _open(self, coded: Collection[Any], unit: Any = "us") -> Any:
        return pq.ParquetFile(
            self._source,
            metadata=self._metadata,
            read_dictionary=list(coded),
            pre_buffer=False,
            buffer_size=min(1 << 20, max(1 << 12, _BUFFER_BYTES // max(1, len(self.leaves)))),
            page_checksum_verification=True,
            coerce_int96_timestamp_unit=unit,
        ).reader

    def _conform(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        if batch.schema != self._wanted:
            arrays = [convert(batch.column(field.name), field.type) for field in self._wanted]
            batch = record_batch(arrays, self._wanted.names, batch.num_rows)
        for array in batch.columns:
            # Arrow's reader takes text on trust.
            _dictionary(array).validate(full=True)
        return batch


def _side_by_side(
    streams: list[Iterator[pa.RecordBatch]],
) -> Generator[list[pa.RecordBatch], None, None]:
    """The next batch of each stream, decoded at the same time."""
    with ThreadPoolExecutor(len(streams), "streamclust") as pool:
        while True:
            others = [pool.submit(next, stream, None) for stream in streams[1:]]
            parts = [next(streams[0], None), *(other.result() for other in others)]
            if len({None if part is None else len(part) for part in parts}) > 1:
                raise pa.ArrowInvalid("its columns differ in length")
            if parts[0] is None:
                return
            yield cast(list[pa.RecordBatch], parts)


def _check_rows(promised: int, found: int) -> None:
    if found != promised:
        raise pa.ArrowInvalid(f"a row group of {promised} rows holds {found}")


def glance(source: pa.NativeFile) -> pq.ParquetFile:
    """Open a file for its footer and a row or two."""
    return pq.ParquetFile(
        source, pre_buffer=False, buffer_size=1 << 14, coerce_int96_timestamp_unit="us"
    )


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
