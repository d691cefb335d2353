"""Groups lines, which may come in any order, into baskets in order of key.

The order is that of the keys' own values, never a server's collation, so that the same lines make
the same baskets from any source. For the same reason, a basket whose lines disagree on an attribute
has each of their categories, and the greatest of their numbers.
"""

import secrets
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust._ext.keys import by_group
from streamclust.encoding import keys as key_tools
from streamclust.encoding import words
from streamclust.encoding.dictionaries import dictionary_of
from streamclust.encoding.encoder import Encoded, Encoder, check_basket
from streamclust.encoding.items import Items
from streamclust.encoding.numbers import Numbers
from streamclust.encoding.outofcore import keys_from_sql, query
from streamclust.encoding.ranges import RANGE_LOAD, KeyRanges, shuffled
from streamclust.encoding.values import Array
from streamclust.runtime.arrays import joined
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.runtime.shelf import shelf_in
from streamclust.runtime.workers import workers_at

#: A range with more load than this, as when one key has very many lines, is sorted on disk.
_MOST_IN_MEMORY = 2.5 * RANGE_LOAD

DISAGREE = "The lines of some baskets disagree"


@dataclass(frozen=True)
class Sorted:
    """Whole baskets, in the codes that their lines were read with."""

    #: The columns k and g of each basket.
    heads: pa.RecordBatch
    #: The columns n and `code` of each item, and where each basket's start.
    cells: pa.RecordBatch
    starts: NDArray[np.int64]


def group_lines(
    staged: Callable[[], Iterator[Encoded]],
    read: Items,
    encoder: Encoder,
    resources: Resources,
    control: Control,
    warn: Callable[[str], None],
    after: pa.RecordBatch | None = None,
) -> Generator[Encoded, None, None]:
    """On this machine's threads: the baskets, or those `after` a key.

    `staged` gives the lines, in the codes of `read`.
    """

    def loaders() -> Iterator[Callable[[], Encoded]]:
        return (partial(replace, part) for part in staged())

    with (
        shelf_in(resources.scratch) as shelf,
        workers_at(replace(resources, scheduler=None), control) as workers,
    ):
        ranges, loads = shuffled(loaders, len(read), shelf, workers, after)
        sorts = (partial(in_memory, ranges, *each) for each in enumerate(loads))
        with closing(workers.ordered(sorts)) as results:
            found = (
                baskets
                for index, quick in enumerate(results)
                for baskets in (
                    on_disk(ranges, index, resources, control) if quick is None else quick
                )
            )
            yield from encoded(found, ranges.schema, read, encoder, warn)


def in_memory(ranges: KeyRanges, index: int, load: float) -> list[Sorted] | None:
    """The baskets of a range, or None if it has to be sorted `on_disk`."""
    if load > _MOST_IN_MEMORY:
        return None
    if not (pieces := list(ranges.lines(index))):
        return []
    if any(pa.types.is_list(piece["code"].type) for piece in pieces):
        pieces = [_with_lists(piece) for piece in pieces]
    lines, width = joined(pieces), len(ranges.schema)
    del pieces
    ranks, firsts = words.ranks(lines.select(range(width)), ranges.by_length)
    heads, cells = _parted(lines)
    if heads.num_columns > width:
        # If a basket's lines disagree on a class, the first in order stands for them all.
        classes = heads.select(range(width, heads.num_columns)).add_column(0, "k", pa.array(ranks))
        order = words.in_order(classes, ())
        firsts = order[np.searchsorted(ranks[order], np.arange(len(firsts)))]
    cells, lengths = _flat(cells)
    order, starts = by_group(ranks if lengths is None else ranks.repeat(lengths), len(firsts))
    return [Sorted(heads.take(firsts), cells.take(order), starts)]


def on_disk(
    ranges: KeyRanges, index: int, resources: Resources, control: Control
) -> Iterator[Sorted]:
    names = next(ranges.lines(index)).schema.names
    order = [
        f"strlen({name}), {name}" if name in ranges.by_length else f"{name} NULLS LAST"
        for name in names
        if name[0] in "kg"
    ]
    flat = (_flat(piece)[0] for piece in ranges.lines(index))
    # Sorts that run at once must not share DuckDB's files.
    resources = replace(resources, scratch=ranges.shelf.folder / f"sort-{secrets.token_hex(8)}")
    lines = query(f"FROM lines ORDER BY {', '.join(order)}", resources, control, lines=flat)
    for batch, starts in _runs(lines, len(ranges.schema)):
        control.check()
        if len(starts) > 1:
            heads, cells = _parted(batch[: starts[-1]])
            yield Sorted(heads.take(starts[:-1]), cells, starts)


