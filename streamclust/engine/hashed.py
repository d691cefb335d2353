"""What the tasks of a comparison do with a segment: hash its rows, and find their old ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.keys import Texts
from streamclust.encoding import words
from streamclust.encoding.join import ADDED, SAME, UPDATED, Join
from streamclust.encoding.keys import primitive
from streamclust.encoding.projection import raw_rows
from streamclust.encoding.reservoir import mixed, priorities
from streamclust.encoding.values import as_text
from streamclust.encoding.words import Words
from streamclust.engine.check import keys_in
from streamclust.engine.dask.recode import Cut
from streamclust.methods.base import Labels
from streamclust.runtime.arrays import buffers_of
from streamclust.runtime.shelf import Shelf
from streamclust.store.manifest import Segment
from streamclust.store.spool import SpoolReader

#: The old slot of each row of a segment, and whether the row is ADDED, UPDATED or the SAME.
Matches = tuple[Labels, NDArray[np.int8]]

_BLOCK = 1 << 15


@dataclass(frozen=True)
class HashedRows:
    """A segment, with what a task needs to hash its rows."""

    reader: SpoolReader
    #: Where the hashes of the items are.
    shelf: Shelf
    name: str
    key: pa.Schema | None
    key_as_text: bool
    segment: Segment
    first_row: int

    def digest(self) -> int:
        """The sum of these is the same for the same rows, however they are cut into segments."""
        keys = self._key_hashes()
        assert keys is not None
        placed = mixed(keys + priorities(0, self.first_row, self.segment.rows))
        return int(mixed(placed + self._content()).sum())

    def shelve_old(self, join: Join, index: int) -> None:
        join.add_old(index, self._key_hashes(), self._content(), self.reader.labels(self.segment))

    def shelve_new(self, join: Join, index: int) -> None:
        join.add_new(index, self._key_hashes(), self._content())

    def merged_with(self, olds: Sequence["HashedRows"]) -> Matches:
        """Where the keys are integers that rise, and `olds` are those whose keys reach these."""
        files = self.segment.items, self.segment.keys, self.segment.given
        if len(olds) == 1 and files == ((old := olds[0].segment).items, old.keys, old.given):
            return in_place(self.reader, [(old, slice(None))])
        keys, content = self._integers(), self._content()
        slots, states = np.zeros(len(keys), np.int32), np.full(len(keys), ADDED, np.int8)
        for rows in olds:
            theirs = rows._integers()
            own, cut = _within(keys, theirs), _within(theirs, keys)
            if cut.start < cut.stop:
                at = np.minimum(theirs[cut].searchsorted(keys[own]), cut.stop - cut.start - 1)
                same = rows._content(cut).take(at) == content[own]
                states[own] = (theirs[cut].take(at) == keys[own]) * (same + np.int8(UPDATED))
                slots[own] = self.reader.labels(rows.segment)[cut].take(at)
        return slots, states

    def keys(self) -> pa.RecordBatch:
        assert self.key is not None
        assert self.segment.keys is not None
        return keys_in(self.reader.files, self.segment.keys, self.key)

    def _integers(self) -> NDArray[np.integer]:
        return np.asarray(primitive(self.keys()[0]))

    def _key_hashes(self) -> Words | None:
        if self.key is None:
            return None
        if self.segment.keys is None:
            return priorities(1, self.first_row, self.segment.rows)
        keys = self.keys()
        if self.key_as_text:
            keys = pa.record_batch(list(map(as_text, keys.columns)), names=keys.schema.names)
        return words.hashes(keys)

    def _content(self, cut: slice = slice(None)) -> Words:
        files, segment, of_items = self.reader.files, self.segment, self.shelf.get(self.name)
        assert of_items is not None
        table, item_hashes = files.read_batch(segment.items)[cut], of_items["hash"].to_numpy()
        # Few rows at a time, so that their codes are widened within the processor's cache.
        blocks = (table.select(["items"])[at : at + _BLOCK] for at in range(0, len(table), _BLOCK))
        hashes = np.concatenate([raw_rows(each).sum_over_items(item_hashes) for each in blocks])
        for numbers in table.columns[1:]:
            hashes = mixed(hashes + numbers.to_numpy().view(np.uint64))
        for classes in files.read_batch(segment.given)[cut].columns if segment.given else ():
            hashes = mixed(hashes + Texts(*buffers_of(classes.fill_null(""))).hashes())
        return hashes


def in_place(reader: SpoolReader, cut: Cut) -> Matches:
    slots = np.concatenate([reader.labels(segment)[rows] for segment, rows in cut])
    return slots, np.full(len(slots), SAME, np.int8)


def _within(keys: NDArray[np.integer], others: NDArray[np.integer]) -> slice:
    return slice(int(keys.searchsorted(others[0])), int(keys.searchsorted(others[-1], "right")))
