"""Finds the columns whose values would make useless items: identifiers and measurements.

A column is judged on the table's first rows, so that it is not encoded for nothing, and again
on all of them, since the first rows of a sorted table can mislead.
"""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from streamclust._ext.vocabulary import Vocabulary
from streamclust.encoding.roles import Roles
from streamclust.encoding.values import Array, as_text

HEAD_ROWS = 20_000
#: No column of categories has more values than this.
MOST_VALUES = 100_000

IDENTIFIER = "the values look like identifiers"
MEASUREMENT = "the values are continuous numbers"
FORMATTED = "the values are continuous numbers with commas or units"
QUANTITY = "the values are many different numbers or dates"
CURES = {
    IDENTIFIER: "--columns overrides this.",
    MEASUREMENT: "--bin cuts a number into ranges, and --columns overrides this.",
    FORMATTED: "--bin needs them written like 1234.5, and --columns overrides this.",
    QUANTITY: "--bin cuts a number into ranges, and --columns overrides this.",
}

FEW_NUMBERS = 30
_MANY_NUMBERS = 1_000
_MOMENT = r"^\d{4}-\d\d-\d\d([ T]\d\d:.*)?$|^\d\d?[./]\d\d?[./]\d{2,4}( \d\d?:.*)?$"
_PLAIN = r"^[-+]?\d+(\.\d+)?$"
#: A number as spreadsheets write them: 1.234,56 or $1,234.56 or 12.5%.
_DECIMAL = r"^[-+(]?[$€£¥]? ?-?\d[\d.,' ]*[.,]\d+ ?[%$€£¥)]?$"


def objection(values: Array, filled: int | None = None) -> str | None:
    """Why a column with these distinct texts in `filled` cells should be left out, if it should."""
    distinct = len(values)
    share = distinct / filled if filled else 0.0
    if distinct < 10:
        return None
    numbers = _numbers(values)
    if numbers is None:
        # A stray NA among measurements does not make them categories.
        fractional = _share_matching(values, _DECIMAL) > 0.5
    else:
        fractional = bool((numbers != np.floor(numbers))[np.isfinite(numbers)].any())
    if fractional and (distinct > FEW_NUMBERS or share >= 0.9):
        dressed = numbers is None and _share_matching(values, _PLAIN) <= 0.5
        return FORMATTED if dressed else MEASUREMENT
    if (
        distinct > MOST_VALUES
        or (distinct >= 20 and share >= 0.9)
        or (distinct >= 200 and share > 0.5)
    ):
        return IDENTIFIER
    if distinct > _MANY_NUMBERS and _ordinal(values):
        return QUANTITY
    return None


def doubtful(values: Array) -> bool:
    """Whether a column that is kept may be a quantity all the same, such as an age."""
    return len(values) > FEW_NUMBERS and _ordinal(values)


def screen_head(roles: Roles, head: list[pa.RecordBatch], settled: set[str]) -> None:
    """Leave columns out of `shape` on the evidence of the first rows. `settled` ones stay."""
    for name in roles.columns + roles.numeric:
        if name in settled or not head:
            continue
        starts = np.cumsum([0, *map(len, head)])
        chunks = [
            as_text(batch[name][: HEAD_ROWS - start])
            for batch, start in zip(head, starts, strict=False)
        ]
        text = roles.texts(pa.concat_arrays(chunks)).drop_null()
        why = _numeric_objection(text) if roles.numeric else objection(text.unique(), len(text))
        if why:
            roles.left_out[name] = why
    roles.columns = roles.item_columns
    roles.numeric = [name for name in roles.numeric if name not in roles.left_out]


def drop_overgrown(roles: Roles, vocabulary: Vocabulary) -> None:
    """Stop encoding an identifier that the first rows hid, before it fills the memory."""
    if len(vocabulary) > MOST_VALUES:
        for j in np.flatnonzero(np.bincount(vocabulary.item_columns()) > MOST_VALUES):
            roles.left_out[roles.columns[j]] = IDENTIFIER


def _numeric_objection(text: Array) -> str | None:
    numbers = _numbers(text)
    if numbers is None or not len(numbers):
        return "the values are not all numbers"
    counting = len(numbers) >= 20 and (numbers == np.floor(numbers)).all()
    return IDENTIFIER if counting and (np.diff(numbers) > 0).all() else None


def _numbers(text: Array) -> NDArray[np.float64] | None:
    """The text as numbers, or None if any of it is not a plain one."""
    with suppress(pa.ArrowInvalid):
        return np.asarray(pc.ascii_trim_whitespace(text).cast(pa.float64()))
    return None


def _ordinal(values: Array) -> bool:
    return _share_matching(values, rf"^[-+]?\d+$|{_MOMENT}") > 0.9


def _share_matching(values: Array, pattern: str) -> float:
    return float(pc.mean(pc.match_substring_regex(values, pattern)).as_py() or 0)
