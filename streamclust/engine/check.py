"""Repeated keys, which can be known only once all rows are in."""

from collections.abc import Iterator

import pyarrow as pa

from streamclust.encoding import keys as key_tools
from streamclust.encoding.outofcore import for_sql, key_names, keys_from_sql, query
from streamclust.engine.context import Context
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_text


def refuse_repeated_keys(context: Context, cure: str) -> None:
    def keys() -> Iterator[pa.RecordBatch]:
        for batch in context.rows().key_batches():
            context.control.check()
            yield batch

    # Keys that rise, as text or as numbers, need no sort to prove them unique.
    schema = context.rows().key_schema()
    text = {field.name for field in schema if is_text(field.type)}
    if any(
        key_tools.is_rising(keys(), order, strictly=True)
        for order in ([text, set()] if text else [text])
    ):
        return
    names = key_names(schema)
    sql = f"SELECT {names} FROM keys GROUP BY ALL HAVING count(*) > 1 ORDER BY ALL LIMIT 1"
    for batch in list(query(sql, context.resources, context.control, keys=map(for_sql, keys()))):
        if len(batch):
            raise InputError(
                f"The key must be unique, but {key_tools.show(keys_from_sql(batch, schema))} is "
                f"repeated. Nothing was changed; {cure}."
            )
