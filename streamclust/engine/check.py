"""Repeated keys, which can be known only once all rows are in."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial

import numpy as np
import pyarrow as pa

from streamclust._ext.keys import distinct
from streamclust.encoding import keys as key_tools
from streamclust.encoding import words
from streamclust.encoding.join import groups_of, scatter
from streamclust.encoding.outofcore import for_sql, key_names, keys_from_sql, query
from streamclust.encoding.words import Words
from streamclust.engine.context import Context
from streamclust.engine.dask.sharing import sharing
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_text, joined
from streamclust.runtime.shelf import Shelf
from streamclust.runtime.workers import Workers
from streamclust.store.files import DataFiles, FileRef
from streamclust.store.spool import alike

Keys = Callable[[], pa.RecordBatch]

#: Of the hashes that a task meets twice. So many are never all chance.
_MOST_SUSPECTS = 100


def refuse_repeated_keys(context: Context, cure: str) -> None:
    rows, manifest = context.rows(), context.manifest
    refs = [segment.keys for segment in rows.segments if segment.keys]
    kept = filter(None, (manifest.result, manifest.held, manifest.sound))
    if any(refs == [segment.keys for segment in each.read.spool.segments] for each in kept):
        return  # the very keys that have passed before
    schema = rows.key_schema()
    loaders = [partial(keys_in, rows.files, ref, schema) for ref in refs]
    with sharing(context) as (workers, shelf):
        if rising_ends(loaders, schema, workers):
            return
        groups = groups_of(rows.spool.rows)
        suspects = workers.all(
            partial(_scatter_keys, shelf, f"keys-{j}", groups, load)
            for j, load in enumerate(loaders)
        )
        suspects += workers.all(partial(_repeats, shelf, len(refs), j) for j in range(groups))
    if len(hashes := np.concatenate(suspects)):
        _name_repeat(context, hashes, cure)


def keys_in(files: DataFiles, ref: FileRef, schema: pa.Schema) -> pa.RecordBatch:
    return alike([files.read_batch(ref)], schema)[0]


def rising_ends(
    loaders: Sequence[Keys], schema: pa.Schema, workers: Workers
) -> list[pa.RecordBatch]:
    """Each batch's first and last key if they all rise, as text or numbers, and need no shuffle."""
    text = {field.name for field in schema if is_text(field.type)}
    orders, ends = [text, set()] if text else [text], []
    tasks = (partial(_orders_kept, load, orders) for load in loaders)
    with closing(workers.ordered(tasks)) as results:
        for kept, own in results:
            ends.append(own)
            if not (orders := [order for order in orders if order in kept]):
                return []
    rise = any(key_tools.is_rising([joined(ends)], order, strictly=True) for order in orders)
    return ends if rise else []


def _orders_kept(load: Keys, orders: list[set[str]]) -> tuple[list[set[str]], pa.RecordBatch]:
    """Those in which the keys rise; and the first key and the last."""
    keys = load()
    kept = [
        order
        for order in orders
        if all(key_tools.is_rising([some], order, strictly=True) for some in (keys[:100], keys))
    ]
    return kept, keys.take(sorted({0, len(keys) - 1}))


def _scatter_keys(shelf: Shelf, name: str, groups: int, load: Keys) -> Words:
    """Repeats stay behind, lest one key fill a group."""
    once, again = _sifted(words.hashes(load()))
    scatter(shelf, name, groups, {"id": once})
    return again


def _repeats(shelf: Shelf, writers: int, group: int) -> Words:
    pieces = [piece["id"].to_numpy() for piece in shelf.gather("keys", writers, group)]
    return _sifted(np.concatenate([np.zeros(0, np.uint64), *pieces]))[1]


def _sifted(hashes: Words) -> tuple[Words, Words]:
    """The distinct hashes, and some of those that came again."""
    numbers, firsts = distinct(hashes)
    once = hashes.take(firsts)
    return once, once[np.bincount(numbers, minlength=len(once)) > 1][:_MOST_SUSPECTS]


def _name_repeat(context: Context, hashes: Words, cure: str) -> None:
    """Unless the keys with these hashes turn out to differ."""

    def suspects() -> Iterator[pa.RecordBatch]:
        for batch in context.rows().key_batches():
            context.control.check()
            yield for_sql(batch).filter(pa.array(np.isin(words.hashes(batch), hashes)))

    schema = context.rows().key_schema()
    names = key_names(schema)
    sql = f"SELECT {names} FROM keys GROUP BY ALL HAVING count(*) > 1 ORDER BY ALL LIMIT 1"
    for batch in list(query(sql, context.resources, context.control, keys=suspects())):
        if len(batch):
            raise InputError(
                f"The key must be unique, but {key_tools.show(keys_from_sql(batch, schema))} is "
                f"repeated. Nothing was changed; {cure}."
            )