def encoded(
    found: Iterable[Sorted],
    schema: pa.Schema,
    read: Items,
    encoder: Encoder,
    warn: Callable[[str], None],
) -> Iterator[Encoded]:
    """In the encoder's codes, with keys of the `schema`."""
    dictionary, roles, told = dictionary_of(0, read.values), encoder.roles, set[str]()
    for baskets in found:
        heads, starts = baskets.heads, baskets.starts
        given = {
            name: heads[f"g{j}"].cast(pa.large_string())
            for j, name in enumerate(roles.unlike_columns)
        }
        codes = baskets.cells["code"].to_numpy().astype(np.int32)
        if roles.columns:
            rows, held = np.repeat(np.arange(len(heads)), np.diff(starts)), codes < len(read)
            items = encoder.gathered(rows[held], codes[held], read, len(heads))
            several = _with_several(rows[held], codes[held], read, roles.places)
        else:
            items, several = encoder.baskets(starts, dictionary, codes), []
        greatest = np.empty((len(roles.number_columns), len(heads)))
        for j, name in enumerate(roles.number_columns):
            cells = baskets.cells[f"n{j}"].to_numpy()
            greatest[j] = np.fmax.reduceat(cells, starts[:-1])
            several += [name] * bool((np.fmin.reduceat(cells, starts[:-1]) < greatest[j]).any())
        for name in several:
            if name not in told and name not in roles.split:
                told.add(name)
                warn(_disagreement(name, is_number=name in roles.number_columns))
        yield Encoded(
            items,
            keys_from_sql(heads, schema),
            pa.record_batch(given) if given else None,
            Numbers(greatest, {}) if len(greatest) else None,
        )


def _with_several(
    rows: NDArray[np.integer], codes: NDArray[np.integer], read: Items, places: list[str]
) -> list[str]:
    """The attributes of which some basket has more than one value."""
    columns, found = read.column_of[codes], []
    for j, name in enumerate(places[1:], 1):
        own = columns == j
        if ((np.diff(rows[own]) == 0) & (np.diff(codes[own]) != 0)).any():
            found.append(name)
    return found


def _disagreement(name: str, *, is_number: bool) -> str:
    start = f"{DISAGREE} on {name!r}, so such a basket has"
    if is_number:
        return f"{start} the greatest value. For a sum or a mean, work it out with --query."
    return f"{start} each of their values."


def _parted(lines: pa.RecordBatch) -> tuple[pa.RecordBatch, pa.RecordBatch]:
    """The columns that belong to a basket, and those that belong to an item."""
    own = [name for name in lines.schema.names if name[0] in "kg"]
    return lines.select(own), lines.drop_columns(own)


def _with_lists(lines: pa.RecordBatch) -> pa.RecordBatch:
    codes = lines["code"]
    if pa.types.is_list(codes.type):
        return lines
    lists = pa.ListArray.from_arrays(pa.array(np.arange(len(codes) + 1), pa.int32()), codes)
    return lines.drop_columns("code").append_column("code", lists)


def _flat(lines: pa.RecordBatch) -> tuple[pa.RecordBatch, NDArray[np.int32] | None]:
    """A record for each item; and how many each line has become, unless that is always one."""
    codes: Array = lines["code"]
    if not pa.types.is_list(codes.type):
        return lines, None
    lengths, rest = np.diff(codes.offsets.to_numpy()), lines.drop_columns("code")
    if not rest.num_columns:
        return pa.record_batch({"code": codes.flatten()}), lengths
    each = np.arange(len(lines)).repeat(lengths)
    return rest.take(each).append_column("code", codes.flatten()), lengths


def _runs(lines: Iterator[pa.RecordBatch], width: int) -> Iterator[tuple[pa.RecordBatch, Array]]:
    """Batches of sorted lines, each with the bounds of the baskets that are whole in it."""
    unfinished: pa.RecordBatch | None = None
    for arrived in lines:
        batch = arrived if unfinished is None else joined([unfinished, arrived])
        changes = np.flatnonzero(key_tools.steps(batch.columns[:width])) + 1
        starts = np.concatenate([[0], changes])
        yield batch, starts
        # Dropping repeats keeps a basket of very many lines from growing without bound.
        last = batch.slice(starts[-1])
        distinct = np.sort(np.unique(last["code"].to_numpy(), return_index=True)[1])
        check_basket(len(distinct) - 1)
        for name in last.schema.names:
            if name.startswith("n") and not np.isnan(cells := last[name].to_numpy()).all():
                distinct = np.union1d(distinct, [np.nanargmin(cells), np.nanargmax(cells)])
        unfinished = last.take(distinct)
    if unfinished is not None:
        yield unfinished, np.array([0, len(unfinished)])
