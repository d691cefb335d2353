"""What each cluster looked like when it was new: the items and ranges that set it apart.

A portrait outlives its cluster. So a group that comes back is known again, and a cluster that has
turned into something else is noticed, however slowly it did so.
"""

import math
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust.encoding.items import Items
from streamclust.engine.labeller import Labeller
from streamclust.engine.signs import Sample
from streamclust.methods.base import Labels
from streamclust.store.model_state import numbered

#: `share` is of the cluster's rows, and `overall` of all rows, when the portrait was taken.
#: For a number, they are the shares that lie from `low` to `high`, which are NaN for an item.
_FIELDS: dict[str, pa.DataType] = {
    "number": pa.int32(),
    "column": pa.string(),
    "value": pa.large_string(),
    "share": pa.float64(),
    "overall": pa.float64(),
    "low": pa.float64(),
    "high": pa.float64(),
}
SCHEMA = pa.schema(_FIELDS)
_ITEMS = 30
#: What sets a smaller cluster apart is mostly chance.
LEAST_ROWS = 20
#: Where numbers may be what makes a cluster, so is an item that is no more above its usual share.
_CHANCE_EXCESS = 0.2
#: The portraits of so many clusters that have gone are kept, the newest first.
_MOST_GONE = 200


class Sitters:
    """A model's clusters, to take portraits of and to hold against portraits."""

    def __init__(self, labeller: Labeller, sample: Callable[[], Sample]) -> None:
        """A model keeps no ranges, so those come from a `sample` of its rows."""
        self._labeller, self._sample = labeller, sample
        self.numbers: list[int] = labeller.numbers.tolist()
        self._items, self._features = labeller.model.codebook.items, labeller.features
        self._least = _CHANCE_EXCESS if labeller.model.codebook.numeric else 1e-9

    @cached_property
    def _entries(self) -> tuple[NDArray[np.int32], NDArray[np.uint32], NDArray[np.int64]]:
        return self._features.entries()

    @cached_property
    def _amounts(self) -> tuple[dict[str, NDArray[np.float64]], Labels]:
        """The sample's numeric columns by name, and each row's cluster."""
        sample = self._sample()
        columns = () if sample.raw.numbers is None else sample.raw.numbers.T
        named = dict(zip(map(str.casefold, sample.roles.number_columns), columns, strict=True))
        return named, numbered(self._labeller.by_slot, sample.slots)

    def _within(self, number: int | None, column: str, low: float, high: float) -> float:
        """The share of a cluster's rows, or of all, whose value lies in a range."""
        named, clusters = self._amounts
        values = named.get(column.casefold(), np.zeros(0))
        values = values if number is None or not len(values) else values[clusters == number]
        return float(np.sum((values >= low) & (values <= high)) / max(1, len(values)))

    def _ranges(self, number: int) -> list[dict[str, Any]]:
        """Those that hold most of the cluster's rows, and far fewer of all rows."""
        found: list[dict[str, Any]] = []
        for column in self._labeller.model.codebook.numeric:
            named, clusters = self._amounts
            values = named[column.casefold()][clusters == number]
            if len(values := values[~np.isnan(values)]) >= LEAST_ROWS:
                low, high = np.quantile(values, [0.1, 0.9]).tolist()
                share, overall = (self._within(of, column, low, high) for of in (number, None))
                if share - overall > _CHANCE_EXCESS:
                    cells = number, column, f"{low:.4g} to {high:.4g}", share, overall, low, high
                    found.append(dict(zip(_FIELDS, cells, strict=True)))
        return sorted(found, key=lambda row: row["overall"] - row["share"])[:_ITEMS]

    def portraits(self, numbers: Collection[int]) -> pa.Table:
        n, ends = self._features.n, np.cumsum([0, *self._features.w])
        wanted = [
            j for j, number in enumerate(self.numbers) if number in numbers and n[j] >= LEAST_ROWS
        ]
        if not wanted:
            return SCHEMA.empty_table()
        _, codes, counts = self._entries
        overall = np.bincount(codes, counts, len(self._items)) / n.sum()
        columns, taken = np.array(self._items.columns or [""], object), []
        for j in wanted:
            own, share = codes[ends[j] : ends[j + 1]], counts[ends[j] : ends[j + 1]] / n[j]
            excess = share - overall[own]
            top = np.argsort(-excess, kind="stable")[
                : min(_ITEMS, int(np.sum(excess > self._least)))
            ]
            own = own[top]
            names = columns[self._items.column_of[own]], self._items.values.take(own)
            cells = [np.full(len(top), self.numbers[j]), *names, share[top], overall[own]]
            taken.append(pa.Table.from_pylist(self._ranges(self.numbers[j]), SCHEMA))
            taken.append(pa.table([*cells, *np.full((2, len(top)), np.nan)], schema=SCHEMA))
        return pa.concat_tables(taken)

    def likeness(self, portraits: pa.Table, pairs: list[tuple[int, int]]) -> list[float]:
        """For a portrait's number and a cluster's: how much of what set one apart the other has."""
        if not pairs:
            return []
        codes, (places, held, counts) = self._codes(portraits).tolist(), self._entries
        width = len(self._items)
        among = np.flatnonzero(np.isin(held, codes))
        shares = dict(
            zip(
                (places[among].astype(np.int64) * width + held[among]).tolist(),
                (counts[among] / self._features.n[places[among]]).tolist(),
                strict=True,
            )
        )
        numbers, then, overall = (portraits[c].to_numpy() for c in ("number", "share", "overall"))
        lines = {number: np.flatnonzero(numbers == number) for number in {old for old, _ in pairs}}
        starts = {number: j * width for j, number in enumerate(self.numbers)}
        columns, lows, highs = (portraits[c].to_numpy() for c in ("column", "low", "high"))

        def share(number: int, line: int) -> float:
            if not math.isnan(lows[line]):
                return self._within(number, columns[line], lows[line], highs[line])
            return shares.get(starts[number] + codes[line], 0.0) if codes[line] >= 0 else 0.0

        found = []
        for old, new in pairs:
            own = lines[old]
            now = [share(new, line) for line in own.tolist()]
            excess = then[own] - overall[own]
            found.append(float(np.clip(now - overall[own], 0, excess).sum() / excess.sum()))
        return found

    def _codes(self, portraits: pa.Table) -> NDArray[np.int64]:
        """Of the portraits' items in the model, negative for those that it lacks."""
        if not len(self._items):
            return np.full(len(portraits), -1)
        items, columns = self._items, portraits["column"].combine_chunks().dictionary_encode()
        names = tuple(map(str, columns.dictionary.to_pylist())) if items.columns else ()
        wanted = Items(names, columns.indices.to_numpy(), portraits["value"].combine_chunks())
        # Narrowed first, since a vocabulary may be millions of items.
        near = np.flatnonzero(pc.is_in(items.values, wanted.values))
        codes = wanted.codes_in(
            Items(items.columns, items.column_of[near], items.values.take(near))
        )
        return np.append(near, [-1, -1])[codes]


def numbers_in(portraits: pa.Table) -> list[int]:
    """The oldest portrait first."""
    numbers: list[int] = portraits["number"].unique().to_pylist()  # type: ignore[assignment]
    return numbers


def features_of(portraits: pa.Table, number: int) -> list[str]:
    """The first items of a portrait."""
    own = portraits.filter(pc.field("number") == number)[:3].to_pylist()
    return [f"{row['column']}={row['value']}" if row["column"] else row["value"] for row in own]


def renewed(portraits: pa.Table, sitters: Sitters, again: Collection[int]) -> pa.Table:
    """With one of each cluster that has none, or that must sit `again`."""
    living, known = set(sitters.numbers), numbers_in(portraits)
    gone = [number for number in known if number not in living]
    kept = {*gone[-_MOST_GONE:], *living.intersection(known).difference(again)}
    old = portraits.filter(pc.is_in(portraits["number"], pa.array(kept, pa.int32())))
    return pa.concat_tables([old, sitters.portraits(living - kept)]).combine_chunks()
