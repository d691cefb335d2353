"""A matrix of flags, counts or spend, in which each column is an item."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust._ext.cells import by_rows, flags
from streamclust.encoding.values import Array, as_text, decoded
from streamclust.runtime.arrays import buffers_of, is_number
from streamclust.sources.tidy import tidied

_SIGNS = r"[-+\x{2212}(\s]*(?:[A-Z]{0,3}\p{Sc}|[A-Z]{3}\s)?[-+\s]*"
_UNITS = r"\s*(?:%|\p{Sc}|[A-Z]{3}|kr|zł|Kč)?\)?"
_NO = (
    rf"^(?:{_SIGNS}(?:0+[.,]?0*|[.,]0+|-)(?:[eE][-+]?\d+)?{_UNITS}|[\x{{2013}}\x{{2014}}?]|\\N|"
    r"(?i:false|f|no|n|off|unchecked|not selected|falsch|faux|falso|nein|non|nee|não|"
    r"na|n/a|n\.a\.|#n/a|<na>|nan|nat|null|none)|)$"
)
_YES = rf"^(?:{_SIGNS}[\d.,' ]+(?:[eE][-+]?\d+)?{_UNITS}|(?i:true|t|yes|y|x))$"


def held(cells: Array, gaps: Sequence[str] = ()) -> NDArray[np.bool_]:
    """Which cells are neither zero, false, empty nor among the `gaps`."""
    if isinstance(cells, pa.DictionaryArray):
        indices: Array = cells.indices.cast(pa.int32())
        places: NDArray[np.int32] = indices.fill_null(len(cells.dictionary)).to_numpy()
        return np.append(held(cells.dictionary, gaps), False)[places]
    cells = decoded(cells)
    if pa.types.is_boolean(cells.type):
        if "true" in gaps or not len(cells):
            return np.zeros(len(cells), bool)
        cells = cells.fill_null(False) if cells.null_count else cells
        bits = np.unpackbits(
            np.frombuffer(cells.buffers()[1], np.uint8)[cells.offset // 8 :],
            count=cells.offset % 8 + len(cells),
            bitorder="little",
        )
        return bits[cells.offset % 8 :].view(np.bool_)
    if pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type):
        numbers = cells.to_numpy(zero_copy_only=False)
        found: NDArray[np.bool_] = numbers != 0
        if numbers.dtype.kind == "f":
            found &= numbers == numbers
        for gap in gaps:
            with suppress(ValueError):
                found &= numbers != float(gap)
        return found
    text = cells if cells.type == pa.string() else as_text(cells)
    text = text.fill_null("") if text.null_count else text
    verdicts = flags(*buffers_of(text))
    if len(unsure := np.flatnonzero(verdicts > (0 if gaps else 1))):
        coded = text.take(unsure).dictionary_encode()
        verdicts[unsure] = _says_yes(tidied(coded.dictionary), gaps)[coded.indices.to_numpy()]
    return verdicts.view(np.bool_)


def _says_yes(text: Array, gaps: Sequence[str]) -> NDArray[np.bool_]:
    no = pc.or_(pc.match_substring_regex(text, _NO), pc.is_in(text, pa.array(gaps, text.type)))
    return ~np.asarray(no)


def baskets_in(
    columns: Sequence[Array], gaps: Sequence[str]
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """Where each row's items start, and the column of each."""
    return by_rows(np.stack([held(column, gaps) for column in columns]).view(np.uint8))


def words_in(cells: Array, gaps: Sequence[str]) -> list[str]:
    """A few of the cells that are held although they are neither a number nor a yes."""
    if is_number(cells.type) or pa.types.is_boolean(cells.type):
        return []
    text = as_text(cells).drop_null()
    text = text.filter(pc.invert(pc.match_substring_regex(text, r"^[\d.]*$")))
    if not len(text):
        return []
    text = tidied(text.unique())
    odd = _says_yes(text, gaps) & ~np.asarray(pc.match_substring_regex(text, _YES))
    found = text.filter(pa.array(odd))[:2].cast(pa.large_binary()).to_pylist()
    return [word.decode(errors="replace") for word in found]
