"""From rows as they were spooled to rows as a model sees them.

The spool holds what was read. What is decided only after the read (rare items and late-found
identifiers to drop, the ranges of binned numbers) is applied here, on the way to the kernel.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust._ext.rows import Rows, side_by_side
from streamclust.encoding.bins import range_names, range_of
from streamclust.encoding.items import IGNORED, UNKNOWN, Items
from streamclust.encoding.values import Array


@dataclass(frozen=True)
class Codebook:
    """Everything that gives a model's rows their meaning."""

    items: Items
    #: The edges of each binned column, in the order of the spool's numbers.
    bins: dict[str, list[float]] = field(default_factory=dict)
    #: The columns that go to the method as numbers. In the spool they follow the binned ones.
    numeric: tuple[str, ...] = ()
    #: The classes of each clustering to be unlike.
    classes: dict[str, list[str]] = field(default_factory=dict)
    #: Whether rare items were dropped, so that an unseen item is just one more of those.
    pruned: bool = False
    #: The columns in which a row may have many items. Baskets with nothing beside them have none.
    lists: list[str] = field(default_factory=list)


def with_ranges(items: Items, bins: dict[str, list[float]], kinds: Mapping[str, str]) -> Items:
    """The items, and after them a column of ranges for each binned number."""
    for name, edges in bins.items():
        names = pa.array(range_names(edges, kinds[name]), pa.large_string())
        column_of = np.full(len(names), len(items.columns), np.int32)
        items = items.followed_by(Items((*items.columns, name), column_of, names))
    return items


def translator(codebook: Codebook, into: Codebook) -> Callable[[Rows], Rows]:
    """Turns rows of one run's space into rows of another's."""
    codes = codebook.items.codes_in(into.items, absent=IGNORED if into.pruned else UNKNOWN)
    classes = []
    for ours, theirs in zip(codebook.classes.values(), into.classes.values(), strict=True):
        place = {name: code for code, name in enumerate(theirs)}
        classes.append(np.array([*(place.get(name, -1) for name in ours), -1]))

    def translate(rows: Rows) -> Rows:
        rows = rows.recode(codes)
        if rows.given is None:
            return rows
        given = np.column_stack(
            [code[each] for code, each in zip(classes, rows.given.T, strict=True)]
        )
        return Rows(
            rows.offsets, rows.items, numbers=rows.numbers, given=given, unknown=rows.unknown
        )

    return translate


def raw_rows(table: pa.RecordBatch) -> Rows:
    """The rows of an encoded batch, in the codes that they were read with."""
    lists: Array = table["items"]
    ends = lists.offsets.to_numpy()
    numbers = [column.to_numpy() for column in table.columns[1:]]
    return Rows(
        np.subtract(ends, ends[0], dtype=np.int64),
        lists.values.to_numpy()[ends[0] : ends[-1]],
        numbers=side_by_side(numbers) if numbers else None,
    )


def unbinned(raw: Rows, codebook: Codebook) -> NDArray[np.float64] | None:
    """Of the numbers that were read, those that go to the method as they are."""
    if raw.numbers is None or not codebook.numeric:
        return None
    return raw.numbers[:, len(codebook.bins) :]


class Projection:
    """Turns encoded batches whose codes are those of `read` into rows of `space`."""

    def __init__(self, read: Items, codebook: Codebook) -> None:
        self._codebook = codebook
        self._codes = read.codes_in(codebook.items, absent=IGNORED if codebook.pruned else UNKNOWN)
        self._same_codes = np.array_equal(self._codes, np.arange(len(read)))
        # A column's ranges have consecutive codes.
        self._first_range = [
            np.argmax(codebook.items.column_of == codebook.items.columns.index(name))
            for name in codebook.bins
        ]

    def rows(self, table: pa.RecordBatch, given: pa.RecordBatch | None = None) -> Rows:
        rows, codebook = raw_rows(table), self._codebook
        if codebook.bins or not self._same_codes or rows.limit > len(self._codes):
            rows = rows.recode(self._codes, self._ranges(rows))
        if not (codebook.bins or codebook.classes or codebook.pruned):
            return rows
        return Rows(
            rows.offsets,
            rows.items,
            numbers=unbinned(rows, codebook),
            given=None if given is None else self._classes(given),
            unknown=None if codebook.pruned else rows.unknown,
        )

    def _ranges(self, rows: Rows) -> NDArray[np.int32] | None:
        if rows.numbers is None or not self._codebook.bins:
            return None
        ranges = np.column_stack(list(map(range_of, rows.numbers.T, self._codebook.bins.values())))
        return np.where(ranges < 0, -1, ranges + self._first_range).astype(np.int32, order="C")

    def _classes(self, given: pa.RecordBatch) -> NDArray[np.int32]:
        found = [
            pc.index_in(given[name], pa.array(classes, pa.large_string())).fill_null(-1).to_numpy()
            for name, classes in self._codebook.classes.items()
        ]
        return np.column_stack(found)
