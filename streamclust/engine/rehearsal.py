"""Tries the output with the columns that the labels will have, before the work that makes them."""

from collections.abc import Sequence
from functools import partial

import pyarrow as pa

from streamclust.engine.context import Context
from streamclust.engine.extras import with_extras
from streamclust.runtime.control import Control
from streamclust.sinks.base import Sink
from streamclust.sources.cursor import Cursor


def rehearse(sink: Sink, labels: pa.Schema, control: Control) -> None:
    key = tuple(labels.names[: labels.names.index("cluster")])
    control.call(partial(sink.rehearse, labels, key), sink.interrupt)


def rehearse_before_reading(context: Context, cursor: Cursor, key: Sequence[str]) -> None:
    fields = [cursor.schema.field(name) for name in key]
    _rehearse_with(context, pa.schema(fields or [pa.field("row", pa.int64())]))


def rehearse_with_spool(context: Context) -> None:
    """For a run that has its keys already, unless the source is read again before any output."""
    run = context.manifest.run
    if run is None or context.sink is None or context.manifest.stale:
        return
    if run.kind == "append" or run.stage not in ("read", "group"):
        _rehearse_with(context, context.rows().key_schema())


def _rehearse_with(context: Context, key: pa.Schema) -> None:
    if context.sink is not None:
        labels = key.append(pa.field("cluster", pa.int32()))
        rehearse(context.sink, with_extras(labels, context.options.with_), context.control)
