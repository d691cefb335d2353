"""Finds order lines: a key that repeats, and a column of items that differ under one key.

A sorted table and repeated measurements have such columns too. But the rest of an order line
follows from its order or from its item, but for a quantity and a price or two.
"""

import re
from collections.abc import Sequence
from itertools import product

import numpy as np

from streamclust.encoding.recogniser.glimpse import Column

_BASKET = re.compile(
    r"order|invoice|receipt|basket|cart|trans(action)?|txn|tx|t(?=id)|ticket|bill|sale|purchase"
    r"|session|visit|playlist|recipe|bon|beleg|bestell\w*|rechnung\w*|commande|facture|pedido"
)
_OWNER = re.compile(r"cust(omer)?|user|member|client|shopper|buyer|visitor|household|kunden?")
_ITEM = re.compile(
    r"item|prod(uct)?|sku|article|stock|goods?|upc|ean|asin|isbn|barcode|movie|film|book|track"
    r"|song|artist|page|url|tag|ingredient|artikel|produkt|produit|producto|articulo"
)
#: What may follow such a word in the name of the thing itself, unlike `order_date`.
_ITSELF = r"s?(id|no|nr|num|number|nummer|code|key|ref|name|title|desc|description)?"
#: So many of the likeliest keys, and of the likeliest item columns, are tried.
_TRIED = 4


def order_lines(
    columns: Sequence[Column], key: Sequence[str], primary_key: Sequence[str]
) -> tuple[Column, Column] | None:
    """The key and the item column. `key` is what the user named, if anything."""
    codes = [c for c in columns if len(c.values) >= 3 and c.may_be_code]
    repeating = [c for c in codes if len(c.values) < c.filled]
    keys = [c for c in repeating if c.name in key] if key else repeating
    keys = sorted(keys, key=lambda c: (-_as_key(c), not _in_runs(c), -len(c.values)))
    bare_pairs = [c.name for c in columns] == ["c0", "c1"]
    items = [c for c in repeating if c.is_word or c.is_named_as_id or names_items(c) or bare_pairs]
    items.sort(key=lambda c: (not names_items(c), -len(c.values)))
    for basket, item in product(keys[:_TRIED], items[:_TRIED]):
        declared = bool(key) or {basket.name, item.name} == set(primary_key)
        if basket is not item and len(key) < 2 and _are_lines(basket, item, columns, declared):
            return basket, next((c for c in items if _spells_out(c, item)), item)
    return None


def item_field(fields: Sequence[Column]) -> Column | None:
    """Of the fields of an order's lines, the one that says what was bought."""
    codes = [c for c in fields if c.may_be_code and len(c.values) > 1]
    codes = [c for c in codes if c.is_word or c.is_named_as_id or names_items(c)]
    # A line's own number never repeats, and a category has fewer values than its products.
    return min(codes, key=lambda c: (c.is_unique, not names_items(c), -len(c.values)), default=None)


def names_items(column: Column) -> bool:
    return _is_named(column, _ITEM) or column.words == ["description"]


def names_rows(column: Column) -> bool:
    return column.is_named_as_id or bool(_as_key(column))


def _is_named(column: Column, kind: re.Pattern[str]) -> bool:
    endings = ("".join(column.words[at:]) for at in range(len(column.words)))
    return any(re.fullmatch(f"({kind.pattern}){_ITSELF}", ending) for ending in endings)


def _as_key(column: Column) -> int:
    """How much its name says that it is a basket's key."""
    if column.is_whole and not column.is_named_as_id and column.name.lower().endswith("s"):
        return 0  # a count of orders or visits
    return 2 if _is_named(column, _BASKET) else int(_is_named(column, _OWNER))


def _in_runs(column: Column) -> bool:
    """Whether equal values stand together."""
    codes = column.codes[column.codes >= 0]
    breaks = np.count_nonzero(np.diff(codes)) + 1 - len(column.values)
    return bool(breaks <= 0.1 * (column.filled - len(column.values)))


def _are_lines(key: Column, item: Column, columns: Sequence[Column], declared: bool) -> bool:
    baskets, pairs = len(key.values), key.pairs(item)
    named, is_item = _as_key(key), names_items(item)
    # Of lines in no order, the first few of very many seldom share a key.
    least = 1.0 if named == 2 and is_item and not _in_runs(key) else 1.2
    if pairs <= least * baskets or pairs / baskets > 0.7 * len(item.values):
        return False
    by_name = is_item and (named or declared)
    if not by_name and (pairs < 0.7 * key.filled or len(item.values) < 5):
        return False
    if item.decides(key) or (names_items(key) and not declared):
        return False
    rest = [c for c in columns if c is not key and c is not item]
    rest = [c for c in rest if not (c.is_unique and c.may_be_code)]
    free = [c for c in rest if not (c.is_moment or key.decides(c) or item.decides(c))]
    words = sum(c.is_word for c in free)
    coded = key.is_named_as_id or key.is_coded
    if baskets < 10 and key.is_word and not (coded or declared):
        return False  # kinds of customer, or of order
    if by_name:
        return words <= (6 if named == 2 else 2) and len(free) <= (12 if named == 2 else 6)
    if words > 1 or len(free) > 3:
        return False
    if declared or (named == 2 and baskets >= 10):
        return True
    if _in_runs(key):
        numbered = key.is_whole and (is_item or not free)
        return baskets >= 10 and (is_item or not words) and (bool(named) or coded or numbered)
    return baskets >= 20 and (bool(named) or coded) and (is_item or not rest)


def _spells_out(name: Column, code: Column) -> bool:
    """Whether a column has a name for each code, which says more in a cluster's description."""
    same = len(name.values) == len(code.values) == name.pairs(code) and name.filled >= code.filled
    return same and name.is_word and not name.is_coded
