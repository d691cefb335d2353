"""The cursor over Parquet files."""

import base64
import json
import logging
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import pyarrow as pa

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime import arrays as cols
from streamclust.runtime.names import listing
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.files import int96
from streamclust.sources.files.fileset import File, FileSet, digests, moved_on
from streamclust.sources.files.parquet_file import (
    decode,
    glance,
    is_all_null,
    is_enough,
    is_small,
    opened,
)

log = logging.getLogger("streamclust")

_Partition = dict[str, str | None]

_PART_ROWS = 1_000_000
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


@dataclass(frozen=True)
class ParquetPart:
    """A run of one file's row groups, which another process can read by itself."""

    file: File
    groups: range
    rows: int
    #: That of the whole source.
    schema: pa.Schema
    #: The columns that come from the names of the file's folders.
    partition: tuple[tuple[str, str | None], ...]

    def describe(self) -> dict[str, Any]:
        """A JSON value that is equal for equal parts, wherever their folder is mounted."""
        return {
            "file": self.file.name,
            "stamp": self.file.stamp,
            "row_groups": [self.groups.start, self.groups.stop],
            "rows": self.rows,
        }

    def cursor(self) -> Cursor:
        return _PartCursor(self)

    def batches(
        self, columns: Sequence[str] | None, key: Sequence[str], skip: int
    ) -> Iterator[pa.RecordBatch]:
        self.file.check_unchanged()
        names = self.schema.names if columns is None else columns
        types = {name: self.schema.field(name).type for name in names}
        # A key's values are all different, so a dictionary would only cost time.
        types = {name: kind if name in key else cols.coded(kind) for name, kind in types.items()}
        constants = {name: value for name, value in self.partition if name in types}
        stored = pa.schema({name: kind for name, kind in types.items() if name not in constants})
        for batch in decode(self.file.path, self.groups, stored, skip):
            for name, value in constants.items():
                column = cols.convert(cols.repeated(value, batch.num_rows), types[name])
                batch = batch.append_column(name, column)
            yield batch.select(list(names))


class _PartCursor(Cursor):
    def __init__(self, part: ParquetPart) -> None:
        self._part = part
        self.name = str(part.file.path)

    @property
    def schema(self) -> pa.Schema:
        return self._part.schema

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        done = position or 0
        for data in self._part.batches(columns, key, done):
            done += data.num_rows
            yield Batch(data, done, done / self._part.rows)

    def fingerprint(self) -> Any:
        file = self._part.file
        return replace(self._part, file=File.at(file.path, file.name)).describe()


