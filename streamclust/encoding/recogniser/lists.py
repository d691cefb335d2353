"""Tells cells that hold lists from addresses, names, numbers and prose, which have commas too."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise

import pyarrow as pa

from streamclust.encoding.lists import ListForm, detect, split
from streamclust.encoding.recogniser.glimpse import Column

_CELLS = 1_000
#: Hardly anything but a list has these.
_SURE = (";#", ";", "|", "\uff1b", "\u3001")
_MARK = re.compile(r"[,;|\t\n\uff1b\u3001\uff0c/+&~^\[{(]")
_PATH = re.compile(r"^[/~]|://|\w=\w")
_FRACTION = re.compile(r"[-+]?\d*\.\d+(e[-+]?\d+)?")
_ONE_NUMBER = re.compile(r"\D{0,4}(\d{1,3}(,\d{2,3})*,\d{3}(\.\d+)?|[\d. ']+(,\d+)?)\D{0,4}")


def holds_lists(column: Column) -> bool:
    """Words between spaces never count, since prose is made of them."""
    if not column.share(_MARK.search) or column.is_moment or column.share(_PATH.search) > 0.5:
        return False
    form, rows = as_lists(column.cells(_CELLS))
    if form.brackets:
        counts = Counter(value for row in rows for value in row)
        measured = sum(bool(_FRACTION.fullmatch(value)) for value in counts) > len(counts) / 2
        if column.values[0][0] in "[{" or measured:
            return counts.total() > len(counts) and not measured and not _are_records(counts)
    if form.separator in ("", " ", ":") or column.share(_ONE_NUMBER.fullmatch) > 0.9:
        return False
    return are_baskets(rows, loosely=form.separator in _SURE)


def as_lists(cells: Sequence[str]) -> tuple[ListForm, list[list[str]]]:
    """As --split would read them. There are none if it would refuse them."""
    text = pa.array(cells, pa.large_string())
    form = detect(text)
    (starts, values), nested = split(text, form)
    words = [value.strip() for value in values.to_pylist()]
    rows = [[*filter(None, words[start:end])] for start, end in pairwise(starts)]
    return form, rows if nested < 0 else []


def _are_records(values: Collection[str]) -> bool:
    return sum(":" in value or "=" in value for value in values) > len(values) / 2


def are_baskets(rows: Sequence[Sequence[str]], *, loosely: bool = False) -> bool:
    """An item may come anywhere in a basket, whereas a town or a surname keeps its place."""
    if sum(len(row) > 1 for row in rows) < max(3, len(rows) / 20):
        return False
    counts = Counter(value for row in rows for value in row)
    # Readings and answers in a row repeat each other, and a basket's items seldom do.
    if sum(len(set(row)) for row in rows) < 0.8 * counts.total():
        return False
    before, after = defaultdict[str, Counter[int]](Counter), defaultdict[str, set[int]](set)
    for row in rows:
        for at, value in enumerate(row):
            before[value][at] += 1
            after[value].add(len(row) - 1 - at)
    if len({len(row) for row in rows}) == 1:  # so are records, and some surnames are first names
        return sum(max(places.values()) for places in before.values()) <= 0.75 * counts.total()
    moving = [v for v, places in before.items() if len(places) > 1 and len(after[v]) > 1]
    moving = [value for value in moving if loosely or 0 in before[value]]
    return len(moving) >= 2 - loosely and sum(map(counts.__getitem__, moving)) >= counts.total() / 4
