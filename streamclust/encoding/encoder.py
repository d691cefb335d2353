"""Turns batches of a source into batches of item codes."""

from dataclasses import dataclass
from functools import cached_property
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
from streamclust.encoding.numbers import ClusteringReader, NumberReader, Numbers
from streamclust.encoding.roles import Roles
from streamclust.encoding.values import Array
from streamclust.errors import InputError, MemoryBudgetError

MOST_ITEMS = 50_000_000
MOST_ITEMS_A_BASKET = 1_000_000

#: A refresh holds a few copies of the vocabulary, and the features of two models beside them.
_VOCABULARY_SHARE = 5


@dataclass(frozen=True)
class Encoded:
    """Encoded rows; or lines not yet grouped, each as a row of at most one item."""

    #: A list of codes for each row.
    items: Array
    keys: pa.RecordBatch | None = None
    #: The text of each column to be unlike.
    given: pa.RecordBatch | None = None
    numbers: Numbers | None = None

    def __len__(self) -> int:
        return len(self.items)

    def single_codes(self, none: int) -> NDArray[np.int32]:
        """For rows of at most one item: its code, or `none`."""
        codes = np.full(len(self), none, np.int32)
        codes[np.diff(self.items.offsets.to_numpy()) > 0] = self.items.flatten().to_numpy()
        return codes

    @cached_property
    def rows(self) -> pa.RecordBatch:
        """As the spool holds them: the column `items`, and then one for each number."""
        numbers = enumerate(() if self.numbers is None else self.numbers.high)
        return pa.record_batch({"items": self.items} | {f"number{j}": n for j, n in numbers})


def narrow(values: NDArray[Any], bound: int) -> NDArray[Any]:
    """A copy in the smallest type of the same signedness that holds `bound`."""
    smallest = np.min_scalar_type(bound if values.dtype.kind == "u" else -bound - 1)
    if values.dtype == np.uint32 != smallest:
        return resized(values, smallest)
    return values.astype(smallest)


class Encoder:
    """Encodes one read of a source, going on from the items of `known` if there are any."""

    def __init__(
        self,
        roles: Roles,
        memory: int,
        known: Items | None = None,
        numbers: NumberReader | None = None,
    ) -> None:
        self.roles = roles
        self._memory = memory
        self._numbers = numbers or ClusteringReader(
            roles.notations(), roles.gaps, roles.strict, roles.absent
        )
        self.forget(known)

    def forget(self, known: Items | None) -> None:
        """Go back to knowing only these items."""
        roles = self.roles
        self.vocabulary = Vocabulary()  # first, so that the old one is gone before the new grows
        if known is not None:
            check_room(len(known), self._memory, len(known.to_buffers()[1]))
            self.vocabulary = known.to_vocabulary()
        columns = roles.columns if roles.item is None else [roles.item]
        self._indexers = {
            name: ColumnIndexer(j, roles.gaps, tidy=roles.tidy) for j, name in enumerate(columns)
        }

    def items(self) -> Items:
        return Items.from_vocabulary(self.vocabulary, self.roles.columns)

    def take_in(self, items: Items) -> NDArray[np.uint32]:
        """Add the items that another encoder met, in its order, and return their codes here."""
        codes = self.vocabulary.extend(items.column_of, dictionary_of(0, items.values))
        self._check_limits()
        return codes

    def encode(self, batch: pa.RecordBatch, schema: pa.Schema, first_row: int) -> Encoded:
        """`schema` is the cursor's, and `first_row` counts the rows before, for messages."""
        roles = self.roles
        keys = key_columns(batch, roles.key, schema, first_row)
        given = {name: roles.texts(batch[name]) for name in roles.unlike_columns}
        return Encoded(
            self._items(batch),
            keys,
            pa.record_batch(given) if given else None,
            self._numbers.read(batch) if roles.number_columns else None,
        )

    def baskets(
        self, starts: NDArray[np.int64], dictionary: Dictionary, indices: NDArray[np.int32]
    ) -> Array:
        ends, codes = self.vocabulary.encode_lists(starts, dictionary, indices)
        check_basket(int(np.diff(ends).max(initial=0)))
        return self._lists(ends, codes)

    def _items(self, batch: pa.RecordBatch) -> Array:
        roles = self.roles
        if roles.item is not None and not roles.lines:
            lists: Array = batch[roles.item]
            starts = np.zeros(len(lists) + 1, np.int64)
            np.cumsum(pc.list_value_length(lists).fill_null(0).to_numpy(), out=starts[1:])
            return self.baskets(starts, *self._indexers[roles.item].split(lists.flatten()))
        split = [
            indexer.split(batch[name])
            for name, indexer in self._indexers.items()
            if name not in roles.left_out
        ]
        dictionaries, indices = [each[0] for each in split], [each[1] for each in split]
        return self._lists(*self.vocabulary.encode_table(dictionaries, indices, len(batch)))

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


def check_room(items: int, memory: int, text: int = 0) -> None:
    """Refuse a job's items before they are loaded, if no encoder could hold them.

    `text` is the bytes of their names, as far as that is known.
    """
    cells = 1 << (items - 1).bit_length()
    if text + 12 * items + 8 * cells > memory // _VOCABULARY_SHARE:
        raise MemoryBudgetError(
            f"The {items:,} distinct items that are known already are too many for the memory "
            "allowed. Raise --memory."
        )


def check_basket(size: int) -> None:
    if size > MOST_ITEMS_A_BASKET:
        raise InputError(
            f"A basket has over {MOST_ITEMS_A_BASKET:,} distinct items, which is the limit. Check "
            "that --key and --item name the right columns."
        )
