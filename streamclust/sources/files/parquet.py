"""The cursor over Parquet files."""

import base64
import json
import logging
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from streamclust.runtime import arrays as cols
from streamclust.runtime.names import listing
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.files.fileset import File, FileSet, NotAppendedError, digests, moved_on
from streamclust.sources.files.gathering import gathered
from streamclust.sources.files.parquet_file import (
    decode,
)
from streamclust.sources.files.parquet_survey import survey

log = logging.getLogger("streamclust")

_PART_ROWS = 1_000_000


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
        return PartCursor(self)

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


class PartCursor(Cursor):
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
    `int96` says that such times were read in their true years.
    """

    def __init__(self, fileset: FileSet, files: Sequence[File]) -> None:
        self.name = fileset.name
        self._fileset = fileset
        self._files = files
        self._schema, self._group_rows, self._partitions, self._int96 = survey(tuple(files))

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
        return self._after({file.name: file.stamp for file in self._files})

    def has_all_of(self, position: Position) -> bool:
        """Whether the files that were read up to a position are still there, unchanged."""
        return unpack_stamps(position["read"]).items() <= {(f.name, f.stamp) for f in self._files}

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        position = position or {"read": None}
        old = unpack_stamps(position["read"])
        times = sorted(self._int96.intersection(self._schema.names if columns is None else columns))
        # Rows whose files have gone could not be read again.
        if old and times and "int96" not in position and self.has_all_of(position):
            raise NotAppendedError(
                f"An earlier version read the INT96 times in {listing(times)}, and got any outside "
                "the years 1678 to 2261 wrong."
            )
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
                        after = self._after(old | {each.name: each.stamp for each in files})
                    yield Batch(data, after, done / total), len(data) == whole.rows
                row = 0

        yield from gathered(batches(row, done))

    def _after(self, stamps: dict[str, str]) -> Position:
        return {"read": pack_stamps(stamps)} | ({"int96": True} if self._int96 else {})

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


def pack_stamps(stamps: dict[str, str]) -> str:
    return base64.b64encode(zlib.compress(json.dumps(stamps).encode())).decode()


def unpack_stamps(packed: str | None) -> dict[str, str]:
    return dict(json.loads(zlib.decompress(base64.b64decode(packed)))) if packed else {}