class ParquetCursor(Cursor):
    """Reads files in the order of their names.

    A position has `read`, the packed list of the files that finished reads have covered. In
    mid-read it also has the `file` reached among the others, the `row` in it, and a `digest` of
    the files up to there. So the list is packed once a read, and a first read carries none.
    """

    def __init__(self, fileset: FileSet, files: Sequence[File]) -> None:
        self.name = fileset.name
        self._fileset = fileset
        self._files = files
        self._schema, self._group_rows, self._partitions = _survey(tuple(files))

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def fingerprint(self) -> Any:
        return self._fileset.fingerprint()

    def appends(self, key: Sequence[str]) -> bool:
        return not self._fileset.is_one_file

    def parts(self) -> list[ParquetPart]:
        """Pieces that together hold every row, in reading order."""
        return [self._part(file, groups) for file in self._files for groups in self._runs(file)]

    def end(self) -> Position:
        """The position after all the files."""
        return {"read": _pack({file.name: file.stamp for file in self._files})}

    def has_all_of(self, position: Position) -> bool:
        """Whether the files that were read up to a position are still there, unchanged."""
        return _unpack(position["read"]).items() <= {(f.name, f.stamp) for f in self._files}

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        position = position or {"read": None}
        old = _unpack(position["read"])
        self._warn_of_changes(old)
        files = [file for file in self._files if file.name not in old]
        if files and not key and list(self._files[-len(files) :]) != files:
            log.warning(
                "New files of %s sort before old ones, so `row` numbers the rows in the order in "
                "which they came, and not in the order of the files. Give --key to join on.",
                self.name,
            )
        marks = digests(files)[1:]
        first, row = position.get("file", 0), position.get("row", 0)
        if "digest" in position and marks[first : first + 1] != [position["digest"]]:
            raise moved_on(self.name)
        sizes = [sum(self._group_rows[file.name]) for file in files]
        done, total = sum(sizes[:first]) + row, sum(sizes)

        def batches(row: int, done: int) -> Iterator[tuple[Batch, bool]]:
            for at, file in enumerate(files[first:], first):
                whole = self._part(file, range(len(self._group_rows[file.name])))
                for data in whole.batches(columns, key, row):
                    row += data.num_rows
                    done += data.num_rows
                    if done < total:
                        after = position | {"file": at, "row": row, "digest": marks[at]}
                    else:
                        after = {"read": _pack(old | {each.name: each.stamp for each in files})}
                    yield Batch(data, after, done / total), len(data) == whole.rows
                row = 0

        yield from _gathered(batches(row, done))

    def _part(self, file: File, groups: range) -> ParquetPart:
        rows = sum(self._group_rows[file.name][groups.start : groups.stop])
        partition = tuple(self._partitions[file.name].items())
        return ParquetPart(file, groups, rows, self._schema, partition)

    def _runs(self, file: File) -> Iterator[range]:
        sizes = self._group_rows[file.name]
        start, rows, left = 0, 0, sum(sizes)
        for at, size in enumerate(sizes):
            rows, left = rows + size, left - size
            # A short tail joins the run before it.
            if rows and (not left or (rows >= _PART_ROWS and left >= _PART_ROWS // 2)):
                yield range(start, at + 1)
                start, rows = at + 1, 0

    def _warn_of_changes(self, old: dict[str, str]) -> None:
        now = {file.name: file.stamp for file in self._files}
        changes = {
            "changed": [name for name, stamp in old.items() if now.get(name, stamp) != stamp],
            "vanished": [name for name in old if name not in now],
        }
        for verb, names in changes.items():
            if names:
                message = (
                    "Files of %s have %s since they were read: %s. Their old rows still count."
                )
                log.warning(message, self.name, verb, listing(names))


# One command opens its source several times, and a remote footer costs a request.
@lru_cache(maxsize=1)
def _survey(
    files: tuple[File, ...],
) -> tuple[pa.Schema, dict[str, list[int]], dict[str, _Partition]]:
    """Read every footer, so that a bad file is found before any work is done."""
    # Each column's types, with the files that have them.
    found: dict[str, dict[pa.DataType, list[File]]] = {}
    stored: dict[str, pa.DataType] = {}
    group_rows, partitions, last = {}, {}, None
    for file in files:
        with opened(file.path) as source, glance(source) as footer:
            groups = map(footer.metadata.row_group, range(footer.num_row_groups))
            group_rows[file.name] = [group.num_rows for group in groups]
            if last is None or last != footer.schema_arrow:
                last = footer.schema_arrow
                fine = int96.with_nanoseconds(source, footer.metadata)
                stored = {
                    field.name: cols.plain(fine.get(field.name, field.type))
                    for field in cols.plain_schema(last, file.path)
                    if not _UNNAMED_INDEX.fullmatch(field.name)
                }
        types = dict(stored)
        partition = {name: text for name, text in file.partition.items() if name not in types}
        partitions[file.name] = partition
        types |= dict.fromkeys(partition, pa.string())
        if found:
            cols.check_same(files[0].path, list(found), file.path, list(types))
        for name, kind in types.items():
            found.setdefault(name, {}).setdefault(kind, []).append(file)
    return (
        pa.schema({name: _agree(name, types) for name, types in found.items()}),
        group_rows,
        partitions,
    )


def _gathered(batches: Iterator[tuple[Batch, bool]]) -> Iterator[Batch]:
    """With those joined that are all of a small file, as `decode` joins small row groups."""
    waiting: list[Batch] = []
    rows = size = 0

    def all_waiting() -> Iterator[Batch]:
        if waiting:
            yield replace(waiting[-1], data=cols.joined([each.data for each in waiting]))
            waiting.clear()

    try:
        for seen, (batch, is_whole) in enumerate(batches):
            own = batch.data.get_total_buffer_size()
            if not (is_whole and own and is_small(len(batch.data), own)):
                yield from all_waiting()
                yield batch
                continue
            rows, size = (rows + len(batch.data), size + own) if waiting else (len(batch.data), own)
            waiting.append(batch)
            if is_enough(len(waiting), seen, rows, size):
                yield from all_waiting()
    except StreamclustError:
        yield from all_waiting()
        raise
    yield from all_waiting()


def _agree(column: str, types: dict[pa.DataType, list[File]]) -> pa.DataType:
    agreed: pa.DataType = pa.null()
    witness = None
    for kind, files in types.items():
        if len(types) == 1:
            return kind
        # Writers give a column without values any type they like.
        filled = (f for f in files if column in f.partition or not is_all_null(f.path, column))
        file = next(filled, None)
        if file is None or kind == pa.null():
            continue
        wider = cols.common(agreed, kind)
        if wider is None:
            raise InputError(
                f"The schemas of {witness} and {file.path} disagree: the column {column!r} is "
                f"{agreed} in the first and {kind} in the second. Write it with one type."
            )
        agreed, witness = wider, witness or file.path
    return agreed


def _pack(stamps: dict[str, str]) -> str:
    return base64.b64encode(zlib.compress(json.dumps(stamps).encode())).decode()


def _unpack(packed: str | None) -> dict[str, str]:
    return dict(json.loads(zlib.decompress(base64.b64decode(packed)))) if packed else {}
