"""Finds baskets that are spread over columns: an item in each cell, or a column for each item."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from streamclust.encoding.recogniser.glimpse import Column
from streamclust.encoding.recogniser.lines import names_items

_LEAST_ROWS = 8
_NOTHING = re.compile(r"[$€£¥]? ?0*[.,]?0+ ?[$€£¥]?|false|f|no?|\?", re.IGNORECASE)
_AMOUNT = re.compile(r"[$€£¥]? ?[\d.,]+(e[-+]?\d+)? ?[$€£¥]?|true|t|y(es)?|x", re.IGNORECASE)
_QUESTION = re.compile(r"(q|question)[ _]?\d.*", re.IGNORECASE)


def item_columns(columns: Sequence[Column]) -> list[Column]:
    """Columns such as item1 and item2, whose values are of one kind and differ within a row."""
    families = defaultdict(list)
    for column in columns:
        if column.may_be_code or not column.values:
            stem = re.sub(r"\d+(st|nd|rd|th)?", "", column.name).casefold()
            families[stem.strip(" _.-#")].append(column)
    for family in sorted(families.values(), key=len, reverse=True):
        if len(family) > 1 and hold_items(family, named=names_items(family[0])):
            return family
    words = [column for column in columns if column.is_word and not column.is_unique]
    return words if len(words) > 2 and _is_padded(words) and hold_items(words) else []


def hold_items(columns: Sequence[Column], *, named: bool = False) -> bool:
    """Answers on one scale share their values too, but repeat within a row as chance has it."""
    used = [column for column in columns if column.values]
    if len(used) < 2 or len(used[0].codes) < _LEAST_ROWS:
        return False
    if not all(column.may_be_code for column in used[:3]):
        return False
    if not (named or used[0].is_word or _is_padded(used)):
        return False
    homes = Counter(value for column in used for value in column.values)
    numbers = {value: at for at, value in enumerate(homes)}
    cells = np.stack([np.array([*map(numbers.get, c.values), -1])[c.codes] for c in used], axis=1)
    filled = cells[cells >= 0]
    shared = np.array([count > 1 for count in homes.values()])
    if shared[filled].mean() < 0.5 or len(filled) / len(cells) > 0.7 * len(homes):
        return False
    if len(homes) < 5 or any(shared[own[own >= 0]].mean() < 0.2 for own in cells.T[:2]):
        return False
    met = expected = 0.0
    for one, other in combinations(cells.T[:8], 2):
        both = (one >= 0) & (other >= 0)
        met += int((one[both] == other[both]).sum())
        these, those = (np.bincount(own[both], minlength=len(homes)) for own in (one, other))
        expected += int(these @ those) / max(1, int(both.sum()))
    # Somebody may buy two of a kind, so among many things a name is evidence enough.
    return met <= expected / 4 or (named and len(homes) > 12 and met <= 0.3 * len(cells))


def _is_padded(columns: Sequence[Column]) -> bool:
    """Whether rows of different lengths are filled from the left."""
    filled = np.stack([column.codes >= 0 for column in columns], axis=1)
    return len(np.unique(filled.sum(axis=1))) > 1 and not (filled[:, 1:] > filled[:, :-1]).any()


def matrix_columns(columns: Sequence[Column]) -> list[Column]:
    """Flags, counts or amounts, if they are most of the table and most cells hold nothing."""
    held = {c.name: share for c in columns if (share := _held(c)) is not None}
    found = [column for column in columns if column.name in held]
    used = [column for column in found if held[column.name]]
    if len(used) < 5 or len(used[0].codes) < _LEAST_ROWS or _QUESTION.fullmatch(used[0].name):
        return []
    if len(used) < 20 and any({"n", "no"} & {*map(str.lower, c.values)} for c in used):
        return []  # a short questionnaire
    density, others = np.mean([held[c.name] for c in used]), len(columns) - len(found)
    # Symptoms and grades are often zero too, and there a zero says as much as a one.
    if np.median([len(column.values) for column in used]) <= 5:
        is_matrix = density <= 0.3 and others <= (len(used) >= 20) * len(used) / 10
    else:
        is_matrix = density <= 0.45 and others <= len(used) / 4
    return found if is_matrix else []


def _held(column: Column) -> float | None:
    """The share of the rows that hold it, if it could be a column of a matrix."""
    if column.values and column.share(lambda v: _NOTHING.fullmatch(v) or _AMOUNT.fullmatch(v)) < 1:
        return None
    commonest = np.argsort(-column.counts)[:20]
    none = sum(column.counts[at] for at in commonest if _NOTHING.fullmatch(column.values[at]))
    share = float(column.filled - none) / len(column.codes)
    return share if share < 0.98 else None
