"""In-memory sources that arrive piece by piece, some of them only once."""

import inspect
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import pyarrow as pa
import xxhash

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.memory.objects import basket_batches

# The streams whose read was abandoned, by id, each with a digest of how it began and whatever
# keeps that id from being reused. The rest of such a stream must not pass for the whole.
_abandoned: dict[int, tuple[int, object]] = {}


class StreamCursor(Cursor):
    """Nothing shows that a stream is the same next time, so it has no positions."""

    def __init__(
        self,
        name: str,
        schema: pa.Schema,
        batches: Callable[[Sequence[str]], Iterable[pa.RecordBatch]],
    ) -> None:
        self.name = name
        self._schema = cols.plain_schema(schema, name)
        self._batches = batches

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        names = self._schema.names if columns is None else list(columns)
        for data in pieces(self._batches(names), self._schema, names):
            yield Batch(data)


def pieces(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, names: Sequence[str]
) -> Iterator[pa.RecordBatch]:
    """The named columns in the types of `schema`, in batches of a bounded size."""
    for batch in batches:
        batch = batch.select(list(names))
        fitting = cols.BATCH_BYTES * batch.num_rows // max(1, _bytes(batch))
        step = max(1, min(cols.BATCH_ROWS, fitting))
        for start in range(0, batch.num_rows, step):
            part = batch.slice(start, step)
            arrays = [conform(part.column(name), schema.field(name).type) for name in names]
            yield cols.record_batch(arrays, names, part.num_rows)


def arrow_stream(data: Any) -> Cursor:
    is_reader = isinstance(data, pa.RecordBatchReader)

    def export() -> pa.RecordBatchReader:
        try:
            return data if is_reader else pa.RecordBatchReader.from_stream(data)
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"The Arrow stream is not a table, or was already consumed ({error}). "
                "Pass a fresh stream of record batches."
            ) from error

    # The export that gave the schema may be the only one there is.
    unread = [export()]

    def batches(names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return _guarded(data, unread.pop() if unread else export(), once=is_reader)

    return StreamCursor("the Arrow stream", unread[0].schema, batches)


def basket_stream(data: Iterable[Any]) -> Cursor:
    def batches(names: Sequence[str]) -> Iterator[pa.RecordBatch]:
        return _guarded(data, basket_batches(data), once=isinstance(data, Iterator))

    cursor = StreamCursor("the baskets", cols.BASKETS, batches)
    cursor.basket_column = cols.BASKET_COLUMN
    return cursor


def _guarded(
    data: object, batches: Iterable[pa.RecordBatch], *, once: bool
) -> Iterator[pa.RecordBatch]:
    """Yield `batches`, unless they are only what an earlier read left of `data`."""
    is_fresh = inspect.isgenerator(data) and inspect.getgeneratorstate(data) == "GEN_CREATED"
    earlier = _abandoned.get(id(data))
    if once:
        if earlier:
            raise _consumed("was already partly consumed")
        _remember(data, 0)
    batches = iter(batches)
    first = next(batches, None)
    if first is not None:
        if not once:
            # It may wrap a stream that runs only once. If so, it begins differently this time.
            digest = xxhash.xxh3_64_intdigest(first.serialize().to_pybytes())
            if earlier and earlier[0] != digest:
                raise _consumed("was already partly consumed")
            _remember(data, digest)
        yield first
        yield from batches
    _abandoned.pop(id(data), None)
    if first is None and not is_fresh:
        raise _consumed("is empty or was already consumed")


def _remember(data: object, digest: int) -> None:
    number = id(data)
    try:
        holder: object = weakref.ref(data, lambda _: _abandoned.pop(number, None))
    except TypeError:
        holder = data
    _abandoned[number] = (digest, holder)


def _consumed(state: str) -> InputError:
    return InputError(
        f"The stream {state}, and it can be read only once. Pass a fresh one, or a list or table."
    )


def _bytes(batch: pa.RecordBatch) -> int:
    try:
        return batch.nbytes
    except pa.ArrowException:
        return batch.get_total_buffer_size()


def conform(array: cols.Array, kind: pa.DataType) -> cols.Array:
    is_coded = pa.types.is_dictionary(array.type)
    return cols.convert(array, cols.coded(kind) if is_coded else kind)
