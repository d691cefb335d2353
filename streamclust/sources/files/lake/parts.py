"""Reading a stretch of one data file as rows of its table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.runtime import arrays as cols
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.files.lake.columns import Column
from streamclust.sources.files.lake.snapshots import DataFile
from streamclust.sources.files.parquet import ParquetPart, PartCursor
from streamclust.sources.files.parquet_file import glance, opened


@dataclass(frozen=True)
class LakePart(ParquetPart):
    """Its `rows` and its positions count deleted rows too."""

    data: DataFile
    columns: Sequence[Column]
    #: That of the file.
    stored: pa.Schema
    #: The number in the file of its first row.
    first: int

    def cursor(self) -> Cursor:
        return _LiveCursor(self)

    def live(
        self, columns: Sequence[str] | None, key: Sequence[str], done: int
    ) -> Iterator[tuple[pa.RecordBatch, int]]:
        """The rows after the first `done` that are not deleted, and how many are done by then."""
        known = {each.name: each for each in self.columns}
        names = list(known if columns is None else columns)
        fields = {name: found for name in names if (found := known[name].among(self.stored))}
        types = {
            field.name: cols.plain(field.type) if known[name].has_fields else known[name].type
            for name, field in fields.items()
        }
        whole = ParquetPart(self.file, self.groups, self.rows, pa.schema(types), ())
        unique = [fields[name].name for name in key if name in fields]
        deleted = [each.rows() for each in self.data.deletes]
        for batch in whole.batches(list(types), unique, done):
            start, done = self.first + done, done + len(batch)
            batch = _without(batch, start, deleted)
            arrays = [
                _as_now(known[name], batch[fields[name].name])
                if name in fields
                else self._constant(known[name], len(batch))
                for name in names
            ]
            yield cols.record_batch(arrays, names, len(batch)), done

    def _constant(self, column: Column, rows: int) -> Any:
        value = self.data.partition.get(column.key, column.default)
        if column.type == pa.string():
            return cols.repeated(value, rows)
        return column.filled(value, rows)


class _LiveCursor(PartCursor):
    _part: LakePart

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        for data, done in self._part.live(columns, key, position or 0):
            yield Batch(data, done, done / self._part.rows)


def footer_of(path: Path) -> tuple[pa.Schema, list[int]]:
    """A file's columns, and the rows of each of its groups."""
    with opened(path) as source, glance(source) as footer:
        groups = map(footer.metadata.row_group, range(footer.num_row_groups))
        return footer.schema_arrow, [group.num_rows for group in groups]


def _as_now(column: Column, array: Any) -> Any:
    return column.reshaped(array) if column.has_fields else array


def _without(batch: pa.RecordBatch, start: int, deleted: Sequence[Any]) -> pa.RecordBatch:
    if not deleted:
        return batch
    kept = np.ones(len(batch), bool)
    for rows in deleted:
        within = rows & type(rows)(range(start, start + len(batch)))
        kept[np.array(within.to_array(), np.int64) - start] = False
    if not batch.num_columns:
        return batch.slice(0, int(kept.sum()))
    return batch if kept.all() else batch.filter(pa.array(kept))
