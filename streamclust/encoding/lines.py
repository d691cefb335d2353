"""Groups lines, which may come in any order, into baskets in order of key."""

from collections.abc import Callable, Generator, Iterator

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streamclust.encoding import keys as key_tools
from streamclust.encoding.dictionaries import dictionary_of
from streamclust.encoding.encoder import Encoded, Encoder, check_basket
from streamclust.encoding.items import Items
from streamclust.encoding.numbers import Numbers
from streamclust.encoding.outofcore import for_sql, keys_from_sql, query
from streamclust.encoding.values import Array
from streamclust.runtime.arrays import joined
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources


def group_lines(
    staged: Callable[[], Iterator[Encoded]],
    read: Items,
    encoder: Encoder,
    resources: Resources,
    control: Control,
    warn: Callable[[str], None],
    skip: int = 0,
) -> Generator[Encoded, None, None]:
    """Yield the baskets after the first `skip`. `staged` gives the lines, in the codes of `read`.

    The order is that of the keys' own values, never a server's collation, so that the same
    lines make the same baskets from any source. For the same reason, a basket whose lines disagree
    on an attribute has each of their categories, and the greatest of their numbers.
    """

    def keys() -> Iterator[pa.RecordBatch]:
        for part in staged():
            control.check()
            assert part.keys is not None
            yield part.keys

    schema, unlike = next(keys()).schema, encoder.roles.unlike_columns
    by_length = key_tools.digit_columns(keys())
    lines: Iterator[pa.RecordBatch] = (_flat(part, len(read)) for part in staged())
    if unlike or not key_tools.is_rising(keys(), by_length, strictly=False):
        order = [
            f"strlen(k{j}), k{j}" if name in by_length else f"k{j}"
            for j, name in enumerate(schema.names)
        ]
        # If a basket's lines disagree on a class, the first in order stands for them all.
        order += [f"g{j} NULLS LAST" for j in range(len(unlike))]
        lines = query(f"FROM lines ORDER BY {', '.join(order)}", resources, control, lines=lines)

    dictionary, roles, told = dictionary_of(0, read.values), encoder.roles, set[str]()
    for batch, starts in _runs(lines, len(schema)):
        starts, skip = starts[skip:], max(0, skip - (len(starts) - 1))
        if len(starts) < 2:
            control.check()
            continue
        heads = batch.take(starts[:-1])
        given = {name: heads[f"g{j}"].cast(pa.large_string()) for j, name in enumerate(unlike)}
        whole, starts = batch[starts[0] : starts[-1]], starts - starts[0]
        codes = whole["code"].to_numpy()
        if roles.columns:
            rows, held = np.repeat(np.arange(len(heads)), np.diff(starts)), codes < len(read)
            items = encoder.gathered(rows[held], codes[held], read, len(heads))
            several = _with_several(rows[held], codes[held], read, roles.places)
        else:
            items, several = encoder.baskets(starts, dictionary, codes), []
        greatest = np.empty((len(roles.number_columns), len(heads)))
        for j, name in enumerate(roles.number_columns):
            cells = whole[f"n{j}"].to_numpy()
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
    start = f"The lines of some baskets disagree on {name!r}, so such a basket has"
    if is_number:
        return f"{start} the greatest value. For a sum or a mean, work it out with --query."
    return f"{start} each of their values."


def _flat(part: Encoded, no_item: int) -> pa.RecordBatch:
    """A record for each item of each line, or one for a line that has none."""
    assert part.keys is not None
    given = [] if part.given is None else part.given.columns
    more = {f"g{j}": column for j, column in enumerate(given)}
    more |= {f"n{j}": n for j, n in enumerate(() if part.numbers is None else part.numbers.high)}
    lines = for_sql(part.keys, as_strings=False, **more)
    lengths = np.diff(part.items.offsets.to_numpy())
    if lengths.max(initial=0) > 1:
        each = np.repeat(np.arange(len(lines)), np.maximum(lengths, 1))
        lines, lengths = lines.take(each), lengths[each]
    codes = np.full(len(lines), no_item, np.int32)
    codes[lengths > 0] = part.items.flatten().to_numpy()
    return lines.append_column("code", pa.array(codes))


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
