"""Joins new rows to old ones by a hash, in tasks that each hold a bounded share of the rows.

Each batch of either side is put on a shelf in a piece for each group of hashes. A task for each
group joins its pieces, and leaves its answers in a piece for each new batch.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.keys import by_group, distinct
from streamclust.encoding.words import Places, Words
from streamclust.runtime.arrays import joined
from streamclust.runtime.shelf import Shelf, groups_for

#: A group is joined soonest at the first size, and still fits a task's memory at the other.
_BEST_ROWS, _MOST_ROWS = 1 << 19, 1 << 21

#: What a new row is.
ADDED, UPDATED, SAME = 0, 1, 2


def groups_of(rows: int) -> int:
    return groups_for(rows, _BEST_ROWS, _MOST_ROWS)


def scatter(shelf: Shelf, name: str, groups: int, columns: dict[str, NDArray[Any]]) -> Places:
    """Shelve rows by the hash in their column `id`, and return the order that they are then in."""
    share = (columns["id"] >> np.uint64(32)) * np.uint64(groups) >> np.uint64(32)
    order, starts = by_group(share.astype(np.int32), groups)
    shelf.put(name, pa.record_batch(columns).take(order), starts.tolist())
    return order


@dataclass(frozen=True)
class Join:
    """Rows are known by the hash of their key. Without keys, that of their content stands in."""

    shelf: Shelf
    groups: int
    old_batches: int
    new_batches: int

    def add_old(self, batch: int, keys: Words | None, content: Words, slots: Places) -> None:
        columns, numbers = _distinct_rows(keys, content)
        if numbers is not None:
            slots = _lowest(numbers, slots, len(columns["id"]))
        scatter(self.shelf, f"old-{batch}", self.groups, columns | {"slot": slots})

    def add_new(self, batch: int, keys: Words | None, content: Words) -> None:
        columns, numbers = _distinct_rows(keys, content)
        order = scatter(self.shelf, f"new-{batch}", self.groups, columns)
        places = np.empty_like(order)
        places[order] = np.arange(len(order), dtype=np.int32)
        places = places if numbers is None else places.take(numbers)
        self.shelf.put(f"places-{batch}", pa.record_batch({"place": places}))

    def answer(self, group: int) -> int:
        """Join a group, and return how many of its new rows no old one accounts for."""
        olds = list(self.shelf.gather("old", self.old_batches, group))
        news = [self.shelf.get(f"new-{batch}", group) for batch in range(self.new_batches)]
        starts = np.cumsum([0, *(0 if each is None else len(each) for each in news)])
        slots, states = np.zeros(starts[-1], np.int32), np.full(starts[-1], ADDED, np.int8)
        surplus = 0
        if starts[-1]:
            new = _arrays(joined([each for each in news if each is not None]))
            old = _arrays(joined(olds)) if olds else {n: c[:0] for n, c in new.items()}
            surplus = _join(old, new, slots, states)
        answers = pa.record_batch({"slot": slots, "state": states})
        self.shelf.put(f"answers-{group}", answers, starts.tolist())
        return surplus

    def answers(self, batch: int) -> tuple[Places, NDArray[np.int8]]:
        """For each row of a new batch: the slot of its old row, if it has one, and what it is."""
        places = self.shelf.get(f"places-{batch}")
        assert places is not None
        found = joined(list(self.shelf.gather("answers", self.groups, batch))).take(places["place"])
        return found["slot"].to_numpy(), found["state"].to_numpy()


def _join(
    old: dict[str, NDArray[Any]],
    new: dict[str, NDArray[Any]],
    slots: Places,
    states: NDArray[np.int8],
) -> int:
    """Fill in `slots` and `states`, and return the surplus."""
    numbers, firsts = distinct(np.concatenate([old["id"], new["id"]]))
    theirs, ours = numbers[: len(old["id"])], numbers[len(old["id"]) :]
    known = firsts.take(ours) < len(theirs)
    if "copies" in new:
        more = np.bincount(ours, new["copies"], len(firsts))
        if len(theirs):
            more -= np.bincount(theirs, old["copies"], len(firsts))
            slots[:] = _lowest(theirs, old["slot"], len(firsts)).take(ours)
        states[known] = SAME
        return int(np.maximum(more, 0).sum())
    if len(theirs):
        rows = firsts.take(ours)
        slots[:] = old["slot"].take(rows, mode="clip")
        states[:] = known * (UPDATED + (old["content"].take(rows, mode="clip") == new["content"]))
    return len(ours) - int(np.count_nonzero(known))


def _distinct_rows(
    keys: Words | None, content: Words
) -> tuple[dict[str, NDArray[Any]], Places | None]:
    """Copies of a row travel as one, lest they fill a group. Returns which each row became too."""
    if keys is not None:
        return {"id": keys, "content": content}, None
    numbers, firsts = distinct(content)
    return {"id": content.take(firsts), "copies": np.bincount(numbers).astype(np.int32)}, numbers


def _lowest(numbers: Places, slots: Places, count: int) -> Places:
    lowest = np.full(count, np.iinfo(np.int32).max, np.int32)
    np.minimum.at(lowest, numbers, slots)
    return lowest


def _arrays(batch: pa.RecordBatch) -> dict[str, NDArray[Any]]:
    return {name: batch[name].to_numpy() for name in batch.schema.names}
