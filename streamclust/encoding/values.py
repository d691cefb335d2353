"""Arrow columns as text and as numbers.

Items are compared as text, so that 7 in a database is the same item as 7 in a CSV file.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust.errors import InputError

Array = Any  # an Arrow array of a type known only at run time

_ZEROS = r"(?:(\.\d*[1-9])|\.)0*(\D|$)"


def value_type(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if isinstance(kind, pa.DictionaryType) else kind


def is_list(kind: pa.DataType) -> bool:
    lists = (
        pa.ListType,
        pa.LargeListType,
        pa.FixedSizeListType,
        pa.ListViewType,
        pa.LargeListViewType,
    )
    return isinstance(kind, lists)


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def plain(array: Array) -> Array:
    """Without the encodings that Arrow's compute functions handle badly."""
    if pa.types.is_dictionary(array.type):
        return plain(array.dictionary).take(array.indices)
    if pa.types.is_run_end_encoded(array.type):
        return plain(pc.run_end_decode(array))
    if pa.types.is_string_view(array.type):
        return array.cast(pa.large_string())
    return array.cast(pa.large_binary()) if pa.types.is_binary_view(array.type) else array


def as_text(array: Array) -> Array:
    """As large_string, alike for equal values of different types.

    NaN becomes NULL, and bytes that are not text are shown in hex.
    """
    array = plain(array)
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
    return pc.if_else(pc.is_in(text, pa.array(["", *missing], text.type)), None, text)


def parse_numbers(text: Array) -> NDArray[np.float64] | None:
    """The text as numbers, NULL as NaN; or None if any of it is not a number."""
    try:
        return _floats(pc.ascii_trim_whitespace(text))
    except pa.ArrowInvalid:
        return None


def as_numbers(array: Array, name: str, missing: Sequence[str]) -> NDArray[np.float64]:
    """As floats, with NaN for whatever is missing or infinite."""
    array = plain(array)
    if is_number(array.type) and not missing:
        numbers: NDArray[np.float64] | None = _floats(array)
    else:
        numbers = parse_numbers(array := without_missing(as_text(array), missing))
    if numbers is None:
        while len(array) > 1:
            front, back = array[: len(array) // 2], array[len(array) // 2 :]
            array = front if parse_numbers(front) is None else back
        raise InputError(
            f"The column {name!r} should hold numbers, written like 1234.5, but it holds "
            f"{array[0].as_py()!r}. If that stands for no value, declare it with --missing."
        )
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _floats(array: Array) -> NDArray[np.float64]:
    return np.asarray(array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
