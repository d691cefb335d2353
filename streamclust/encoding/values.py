"""Arrow columns as text and as numbers.

Items are compared as text, so that 7 in a database is the same item as 7 in a CSV file.
"""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamclust.runtime.arrays import blanked

Array = Any  # an Arrow array of a type known only at run time

_ZEROS = r"(?:(\.\d*[1-9])|\.)0*(\D|$)"


def decoded(array: Array) -> Array:
    """Without the encodings that Arrow's compute functions handle badly."""
    if pa.types.is_dictionary(array.type):
        return decoded(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(array.type):
        return decoded(pc.run_end_decode(array))
    if pa.types.is_string_view(array.type):
        return array.cast(pa.large_string())
    return array.cast(pa.large_binary()) if pa.types.is_binary_view(array.type) else array


def as_text(array: Array) -> Array:
    """As large_string, alike for equal values of different types.

    NaN becomes NULL, and bytes that are not text are shown in hex.
    """
    array = decoded(array)
    if pa.types.is_floating(array.type):
        return _floats_as_text(array.cast(pa.float32()) if array.type == pa.float16() else array)
    if pa.types.is_timestamp(array.type) or pa.types.is_time(array.type):
        # Without the trailing zeros, the text does not depend on the unit.
        text = pc.replace_substring_regex(array.cast(pa.large_string()), _ZEROS, r"\1\2")
        return pc.replace_substring_regex(text, " 00:00:00$", "")
    if not isinstance(array.type, pa.BaseExtensionType):
        try:
            return array.cast(pa.large_string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    return pa.array([_text_of(value) for value in array.to_pylist()], pa.large_string())


def _floats_as_text(array: Array) -> Array:
    # One NaN turns a column of integers into floats, which Arrow would write as 4.00638e+12.
    whole = pc.and_(pc.equal(pc.floor(array), array), pc.less(pc.abs(array), 2.0**63))
    integers = pc.if_else(whole, array, None).cast(pa.int64(), safe=False)
    text = pc.coalesce(integers.cast(pa.large_string()), array.cast(pa.large_string()))
    return pc.if_else(pc.is_nan(array), None, text)


def _text_of(value: object) -> str | None:
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return "\\x" + value.hex()
    return None if value is None else str(value)


def without_missing(text: Array, missing: Sequence[str]) -> Array:
    """The text with NULL in place of the empty string and the values declared missing."""
    return blanked(text, pc.is_in(text, pa.array(["", *missing], text.type)))
