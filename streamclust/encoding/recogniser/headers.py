"""Tells a text file's header from a first line of data, and from rows of units below it."""

import re
from collections.abc import Sequence
from itertools import pairwise

from streamclust.sources.files.text.baskets import is_heading
from streamclust.sources.files.text.misreadings import all_numbers, looks_like_data
from streamclust.sources.files.text.sample import Row, is_number

Lines = Sequence[Sequence[str]]

_HEADING = re.compile("item|product|article|basket|transaction|goods|tags|sku", re.IGNORECASE)


def starts_with_data(lines: Lines) -> bool:
    """The reader warns at any sign of this. To act on it takes more for it than against."""
    first, *body = _rows(lines)
    if not looks_like_data(first, body):
        return False
    numbers = [int(cell) for cell in first.cells if cell.isdecimal()]
    steps = {after - before for before, after in pairwise(numbers)}
    if len(numbers) > 2 and len(steps) == 1 and steps != {0}:
        return False  # years, or numbered columns
    votes = 0
    for top, *below in zip(*lines, strict=True):
        filled = [cell for cell in below if cell]
        if top and is_number(top) and all_numbers(filled):
            votes += 1 if len(top) <= max(map(len, filled)) + 1 and _is_near(top, filled) else -1
        elif top and top in filled:
            votes += len(set(filled)) > 1
        elif top and len(set(filled)) <= len(filled) / 4:
            votes -= 1
    return votes > 0


def heads_baskets(lines: Lines) -> bool:
    """Whether a basket file's first line is a heading. Any basket may be of rare items."""
    named = all(_HEADING.search(cell) for cell in lines[0][-1:])
    return len(lines) > 1 and named and is_heading(_rows(lines))


def _rows(lines: Lines) -> list[Row]:
    return [Row(list(cells), at, at + 1) for at, cells in enumerate(lines)]


def _is_near(top: str, below: Sequence[str]) -> bool:
    value, *others = (float(cell.replace(",", ".")) for cell in (top, *below))
    reach = 2 * (max(others) - min(others)) + 1
    return min(others) - reach <= value <= max(others) + reach


def has_units(lines: Lines) -> bool:
    """Whether the first of the lines below a header is words above numbers, and nothing else."""
    columns = [(top, [*filter(None, below)]) for top, *below in zip(*lines, strict=True) if top]
    if len(lines) < 6 or any(is_number(top) or top in below for top, below in columns):
        return False
    gaps = {"na", "n/a", "nan", "null", "none", "?", "-", "."}
    return any(all_numbers(below) and top.casefold() not in gaps for top, below in columns)
