"""The rows of a delimited table."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from streamclust.errors import InputError
from streamclust.runtime.arrays import blanked
from streamclust.sources.files.text.header import TableLayout, ragged
from streamclust.sources.files.text.notices import BLANK_LINES, SWALLOWED_LINES, Notices, excerpt
from streamclust.sources.files.text.records import Records
from streamclust.sources.tidy import BLANKS, composed

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.IGNORECASE)


class TableParser:
    def __init__(self, path: Path, layout: TableLayout, notices: Notices) -> None:
        self._path = path
        self._layout = layout
        self._notices = notices
        self._width = len(layout.names)
        self._labels = [str(at) for at in range(self._width)]
        self._parse = csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False)
        self._convert = csv.ConvertOptions(
            column_types=dict.fromkeys(self._labels, pa.string()), check_utf8=False
        )
        self._total: tuple[int, str] | None = None

    def parse(
        self, records: Records, names: Sequence[str], key: Collection[str]
    ) -> tuple[list[Any], int]:
        """The named columns, and the number of rows."""
        columns = self._split(records)
        blank = _rows_among(records, columns, [""])
        repeats = self._repeated_headers(records, columns, blank)
        keep = np.ones(len(columns[0]), bool)
        keep[blank] = keep[repeats] = False
        rows = np.flatnonzero(keep)
        if len(rows):
            if len(blank) and blank[0] < rows[-1]:
                self._notices.inform(BLANK_LINES, self._path, records.line_of(blank[0]))
            self._note_total(records, columns, rows)
        self._check_unnamed(records, columns)
        if self._width > 1 and (line := records.swallowed_line(self._width)):
            self._notices.warn(SWALLOWED_LINES, line, self._path)

        by_name = dict(zip(self._layout.names, columns, strict=True))
        arrays = []
        for name in names:
            values = records.trim(by_name[name] if keep.all() else by_name[name].take(rows))
            empty = pc.equal(pc.binary_length(values), pa.scalar(0, pa.int32()))
            values = blanked(values, empty) if empty.true_count else values
            # A key must stay as it is spelled, to join back.
            arrays.append(values if name in key else records.compose(values))
        return arrays, len(rows)

    def finish(self) -> None:
        if self._total:
            self._notices.warn(
                "Line %d of %s is read as data, but looks like a total (%s). If it is, remove it.",
                self._total[0],
                self._path,
                excerpt(self._total[1]),
            )

    def _split(self, records: Records) -> list[Any]:
        """Every column, with a row for each record."""
        if records.delimiter != " ":
            read = csv.ReadOptions(
                column_names=self._labels, use_threads=False, block_size=len(records.data) + 1
            )
            source: Any = pa.BufferReader(records.data)
            try:
                table = csv.read_csv(source, read, self._parse, self._convert)
            except pa.ArrowInvalid:
                pass  # A line of another length, which is either blank or to be reported.
            else:
                return [
                    c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns
                ]
        cells = records.cells(keep_empty=True)
        offsets = np.asarray(cells.offsets)
        lengths = np.diff(offsets)
        text_before = np.concatenate([[0], np.cumsum(np.asarray(pc.binary_length(cells.values)))])
        is_blank = np.diff(text_before[offsets]) == 0
        wrong = np.flatnonzero((lengths != self._width) & ~is_blank)
        if len(wrong):
            raise ragged(self._path, records.line_of(wrong[0]), lengths[wrong[0]], self._width)
        return [
            cells.values.take(pa.array(offsets[:-1] + at, mask=is_blank)).fill_null("")
            for at in range(self._width)
        ]

    def _repeated_headers(
        self, records: Records, columns: list[Any], blank: NDArray[np.intp]
    ) -> list[int]:
        header = self._layout.header
        if header is None:
            return []
        repeats = []
        known = (header, *self._layout.subheaders)
        found = _rows_among(records, columns, [cell for row in known for cell in row])
        for row in np.setdiff1d(found, blank).tolist():
            cells = tuple(composed(column[row].as_py().strip(BLANKS)) for column in columns)
            if cells in known:
                repeats.append(row)
            elif sorted(cells) == sorted(header):
                raise InputError(
                    f"Line {records.line_of(row)} of {self._path} is the header again, with the "
                    "columns in another order. Split the file there; a folder's files may differ."
                )
        if repeats:
            message = "Skipped lines of %s that repeat its header, such as line %d."
            self._notices.warn(message, self._path, records.line_of(repeats[0]))
        return repeats

    def _note_total(self, records: Records, columns: list[Any], rows: NDArray[np.intp]) -> None:
        """Remember the last row so far, if it alone starts with a word such as `Total`."""
        cells = (column[rows[-1]].as_py().strip(BLANKS) for column in columns)
        first = next(filter(None, cells))
        self._total = (records.line_of(rows[-1]), first) if _TOTAL.fullmatch(first) else None

    def _check_unnamed(self, records: Records, columns: list[Any]) -> None:
        for at, name in enumerate(self._layout.names):
            if name is None and len(
                filled := np.flatnonzero(pc.binary_length(records.trim(columns[at])))
            ):
                self._notices.warn(
                    "Column %d of %s has no name and is left out, though line %d has a value in "
                    "it. Check that line, or name the column.",
                    at + 1,
                    self._path,
                    records.line_of(filled[0]),
                )


def _rows_among(records: Records, columns: list[Any], values: Sequence[str]) -> NDArray[np.intp]:
    """The rows in which every cell is one of `values`. The first column rules out most."""
    rows = np.arange(len(columns[0]))
    wanted = pa.array(values, pa.string())
    for column in columns:
        cells = records.trim(column if len(rows) == len(column) else column.take(rows))
        cells = records.compose(cells) if any(values) else cells
        rows = rows[np.asarray(pc.is_in(cells, value_set=wanted))]
        if not len(rows):
            break
    return rows
