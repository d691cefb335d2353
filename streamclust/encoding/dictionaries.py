"""Arrow columns as indices into a dictionary of texts, which is what the vocabulary encodes.

A table in small pieces comes here for each column of each piece, so the usual paths make no
call that hands over the GIL.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust._ext.dictionary import Dictionary, is_plain
from streamclust.encoding.values import Array, as_text, decoded
from streamclust.runtime.arrays import OFFSET_TYPES, buffers_of
from streamclust.sources.tidy import tidied

#: Integers that span less than this index a table directly, which is faster than hashing them.
_DIRECT_SPAN = 1 << 16
#: A dictionary of fewer texts is made again sooner than it is compared with the last.
_CHEAP_TO_REDO = 200


def dictionary_of(
    column: int, values: Array, missing: Sequence[bytes] = (), *, tidy: bool = False
) -> Dictionary:
    text = values if type(values) in OFFSET_TYPES else as_text(values)
    buffers = buffers_of(text)
    if tidy and not is_plain(*buffers):
        buffers = buffers_of(text := tidied(text))
    nulls = text.is_null().to_numpy(zero_copy_only=False).view("u1") if text.null_count else None
    return Dictionary(column, *buffers, nulls, missing)


class ColumnIndexer:
    """Splits a column's batches into a dictionary and indices, reusing the last dictionary."""

    def __init__(self, column: int, missing: Sequence[str], *, tidy: bool) -> None:
        gaps = [text.encode(errors="surrogatepass") for text in ("", *missing)]
        self._dictionary_of = partial(dictionary_of, column, missing=gaps, tidy=tidy)
        self._last: tuple[Array, Dictionary] | None = None

    def split(self, array: Array) -> tuple[Dictionary, NDArray[np.int32]]:
        if type(array) in OFFSET_TYPES:
            # The vocabulary finds repeats faster than Arrow's dictionary_encode does.
            return self._dictionary_of(array), np.arange(len(array), dtype=np.int32)
        values, indices = _dictionary_parts(array)
        if self._last is None or not _same(self._last[0], values):
            self._last = values, self._dictionary_of(values)
        if indices.type != pa.int32():
            indices = indices.cast(pa.int32())
        if indices.null_count:
            indices = indices.fill_null(len(values))
        return self._last[1], np.frombuffer(
            indices.buffers()[1] or b"", np.int32, len(indices), 4 * indices.offset
        )


def _same(one: Array, other: Array) -> bool:
    if len(other) < _CHEAP_TO_REDO and type(other) in OFFSET_TYPES:
        return False
    return bool(one.equals(other))


def _dictionary_parts(array: Array) -> tuple[Array, Array]:
    if isinstance(array, pa.DictionaryArray):
        return array.dictionary, array.indices
    array = decoded(array)
    if array.null_count == len(array):
        return pa.array([], pa.string()), pa.nulls(len(array), pa.int32())
    if pa.types.is_integer(array.type):
        extremes = pc.min_max(array).as_py()
        span = extremes["max"] + 1
        if extremes["min"] >= 0 and span <= min(_DIRECT_SPAN, len(array)):
            return pa.array(np.arange(span)), array
    if isinstance(array.type, pa.BaseExtensionType):
        encoded = array.storage.dictionary_encode()
        return pa.ExtensionArray.from_storage(array.type, encoded.dictionary), encoded.indices
    encoded = array.dictionary_encode()
    return encoded.dictionary, encoded.indices
