"""Turns batches of a source into batches of item codes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust._ext.dictionary import Dictionary
from streamclust._ext.rows import resized
from streamclust._ext.vocabulary import Vocabulary
from streamclust.encoding.dictionaries import ColumnIndexer, dictionary_of
from streamclust.encoding.items import Items
from streamclust.encoding.keys import key_columns
from streamclust.encoding.shape import Shape
from streamclust.encoding.values import Array, as_numbers, as_text, without_missing
from streamclust.errors import InputError, MemoryBudgetError

MOST_ITEMS = 50_000_000
MOST_ITEMS_A_BASKET = 1_000_000

_CELLS_AT_ONCE = 2_000_000
#: Later stages hold a few copies of the vocabulary, and the cluster features beside them.
_VOCABULARY_SHARE = 6


@dataclass(frozen=True)
class Encoded:
    """Encoded rows; or lines not yet grouped, each as a row of at most one item."""

    #: The column `items`, a list of codes, and then one for each of the shape's numbers.
    rows: pa.RecordBatch
    keys: pa.RecordBatch | None = None
    #: The text of each column to be unlike.
    given: pa.RecordBatch | None = None


def narrow(values: NDArray[Any], bound: int) -> NDArray[Any]:
    """A copy in the smallest type of the same signedness that holds `bound`."""
    smallest = np.min_scalar_type(bound if values.dtype.kind == "u" else -bound - 1)
    if values.dtype == np.uint32 != smallest:
        return resized(values, smallest)
    return values.astype(smallest)


class Encoder:
    """Encodes one read of a source, going on from the items of `known` if there are any."""

    def __init__(self, shape: Shape, memory: int, known: Items | None = None) -> None:
        self.shape = shape
        self._memory = memory
        self.forget(known)

    def forget(self, known: Items | None) -> None:
        """Go back to knowing only these items."""
        shape = self.shape
        self.vocabulary = Vocabulary() if known is None else known.to_vocabulary()
        columns = shape.columns if shape.item is None else [shape.item]
        self._indexers = {name: ColumnIndexer(j, shape.missing) for j, name in enumerate(columns)}

    def items(self) -> Items:
        return Items.from_vocabulary(self.vocabulary, self.shape.columns)

    def take_in(self, items: Items) -> NDArray[np.uint32]:
        """Add the items that another encoder met, in its order, and return their codes here."""
        codes = self.vocabulary.extend(items.column_of, dictionary_of(0, items.values))
        self._check_limits()
        return codes

    def encode(self, batch: pa.RecordBatch, schema: pa.Schema, first_row: int) -> Iterator[Encoded]:
        """`schema` is the cursor's, and `first_row` counts the rows before, for messages."""
        step = max(1, _CELLS_AT_ONCE // max(1, batch.num_columns))
        for start in range(0, len(batch), step):
            part = batch.slice(start, step)
            keys = key_columns(part, self.shape.key, schema, first_row + start)
            yield Encoded(self._rows(part), keys, self._given(part))

    def baskets(
        self, starts: NDArray[np.int64], dictionary: Dictionary, indices: NDArray[np.int32]
    ) -> pa.RecordBatch:
        ends, codes = self.vocabulary.encode_lists(starts, dictionary, indices)
        check_basket(int(np.diff(ends).max(initial=0)))
        return pa.record_batch({"items": self._lists(ends, codes)})

    def _rows(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        shape = self.shape
        if shape.item is not None and not shape.lines:
            lists: Array = batch[shape.item]
            starts = np.zeros(len(lists) + 1, np.int64)
            np.cumsum(pc.list_value_length(lists).fill_null(0).to_numpy(), out=starts[1:])
            return self.baskets(starts, *self._indexers[shape.item].split(lists.flatten()))
        split = [
            indexer.split(batch[name])
            for name, indexer in self._indexers.items()
            if name not in shape.left_out
        ]
        dictionaries, indices = [each[0] for each in split], [each[1] for each in split]
        columns = {
            "items": self._lists(*self.vocabulary.encode_table(dictionaries, indices, len(batch)))
        }
        for j, name in enumerate(shape.number_columns):
            columns[f"number{j}"] = pa.array(as_numbers(batch[name], name, shape.missing))
        return pa.record_batch(columns)

    def _given(self, batch: pa.RecordBatch) -> pa.RecordBatch | None:
        names, missing = self.shape.unlike_columns, self.shape.missing
        texts = {name: without_missing(as_text(batch[name]), missing) for name in names}
        return pa.record_batch(texts) if texts else None

    def _lists(self, ends: NDArray[np.int32], codes: NDArray[np.uint32]) -> Array:
        self._check_limits()
        values = pa.array(narrow(codes, len(self.vocabulary)))
        return pa.ListArray.from_arrays(pa.array(ends, pa.int32()), values)

    def _check_limits(self) -> None:
        size = len(self.vocabulary)
        if size > MOST_ITEMS:
            raise InputError(
                f"The source has over {MOST_ITEMS:,} distinct items, which is the limit. Check "
                "that no identifier is read as items."
            )
        if self.vocabulary.nbytes > self._memory // _VOCABULARY_SHARE:
            raise MemoryBudgetError(
                f"The {size:,} distinct items read so far are too many for the memory allowed. "
                "Raise --memory, or check that no identifier is read as items."
            )


def check_basket(size: int) -> None:
    if size > MOST_ITEMS_A_BASKET:
        raise InputError(
            f"A basket has over {MOST_ITEMS_A_BASKET:,} distinct items, which is the limit. Check "
            "that --key and --item name the right columns."
        )
