"""Shuffles lines into ranges of keys, each of which one task can then sort by itself.

Every staged batch of lines is sampled; the samples give the marks between the ranges; and every
batch is then put on a shelf, in a piece for each range. Threads and Dask workers do so alike.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust._ext.keys import by_group
from streamclust.encoding import keys as key_tools
from streamclust.encoding import words
from streamclust.encoding.encoder import Encoded
from streamclust.encoding.numbers import Numbers
from streamclust.encoding.outofcore import for_sql
from streamclust.encoding.values import Array
from streamclust.runtime.arrays import joined
from streamclust.runtime.shelf import Shelf, groups_for
from streamclust.runtime.workers import Workers

#: Gives, each time it is called, a function that loads each batch of lines.
Staged = Callable[[], Iterable[Callable[[], Encoded]]]

#: The usual load of a range: one for each item, and for each 16 bytes of other columns.
RANGE_LOAD = 1 << 20
_SAMPLE = 128
_PROBE = 1 << 10


@dataclass(frozen=True)
class KeyRanges:
    """Lines on a shelf, in columns k (keys), g (classes), n (numbers) and `code`."""

    shelf: Shelf
    #: Of the keys as they were read.
    schema: pa.Schema
    #: The columns k that order as the numbers that their digits spell.
    by_length: frozenset[str]
    #: The code of a line that has no item.
    no_item: int
    batches: int

    def lines(self, index: int) -> Iterator[pa.RecordBatch]:
        """Those of one range. Where lines have several items, `code` is a list."""
        return self.shelf.gather("lines", self.batches, index)


def shuffled(
    staged: Staged,
    no_item: int,
    shelf: Shelf,
    workers: Workers,
    after: pa.RecordBatch | None = None,
) -> tuple[KeyRanges, list[float]]:
    """The lines, or those whose key is `after` that one; and the load of each range."""
    samples, loads, digits = zip(
        *workers.all(partial(_sample, load) for load in staged()), strict=True
    )
    schema, common = samples[-1].schema, set.intersection(*digits)
    by_length = frozenset(f"k{j}" for j, name in enumerate(schema.names) if name in common)
    ranges = KeyRanges(shelf, schema, by_length, no_item, len(samples))
    sample = joined([for_sql(each.cast(schema)) for each in samples])
    order, sizes = words.in_order(sample, by_length), [len(each) for each in samples]
    passed = np.repeat(np.divide(loads, sizes), sizes)[order].cumsum()
    count = groups_for(passed[-1], RANGE_LOAD, 1 << 62)
    marks = sample.take(order[np.searchsorted(passed, np.arange(1, count) * passed[-1] / count)])
    last = None if after is None else for_sql(after.cast(schema))
    scatters = (partial(_scatter, ranges, marks, last, *each) for each in enumerate(staged()))
    return ranges, workers.total(scatters, np.zeros(count)).tolist()


def _sample(load: Callable[[], Encoded]) -> tuple[pa.RecordBatch, float, set[str]]:
    part = load()
    assert part.keys is not None
    ends = part.items.offsets.to_numpy()
    # By items as well as by lines, since one line may hold many.
    among = np.linspace(0, 1, min(_SAMPLE, len(part)), endpoint=False)
    picked = among * len(part)
    if ends[-1] - ends[0] > len(part):
        picked = np.searchsorted(ends, ends[0] + among * (ends[-1] - ends[0]), "right") - 1
    part_load = _load(with_runs_joined(part))
    return part.keys.take(picked.astype(np.int64)), part_load, key_tools.digit_columns([part.keys])


def _load(part: Encoded) -> float:
    beside = sum(batch.nbytes for batch in (part.keys, part.given) if batch is not None)
    beside += 0 if part.numbers is None else part.numbers.high.nbytes
    return max(len(part), len(part.items.flatten())) + beside / 16


def _scatter(
    ranges: KeyRanges,
    marks: pa.RecordBatch,
    after: pa.RecordBatch | None,
    index: int,
    load: Callable[[], Encoded],
) -> NDArray[np.float64]:
    """Returns what it added to the load of each range."""
    part = with_runs_joined(load())
    assert part.keys is not None
    keys, lengths = for_sql(part.keys.cast(ranges.schema)), np.diff(part.items.offsets.to_numpy())
    groups, count = words.ranges(keys, marks, ranges.by_length), len(marks) + 1
    if after is not None:
        own, last = (key_tools.ordering(each, ranges.by_length) for each in (keys, after))
        groups[key_tools.compare(own, [column[0] for column in last]) <= 0] = count
    order, starts = by_group(groups, count + 1)
    given = () if part.given is None else part.given.columns
    columns = dict(zip(keys.schema.names, keys.columns, strict=True))
    columns |= {f"g{j}": column for j, column in enumerate(given)}
    columns |= {f"n{j}": n for j, n in enumerate(() if part.numbers is None else part.numbers.high)}
    lines = pa.record_batch(columns | {"code": _codes(part.items, lengths, ranges.no_item)})
    if (groups[1:] < groups[:-1]).any():
        lines = lines.take(order[: starts[count]])
    ranges.shelf.put(f"lines-{index}", lines, starts[: count + 1].tolist())
    items = np.diff(starts) if lengths.max() <= 1 else np.bincount(groups, lengths, count + 1)
    return np.asarray(items[:count] * _load(part) / items.sum())


def _codes(items: Array, lengths: NDArray[np.int32], no_item: int) -> Array:
    """At least one for each line."""
    codes = items.flatten().to_numpy().astype(np.min_scalar_type(no_item), copy=False)
    if not lengths.all():
        codes = np.insert(codes, np.cumsum(lengths)[lengths == 0], no_item)
    if len(codes) == len(lengths):
        return pa.array(codes)
    ends = np.concatenate([[0], np.maximum(lengths, 1).cumsum()])
    return pa.ListArray.from_arrays(pa.array(ends, pa.int32()), pa.array(codes))


def with_runs_joined(part: Encoded) -> Encoded:
    """With neighbours that differ only in their items as one line, if there are many such."""
    if len(_run_starts(part, _PROBE)) > min(len(part), _PROBE) / 2:
        return part
    starts = _run_starts(part, len(part))
    ends = part.items.offsets.to_numpy()[np.append(starts, len(part))]
    return replace(
        part,
        items=pa.ListArray.from_arrays(pa.array(ends - ends[0]), part.items.flatten()),
        keys=None if part.keys is None else part.keys.take(starts),
        given=None if part.given is None else part.given.take(starts),
        numbers=None if part.numbers is None else Numbers(part.numbers.high[:, starts], {}),
    )


def _run_starts(part: Encoded, most: int) -> NDArray[np.intp]:
    new = np.zeros(min(len(part), most), bool)
    new[0] = True
    for batch in (part.keys, part.given):
        for column in () if batch is None else map(key_tools.primitive, batch[:most].columns):
            differs = pc.not_equal(column[1:], column[:-1])
            differs = differs.fill_null(True) if differs.null_count else differs
            new[1:] |= differs.to_numpy(zero_copy_only=False)
    for cells in () if part.numbers is None else part.numbers.high[:, :most]:
        new[1:] |= np.diff(np.ascontiguousarray(cells).view(np.int64)) != 0
    return np.flatnonzero(new)
