"""Groups lines, which may come in any order, into baskets in order of key."""

from collections.abc import Callable, Generator, Iterator

import numpy as np
import pyarrow as pa

from streamclust.encoding import keys as key_tools
from streamclust.encoding.dictionaries import dictionary_of
from streamclust.encoding.encoder import Encoded, Encoder, check_basket
from streamclust.encoding.items import Items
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
    skip: int = 0,
) -> Generator[Encoded, None, None]:
    """Yield the baskets after the first `skip`. `staged` gives the lines, in the codes of `read`.

    The order is that of the keys' own values, never a server's collation, so that the same
    lines make the same baskets from any source.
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

    dictionary = dictionary_of(0, read.values)
    for batch, starts in _runs(lines, len(schema)):
        starts, skip = starts[skip:], max(0, skip - (len(starts) - 1))
        if len(starts) < 2:
            control.check()
            continue
        heads = batch.take(starts[:-1])
        given = {name: heads[f"g{j}"].cast(pa.large_string()) for j, name in enumerate(unlike)}
        yield Encoded(
            encoder.baskets(starts, dictionary, batch["code"].to_numpy()),
            keys_from_sql(heads, schema),
            pa.record_batch(given) if given else None,
        )


def _flat(part: Encoded, no_item: int) -> pa.RecordBatch:
    assert part.keys is not None
    given = [] if part.given is None else part.given.columns
    classes = {f"g{j}": column for j, column in enumerate(given)}
    return for_sql(part.keys, as_strings=False, code=part.single_codes(no_item), **classes)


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
        unfinished = last.take(distinct)
    if unfinished is not None:
        yield unfinished, np.array([0, len(unfinished)])
