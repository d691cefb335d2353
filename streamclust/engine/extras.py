"""The columns that --with adds to the labels."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np
import pyarrow as pa

from streamclust._ext.rows import Rows
from streamclust.encoding.values import Array
from streamclust.engine.labeller import Labeller
from streamclust.errors import InputError
from streamclust.methods.base import Labels
from streamclust.store.result import ResultReader

#: Gives what `describe` calls each cluster of a result. Names are made above the engine.
Namer = Callable[[ResultReader], Mapping[int, str]]

_TYPES: dict[str, pa.DataType] = {"name": pa.string(), "confidence": pa.float64()}


def refuse_clash(key: Iterable[str], wanted: Sequence[str]) -> None:
    for column in key:
        if column.casefold() in wanted:
            raise InputError(
                f"The key column {column!r} has the name of a column that --with adds. Give the "
                "key another name, with --query for one."
            )


def with_extras(schema: pa.Schema, wanted: Sequence[str]) -> pa.Schema:
    refuse_clash(schema.names, wanted)
    return pa.schema([*schema, *(pa.field(name, _TYPES[name]) for name in wanted)])


class Extras:
    """Works them out for a block of rows. A row in no cluster has no name, and confidence 0."""

    def __init__(
        self,
        labeller: Labeller,
        wanted: Sequence[str],
        names: Callable[[], Mapping[int, str]],
        *,
        counted: bool = False,
    ) -> None:
        """The rows are `counted` if they are those that the model was made of."""
        self.wanted, self.labeller, self._counted = wanted, labeller, counted
        known = names() if "name" in wanted else {}
        self._names = pa.array(map(known.get, labeller.numbers.tolist()), pa.string())
        #: About the most that they add to a row.
        self.row_bytes = 8 * len(wanted) + max(map(len, known.values()), default=0)

    def columns(self, clusters: Labels, blocks: Iterable[Rows]) -> list[Array]:
        """The rows that have these `clusters` are drawn from `blocks` only if they are needed."""
        return [
            self._named(clusters) if name == "name" else self._confidences(clusters, blocks)
            for name in self.wanted
        ]

    def _named(self, clusters: Labels) -> Array:
        places = np.searchsorted(self.labeller.numbers, clusters)
        return self._names.take(pa.array(places, mask=clusters < 0))

    def _confidences(self, clusters: Labels, blocks: Iterable[Rows]) -> Array:
        found, done = np.empty(len(clusters)), 0
        for rows in blocks:
            part, done = slice(done, done + len(rows)), done + len(rows)
            found[part] = self.labeller.confidence(rows, clusters[part], counted=self._counted)
        return pa.array(found)


def labels_of(reader: ResultReader, wanted: Sequence[str], namer: Namer) -> pa.RecordBatchReader:
    """A result's labels, with the `wanted` columns after them."""
    if not wanted:
        return reader.labels()
    with reader.watching():
        extras = Extras(Labeller(reader.model), wanted, lambda: namer(reader), counted=True)
        schema = with_extras(reader.label_schema(), wanted)

    def batches() -> Iterator[pa.RecordBatch]:
        for segment, batch in zip(reader.rows.segments, reader.label_batches(), strict=True):
            more = extras.columns(batch["cluster"].to_numpy(), reader.blocks(segment))
            yield pa.record_batch([*batch.columns, *more], schema=schema)

    return reader.streamed(schema, batches(), extras.row_bytes)
