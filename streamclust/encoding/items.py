"""The names behind item codes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.vocabulary import Vocabulary
from streamclust.encoding.dictionaries import dictionary_of
from streamclust.encoding.values import Array
from streamclust.errors import InputError
from streamclust.runtime.arrays import buffers_of

#: What `codes_in` gives for an item that the other vocabulary lacks...
UNKNOWN = -1
#: ...and for one that it was never meant to have.
IGNORED = -2
#: The column of a basket's items, where attributes have columns beside it.
BASKET = ""


@dataclass(frozen=True)
class Items:
    """Item i is `values[i]` in `columns[column_of[i]]`. Baskets have no columns, and all zeros."""

    columns: tuple[str, ...]
    column_of: NDArray[np.int32]
    values: Array

    @classmethod
    def from_buffers(
        cls,
        columns: Sequence[str],
        column_of: NDArray[np.int32],
        ends: NDArray[np.int64],
        text: bytes | memoryview,
    ) -> Self:
        buffers: list[Any] = [
            None,
            pa.py_buffer(np.ascontiguousarray(ends).data),
            pa.py_buffer(text),
        ]
        values = pa.Array.from_buffers(pa.large_string(), len(column_of), buffers)
        try:
            values.validate(full=True)
        except pa.ArrowInvalid:
            raise InputError(
                "A text column holds bytes that are not UTF-8. Convert it, or store it as binary."
            ) from None
        return cls(tuple(columns), column_of, values)

    @classmethod
    def from_vocabulary(cls, vocabulary: Vocabulary, columns: Sequence[str]) -> Self:
        return cls.from_buffers(columns, vocabulary.item_columns(), *vocabulary.item_texts())

    @classmethod
    def from_table(cls, table: pa.Table, columns: Sequence[str]) -> Self:
        texts = table["value"]
        values = texts.chunk(0) if texts.num_chunks == 1 else texts.combine_chunks()
        return cls(tuple(columns), table["column"].to_numpy(), values)

    def to_buffers(self) -> tuple[NDArray[np.int64], NDArray[np.uint8]]:
        return buffers_of(self.values)

    def to_table(self) -> pa.Table:
        return pa.table({"column": pa.array(self.column_of), "value": self.values})

    def to_vocabulary(self) -> Vocabulary:
        vocabulary = Vocabulary()
        vocabulary.extend(self.column_of, dictionary_of(0, self.values))
        return vocabulary

    def __len__(self) -> int:
        return len(self.column_of)

    def names(self, codes: NDArray[np.integer]) -> list[str]:
        """As users see them: the value in a basket, and column=value in a wide table."""
        values: list[str] = self.values.take(pa.array(codes)).to_pylist()
        if not self.columns:
            return values
        heads = [name and f"{name}=" for name in self.columns]
        return [heads[j] + v for j, v in zip(self.column_of[codes], values, strict=True)]

    def of_column(self, column: int) -> Array:
        return self.values.filter(pa.array(self.column_of == column))

    def select(self, keep: NDArray[np.bool_], columns: Sequence[str]) -> "Items":
        """The kept items that lie in `columns`, with their columns numbered as there."""
        column_of = self._columns_in(columns)
        keep = keep & (column_of >= 0)
        if keep.all():
            return Items(tuple(columns), column_of, self.values)
        return Items(tuple(columns), column_of[keep], self.values.filter(pa.array(keep)))

    def followed_by(self, more: "Items") -> "Items":
        """With more items of the same columns, or of those and some after them."""
        column_of = np.concatenate([self.column_of, more.column_of])
        return Items(more.columns, column_of, pa.concat_arrays([self.values, more.values]))

    def codes_in(self, other: "Items", *, absent: int = UNKNOWN) -> NDArray[np.int32]:
        """For each item, its code in `other`; IGNORED if `other` does not have its column."""
        column_of = self._columns_in(other.columns)
        if np.array_equal(column_of, other.column_of) and self.values.equals(other.values):
            return np.arange(len(self), dtype=np.int32)
        codes = other.to_vocabulary().extend(column_of, dictionary_of(0, self.values)).view("i4")
        codes[codes >= len(other)] = absent
        codes[column_of < 0] = IGNORED
        return codes

    def _columns_in(self, columns: Sequence[str]) -> NDArray[np.int32]:
        if not (self.columns or columns):
            return self.column_of
        own, columns = self.columns or [BASKET], columns or [BASKET]
        place = {name.casefold(): j for j, name in enumerate(columns)}
        place |= {name: j for j, name in enumerate(columns)}
        found = [place.get(name, place.get(name.casefold(), -1)) for name in own]
        return np.array(found, np.int32)[self.column_of]
