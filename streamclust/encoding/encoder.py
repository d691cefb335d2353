"""Turns batches of a source into batches of item codes."""

from collections.abc import Iterator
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
from streamclust.encoding import matrix, missing
from streamclust.encoding.dictionaries import ColumnIndexer, dictionary_of
from streamclust.encoding.items import Items
from streamclust.encoding.keys import key_columns
from streamclust.encoding.lists import lists_in
from streamclust.encoding.numbers import ClusteringReader, NumberReader, Numbers
from streamclust.encoding.roles import Roles
from streamclust.encoding.values import Array
from streamclust.errors import InputError, MemoryBudgetError

MOST_ITEMS = 50_000_000
MOST_ITEMS_A_BASKET = 1_000_000

#: A refresh holds a few copies of the vocabulary, and the features of two models beside them.
_VOCABULARY_SHARE = 5

#: Where each row's codes start, and the codes.
_Part = tuple[NDArray[np.int32], NDArray[np.uint32]]


@dataclass(frozen=True)
class Encoded:
    """Encoded rows; or lines not yet grouped, each as a row of its item and attributes."""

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
        self.vocabulary = Vocabulary()  # first, so that the old one is gone before the new grows
        if known is not None:
            check_room(len(known), self._memory, len(known.to_buffers()[1]))
            self.vocabulary = known.to_vocabulary()
        self._indexers = self._new_indexers()

    def _new_indexers(self) -> dict[str, ColumnIndexer]:
        roles = self.roles
        places = dict.fromkeys(() if roles.matrix else roles.basket_columns, 0)
        first, gaps = len(roles.places) - len(roles.columns), roles.gaps
        places |= {name: j for j, name in enumerate(roles.columns, first)}
        return {name: ColumnIndexer(j, gaps, tidy=roles.tidy) for name, j in places.items()}

    def items(self) -> Items:
        return Items.from_vocabulary(self.vocabulary, self.roles.places)

    def take_in(self, items: Items) -> NDArray[np.uint32]:
        """Add the items that another encoder met, in its order, and return their codes here."""
        codes = self.vocabulary.extend(items.column_of, dictionary_of(0, items.values))
        self._check_limits()
        return codes

    def encode(self, batch: pa.RecordBatch, schema: pa.Schema, first_row: int) -> Encoded:
        """`schema` is the cursor's, and `first_row` counts the rows before, for messages."""
        roles = self.roles
        keys = key_columns(batch, roles.key, schema, first_row)
        if roles.unmet:
            self._look_for_missing(batch)
        given = {name: roles.texts(batch[name]) for name in roles.unlike_columns}
        return Encoded(
            self._items(batch),
            keys,
            pa.record_batch(given) if given else None,
            self._numbers.read(batch) if roles.number_columns else None,
        )

    def _look_for_missing(self, batch: pa.RecordBatch) -> None:
        roles = self.roles
        for name in roles.needed()[len(roles.key) :]:
            if roles.unmet:
                cells = batch[name]
                values = lists_in(cells, name, roles.forms.get(name))[1]
                roles.unmet = [
                    text
                    for text in roles.unmet
                    if not missing.is_among(roles.forms_of(text), values)
                    and (name not in roles.forms or not missing.is_among([text], cells))
                ]

    def baskets(
        self, starts: NDArray[np.int64], dictionary: Dictionary, indices: NDArray[np.int32]
    ) -> Array:
        ends, codes = self.vocabulary.encode_lists(starts, dictionary, indices)
        check_basket(int(np.diff(ends).max(initial=0)))
        return self._lists(ends, codes)

    def gathered(
        self, rows: NDArray[np.integer], codes: NDArray[np.integer], names: Items, count: int
    ) -> Array:
        """So many rows from pairs of a row and a code of `names`, in any order.

        New items get their codes by row, then by column, then by text, as everywhere.
        """
        first = np.full(len(names), count, np.int64)
        np.minimum.at(first, codes, rows)
        used = np.flatnonzero(first < count)
        met = pa.table([first[used], names.column_of[used], names.values.take(used)], list("abc"))
        used = used[np.asarray(pc.sort_indices(met, [(name, "ascending") for name in "abc"]))]
        own = np.zeros(len(names), np.int64)
        own[used] = self.take_in(Items((), names.column_of[used], names.values.take(used)))
        pairs = np.sort(rows.astype(np.int64, copy=False) << 32 | own[codes])
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        ends = np.searchsorted(pairs, np.arange(count + 1) << 32).astype(np.int32)
        check_basket(int(np.diff(ends).max(initial=0)))
        return self._lists(ends, pairs.astype(np.uint32))

    def _items(self, batch: pa.RecordBatch) -> Array:
        roles = self.roles
        if (roles.wide or roles.lines) and not roles.split:
            return self._lists(*self._cells(batch))
        if not (roles.columns or (roles.more_items and not roles.matrix)):
            [(ends, codes)] = self._parts(batch, self.vocabulary, self._indexers)
            check_basket(int(np.diff(ends).max(initial=0)))
            return self._lists(ends, codes)
        # Encoded part after part, items would get codes that depend on where batches end.
        local, places, found = Vocabulary(), [], []
        for ends, codes in self._parts(batch, local, self._new_indexers()):
            places.append(np.repeat(np.arange(len(batch)), np.diff(ends)))
            found.append(codes.copy())
        names = Items.from_vocabulary(local, ())
        return self.gathered(np.concatenate(places), np.concatenate(found), names, len(batch))

    def _parts(
        self, batch: pa.RecordBatch, vocabulary: Vocabulary, indexers: dict[str, ColumnIndexer]
    ) -> Iterator[_Part]:
        """The items of a matrix, or of each column in turn. The next part overwrites the last."""
        roles, gaps = self.roles, self.roles.gaps
        if roles.matrix:
            names = dictionary_of(0, pa.array(roles.basket_columns, pa.string()), tidy=True)
            columns = batch.select(roles.basket_columns).columns
            starts, indices = matrix.baskets_in(columns, gaps)
            yield vocabulary.encode_lists(starts, names, indices)
        for name, indexer in indexers.items():
            if name not in roles.left_out:
                starts, values = lists_in(batch[name], name, roles.forms.get(name), gaps)
                yield vocabulary.encode_lists(starts, *indexer.split(values))

    def _cells(self, batch: pa.RecordBatch) -> _Part:
        split = [
            indexer.split(batch[name])
            for name, indexer in self._indexers.items()
            if name not in self.roles.left_out
        ]
        dictionaries, indices = [each[0] for each in split], [each[1] for each in split]
        return self.vocabulary.encode_table(dictionaries, indices, len(batch))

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
            "that --key, --item and --split name the right columns."
        )
