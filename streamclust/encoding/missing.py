"""The values of --missing: how else each is written, and whether any cell holds it."""

import re
from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

from streamclust.encoding.values import Array, as_text, decoded
from streamclust.runtime.arrays import buffers_of, is_number
from streamclust.sources.tidy import tidied

_NUMBER = re.compile(r"(-?(?:0|[1-9]\d*))(?:\.(\d*?)0*)?")
_MOST_DECIMALS = 6


def spellings_of(text: str) -> list[str]:
    """The same number with other trailing zeros, or the same boolean in another case."""
    if text.lower() in ("true", "false"):
        return [text.lower(), text.title(), text.upper()]
    if not (number := _NUMBER.fullmatch(text)):
        return []
    whole, part = number[1], number[2] or ""
    widths = range(len(part), max(len(part), _MOST_DECIMALS) + 1)
    return [f"{whole}.{part.ljust(width, '0')}".rstrip(".") for width in widths]


def is_among(forms: Sequence[str], cells: Array) -> bool:
    """Whether a cell is written in one of these ways."""
    cells = decoded(cells.dictionary if isinstance(cells, pa.DictionaryArray) else cells)
    if is_number(cells.type):
        with suppress(ValueError):
            number, numbers = float(forms[0]), cells.cast(pa.float64(), safe=False)
            if number != number:
                return bool(pc.is_nan(numbers).true_count or cells.null_count)
            kind = pa.float32() if cells.type == pa.float32() else pa.float64()
            return bool(pc.equal(numbers, pa.scalar(number, kind)).true_count)
        return False
    if cells.type in (pa.string(), pa.large_string()) and all(map(str.isascii, forms)):
        written = buffers_of(cells)[1].tobytes()
        if not any(form.encode() in written for form in forms):
            return False
    found = tidied(as_text(cells if isinstance(cells, pa.ExtensionArray) else cells.unique()))
    return bool(pc.is_in(found, pa.array(forms, found.type)).true_count)
