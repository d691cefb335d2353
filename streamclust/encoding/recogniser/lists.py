"""Tells cells that hold lists from addresses, names, numbers and prose, which have commas too."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from streamclust.encoding.recogniser.glimpse import Column

_CELLS = 1_000
_SEPARATORS = (";", "|", "\n", "\t", ",")
_BRACKETED = re.compile(r"\[.*\]|\{.*\}", re.DOTALL)
_RECORD = re.compile(r"""["']\s*:|^.\s*[\[{]""")
_FRACTION = re.compile(r"[-+]?\d*\.\d+(e[-+]?\d+)?")
_ONE_NUMBER = re.compile(r"\D{0,4}(\d{1,3}(,\d{2,3})*,\d{3}(\.\d+)?|[\d. ']+(,\d+)?)\D{0,4}")


def separator_of(column: Column) -> str | None:
    """What stands between the values, if the column's cells are lists."""
    cells = column.cells(_CELLS)
    if column.share(lambda cell: _BRACKETED.fullmatch(cell) and not _RECORD.search(cell)) >= 0.9:
        counts = Counter(value for cell in cells for value in split(cell[1:-1], ","))
        measured = sum(bool(_FRACTION.fullmatch(value)) for value in counts) > len(counts) / 2
        return "," if counts.total() > len(counts) and not measured else None
    text = "".join(cells)
    for separator in _SEPARATORS:
        if separator not in text or (separator == "," and column.share(_ONE_NUMBER.fullmatch) > 0.9):
            continue
        if are_baskets([split(cell, separator) for cell in cells], loosely=separator in ";|"):
            return separator
    return None


def split(cell: str, separator: str) -> list[str]:
    return [value for part in cell.split(separator) if (value := part.strip(" \"'"))]


def are_baskets(rows: Sequence[Sequence[str]], *, loosely: bool = False) -> bool:
    """An item may come anywhere in a basket, whereas a town or a surname keeps its place."""
    if sum(len(row) > 1 for row in rows) < max(3, len(rows) / 20):
        return False
    before, after = defaultdict[str, set[int]](set), defaultdict[str, set[int]](set)
    for row in rows:
        for at, value in enumerate(row):
            before[value].add(at)
            after[value].add(len(row) - 1 - at)
    moving = {v for v, places in before.items() if len(places) > 1 and len(after[v]) > 1}
    if not loosely:
        moving = {value for value in moving if 0 in before[value]}
    counts = Counter(value for row in rows for value in row)
    share = sum(counts[value] for value in moving) / counts.total()
    # Readings and answers in a row repeat each other, and a basket's items seldom do.
    if sum(len(set(row)) for row in rows) < 0.8 * counts.total():
        return False
    alike = len({len(row) for row in rows}) == 1
    return len(moving) >= 2 - loosely and share >= (0.6 if alike else 0.25)
