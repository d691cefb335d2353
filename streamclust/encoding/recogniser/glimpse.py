"""A source's first rows as text, in the form that the recogniser's tests share."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust.encoding import screening
from streamclust.encoding.head import Head
from streamclust.encoding.values import Array, as_text, decoded
from streamclust.runtime.arrays import is_list, value_type
from streamclust.sources.nested import field_paths, picked

#: Of a wide table or one of long texts, fewer rows are looked at than give columns their roles.
_CELLS, _LEAST_ROWS = 200_000, 40
_BYTES = 4 << 20
_RECORDS = 5_000
#: Of a column's different values, so many say what they all are like.
_TELLING = 200
#: No name, code or list of them needs more characters to be known by.
_LONGEST = 20_000

_NUMBER = re.compile(r"[-+(]?[$€£¥]? ?-?(\d[\d.,' ]*|\.\d+)([eE][-+]?\d+)? ?[%$€£¥)]?")
_WHOLE = re.compile(r"\d+(\.0+)?")
_MOMENT = re.compile(
    r"(\d{4}[-/.]\d\d?([-/.]\d\d?)?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4}"
    r"|[A-Za-z]{3,9}\.? \d\d?, \d{4})([ T,].*)?|\d\d?:\d\d.{0,16}"
)
_CODE = re.compile(r"(?=\D*\d)(?=.*[A-Za-z#]|.{9})[\w#/-]+")
_ID_WORDS = {"id", "key", "no", "nr", "number", "uuid", "guid", "ref", "code"}


@dataclass(frozen=True)
class Column:
    name: str
    #: The different values, and each row's place among them, or -1 if it has none.
    values: list[str]
    codes: NDArray[np.int64]

    @cached_property
    def filled(self) -> int:
        return int(np.count_nonzero(self.codes >= 0))

    @cached_property
    def counts(self) -> NDArray[np.int64]:
        return np.bincount(self.codes[self.codes >= 0], minlength=len(self.values))

    @cached_property
    def words(self) -> list[str]:
        """Those of its name, whether that is written CustomerID or customer_id."""
        return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name).lower())

    @cached_property
    def is_number(self) -> bool:
        return self.share(_NUMBER.fullmatch) >= 0.8 and not self.is_moment

    @cached_property
    def is_whole(self) -> bool:
        return self.share(_WHOLE.fullmatch) >= 0.8

    @cached_property
    def is_moment(self) -> bool:
        # 2024.5 is no month.
        return self.share(lambda v: _MOMENT.fullmatch(v) and not _is_decimal(v)) >= 0.8

    @property
    def is_word(self) -> bool:
        return bool(self.values) and not (self.is_number or self.is_moment)

    @property
    def may_be_code(self) -> bool:
        return self.is_word or self.is_whole

    @cached_property
    def is_coded(self) -> bool:
        """Whether its values are such as R1000 and 85123A."""
        return self.is_word and self.share(_CODE.fullmatch) > 0.9

    @property
    def is_named_as_id(self) -> bool:
        return bool(self.words) and self.words[-1] in _ID_WORDS

    @property
    def is_unique(self) -> bool:
        return len(self.values) == len(self.codes) > 1

    def share(self, test: Callable[[str], object]) -> float:
        """Of the different values, those that pass the test."""
        some = self.values[:_TELLING]
        return sum(bool(test(value)) for value in some) / max(1, len(some))

    def cells(self, most: int) -> list[str]:
        """The first that are filled."""
        return [self.values[code] for code in self.codes[self.codes >= 0][:most]]

    def pairs(self, other: "Column") -> int:
        """How many different pairs of values the two have, in the rows where this has one."""
        return len(self._crossed(other)[0])

    def decides(self, other: "Column") -> bool:
        """Whether rows that are alike in this column are nearly always alike in the other."""
        commonest = np.zeros(len(self.values), np.int64)
        np.maximum.at(commonest, *self._crossed(other))
        return bool(self.filled - commonest.sum() <= 0.1 * (self.filled - len(self.values)))

    def _crossed(self, other: "Column") -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """For each pair of values: this column's code, and how many rows have the pair."""
        both = self.codes * (step := len(other.values) + 1) + other.codes + 1
        pairs, rows = np.unique(both[self.codes >= 0], return_counts=True)
        return pairs // step, rows


@dataclass(frozen=True)
class Glimpse:
    rows: int
    columns: list[Column]
    #: The columns whose type is a list.
    lists: list[str]
    #: For each column of lists of records, its fields, with a row for each record.
    records: dict[str, list[Column]]

    @classmethod
    def of(cls, head: Head, texts: Callable[[Array], Array]) -> "Glimpse":
        """`texts` turns cells into text, or into NULL where they are missing."""
        columns, lists, rows = [], [], _rows_that_fit(head)
        records = defaultdict[str, list[Column]](list)
        for _, strip in head.strips():
            found, left = defaultdict[str, list[Array]](list), rows
            for piece in strip:
                for name, text in _as_texts(piece[:left], texts):
                    found[name].append(text)
                for name, (top, *path) in field_paths(piece.schema).items() if left == rows else ():
                    if is_list((cells := picked(piece[top][:left], path)).type):
                        records[top].append(_column(name, texts(cells.flatten()[:_RECORDS])))
                lists += [field.name for field in piece.schema if _is_plain_list(field.type)]
                if not (left := max(0, left - len(piece))):
                    break
            columns += [_column(name, pa.concat_arrays(text)) for name, text in found.items()]
        return cls(rows, columns, [*dict.fromkeys(lists)], dict(records))


def rows_wanted(columns: int) -> int:
    return min(screening.HEAD_ROWS, max(_LEAST_ROWS, _CELLS // max(1, columns)))


def _rows_that_fit(head: Head) -> int:
    """Fewer where cells are long, as the very first rows show."""
    size = 1.0
    for _, strip in head.strips():
        for piece in islice(strip, 1):
            some = piece[:_LEAST_ROWS]
            size += sum(decoded(cells).nbytes for _, cells in _plain(some)) / max(1, len(some))
    return min(head.rows, head.wanted, max(_LEAST_ROWS, int(_BYTES / size)))


def _plain(piece: pa.RecordBatch) -> list[tuple[str, Array]]:
    columns = zip(piece.schema.names, piece.columns, strict=True)
    return [(n, cells) for n, cells in columns if not pa.types.is_nested(value_type(cells.type))]


def _as_texts(piece: pa.RecordBatch, texts: Callable[[Array], Array]) -> list[tuple[str, Array]]:
    """All columns in one call, which for the few rows of a wide table costs most of the time."""
    plain, rows = _plain(piece), len(piece)
    if not plain:
        return []
    joined = texts(pa.concat_arrays([as_text(cells) for _, cells in plain]))
    joined = pc.utf8_slice_codeunits(joined, 0, _LONGEST)
    return [(name, joined.slice(at * rows, rows)) for at, (name, _) in enumerate(plain)]


def _is_plain_list(kind: pa.DataType) -> bool:
    return is_list(kind) and not pa.types.is_nested(kind.field(0).type)


def _column(name: str, text: Array) -> Column:
    coded = text.dictionary_encode()
    codes = coded.indices.fill_null(-1).to_numpy().astype(np.int64)
    return Column(name, coded.dictionary.to_pylist(), codes)


def _is_decimal(text: str) -> bool:
    return text.replace(".", "", 1).isdecimal()
