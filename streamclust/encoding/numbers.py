"""A column's cells as numbers, whatever type they arrive in, with no digit lost.

How a cell is read depends on that cell and on its column's decimal mark. Whether a column makes
sense as a whole is judged from the forms that all its cells took, so neither depends on where a
batch ends.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust.encoding import parsing
from streamclust.encoding.notation import NumberColumn
from streamclust.encoding.parsing import Floats, Parts
from streamclust.encoding.values import as_text, decoded
from streamclust.errors import InputError
from streamclust.sources.tidy import BLANKS

_BLANKS = [
    "",
    "NaT",
    "\\N",
    *(
        case(word)
        for word in ("na", "n/a", "n.a.", "#n/a", "<na>", "null", "none")
        for case in (str.lower, str.upper, str.title)
    ),
]


@dataclass(frozen=True)
class Numbers:
    """Columns of numbers, each the sum of two floats so that no digit of a timestamp is lost."""

    #: Indexed by column, then row. NaN is a gap.
    high: Floats
    #: What `high` leaves out, for the few columns in which it leaves out anything.
    low: dict[int, Floats]

    def less(self, origin: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = self.high - origin[:, None]
        for column, low in self.low.items():
            values[column] += low
        return values

    def take(self, columns: Sequence[int]) -> "Numbers":
        low = {new: self.low[old] for new, old in enumerate(columns) if old in self.low}
        return Numbers(self.high[list(columns)], low)


def may_hold_numbers(kind: Any) -> bool:
    is_ = pa.types
    kind = kind.value_type if is_.is_dictionary(kind) else kind
    tests = is_.is_integer, is_.is_floating, is_.is_decimal, is_.is_string, is_.is_large_string
    return any(test(kind) for test in tests) or (
        is_.is_temporal(kind) and not is_.is_interval(kind)
    )


def kind_of(kind: pa.DataType) -> str:
    """What a column of this type holds for clustering, if it is not text."""
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        return "dates"
    return "times" if pa.types.is_time(kind) else "numbers"


@dataclass
class Cells:
    """Texts as numbers."""

    high: Floats
    low: Floats | None
    #: The places of the "numbers", "dates" and "times" that there are.
    kinds: dict[str, NDArray[np.intp]] = field(default_factory=dict)
    #: The places of the timestamps among the dates, and of the cells that could not be read.
    moments: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))
    strays: NDArray[np.intp] = field(default_factory=lambda: np.zeros(0, np.intp))


class NumberReader:
    """Notes in `columns` what it meets, and leaves the judgement to its caller."""

    def __init__(self, columns: Sequence[NumberColumn], missing: Sequence[str]) -> None:
        self.columns = columns
        self._missing_text = pa.array([*_BLANKS, *(text.strip() for text in missing)])
        self._missing_numbers = []
        for text in missing:
            with suppress(InvalidOperation, ValueError):
                self._missing_numbers.append(float(Decimal(text)))

    def read(self, batch: pa.RecordBatch) -> Numbers:
        """NULL, NaN, infinity and --missing become gaps, and so does an unusable column."""
        numbers = Numbers(np.empty((len(self.columns), batch.num_rows)), {})
        for index, column in enumerate(self.columns):
            high, low = self._column(column, batch)
            numbers.high[index] = high
            if low is not None and low.any():
                numbers.low[index] = low
        # One spelling of NaN, since rows are compared by their bits.
        numbers.high[~np.isfinite(numbers.high)] = np.nan
        return numbers

    def _column(self, column: NumberColumn, batch: pa.RecordBatch) -> Parts:
        """It is not read past its first stray."""
        if column.stray is not None:
            return np.full(len(batch), np.nan), None
        return self._cells(column, batch.column(column.name))

    def _cells(self, column: NumberColumn, cells: Any) -> Parts:
        if cells.null_count == len(cells):
            return np.full(len(cells), np.nan), None
        cells = decoded(cells)
        if pa.types.is_temporal(cells.type) and not pa.types.is_interval(cells.type):
            return parsing.from_temporal(column, self._blanked(cells))
        if pa.types.is_floating(cells.type):
            high, low = cells.to_numpy(zero_copy_only=False), None
        elif pa.types.is_integer(cells.type):
            high, low = parsing.from_integers(cells)
        elif pa.types.is_decimal(cells.type):
            high, low = parsing.from_floats(cells.cast(pa.string()))
        else:
            return self._from_text(column, as_text(cells))
        return self._without_missing(high), low

    def _from_text(self, column: NumberColumn, text: Any) -> Parts:
        cells = self.text(column, text)
        _note_strays(column, text, cells.strays)
        return cells.high, cells.low

    def _without_missing(self, numbers: Floats) -> Floats:
        for number in self._missing_numbers:
            with np.errstate(over="ignore"):
                numbers = np.where(numbers == number, np.nan, numbers)
        return numbers

    def _blanked(self, cells: Any) -> Any:
        """Dates and times without those that --missing names, such as 9999-12-31."""
        for text in self._missing_text[len(_BLANKS) :]:
            with suppress(pa.ArrowException):
                cells = pc.if_else(pc.equal(cells, text.cast(cells.type)), None, cells)
        return cells

    def text(self, column: NumberColumn, text: Any) -> Cells:
        """Read each cell by the first of the parsers that it fits."""
        with suppress(pa.ArrowInvalid):
            text[:16].cast(pa.float64())  # failing on a whole column is slow
            high, rest = parsing.from_plain(column, text)
            high = self._without_missing(high)
            return Cells(high, rest, {"numbers": np.flatnonzero(np.isfinite(high))})
        text = parsing.narrowed(pc.utf8_trim(pc.utf8_trim_whitespace(text), BLANKS))
        text = pc.if_else(pc.is_in(text, self._missing_text.cast(text.type)), None, text)
        low = np.zeros(len(text))
        cells, unread = Cells(np.full(len(text), np.nan), low), np.array(text.is_valid())
        # Most text has no digit, and the longer patterns are slow to compile.
        hopeful = unread & parsing.matches(text, r"(?i)\d|^[-+]?(nan|inf)")
        for pattern, parse, kind in parsing.PARSERS:
            if not len(rows := np.flatnonzero(hopeful)):
                break
            rows = rows[
                parsing.matches(text if len(rows) == len(text) else text.take(rows), pattern)
            ]
            if not len(rows):
                continue
            hopeful[rows] = False
            rows, (high, rest) = parsing.parsed(parse, column, text, rows)
            cells.high[rows] = self._without_missing(high) if kind == "numbers" else high
            low[rows], unread[rows] = 0 if rest is None else rest, False
            cells.kinds[kind] = np.append(cells.kinds.get(kind, rows[:0]), rows)
            cells.moments = rows if parse is parsing.from_moments else cells.moments
        cells.strays = np.flatnonzero(unread)
        return cells


class ClusteringReader(NumberReader):
    """For clustering, which cannot set a column aside once begun. Dates and timestamps are days.

    A stray is refused in a `strict` column, and is a gap in any other. So is all of one `absent`.
    """

    def __init__(
        self,
        columns: Sequence[NumberColumn],
        missing: Sequence[str],
        strict: Collection[str],
        absent: Collection[str],
    ) -> None:
        super().__init__(columns, missing)
        self._strict, self._absent = set(strict), set(absent)

    def _column(self, column: NumberColumn, batch: pa.RecordBatch) -> Parts:
        if column.name in self._absent:
            return np.full(len(batch), np.nan), None
        cells, strict = decoded(batch.column(column.name)), column.name in self._strict
        kind = cells.type
        if pa.types.is_duration(kind):
            ticks = cells.cast(pa.int64()).cast(pa.float64(), safe=False)
            cells = ticks if strict else pc.divide(ticks, float(parsing.TICKS[kind.unit]))
        elif column.kind != kind_of(kind):
            cells = as_text(cells)
        high = self._cells(column, cells)[0]
        if strict and column.stray is not None:
            raise InputError(
                f"The column {column.name!r} should hold {column.kind}, but it holds "
                f"{column.stray!r}. If that stands for no value, declare it with --missing."
            )
        return high / parsing.DAY if pa.types.is_timestamp(cells.type) else high, None

    def _from_text(self, column: NumberColumn, text: Any) -> Parts:
        cells = self.text(column, text)
        others = [rows for kind, rows in cells.kinds.items() if kind != column.kind]
        strays = np.concatenate([cells.strays, *others])
        _note_strays(column, text, strays)
        if not (len(strays) or len(cells.moments)):
            return cells.high, None
        high = cells.high.copy()
        high[cells.moments] /= parsing.DAY
        high[strays] = np.nan
        return high, None


def _note_strays(column: NumberColumn, text: Any, rows: NDArray[np.intp]) -> None:
    column.strays += len(rows)
    if len(rows) and column.stray is None:
        column.stray = text[rows.min()].as_py().strip()[:40]
