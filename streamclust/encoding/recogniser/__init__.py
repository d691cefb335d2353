"""Recognises from a source's first rows the shape that they have, for `inspect` and for `fit`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from streamclust.encoding.recogniser.glimpse import Column, Glimpse
from streamclust.encoding.recogniser.lines import item_field, names_items, names_rows, order_lines
from streamclust.encoding.recogniser.lists import are_baskets, as_lists, holds_lists
from streamclust.encoding.recogniser.spread import hold_items, item_columns, matrix_columns
from streamclust.runtime.names import listing
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source, as_names


@dataclass(frozen=True)
class Advice:
    """A way to read the rows that suits them better than the way that was asked for."""

    #: What was seen, as a clause: "the rows look like ...".
    seen: str
    #: The keywords of `Source` to change.
    options: dict[str, Any] = field(default_factory=dict)


def recognise(glimpse: Glimpse, source: Source, cursor: Cursor) -> Advice | None:
    """None if nothing speaks against the shape that `source` names."""
    if source.matrix or cursor.basket_column or not glimpse.rows:
        return None
    key, primary_key = _named(glimpse, source.key), cursor.primary_key
    records = {top: best.name for top, c in glimpse.records.items() if (best := item_field(c))}
    if source.item in records:
        name = records[str(source.item)]
        return Advice(f"{name!r} looks like the items of {source.item!r}", {"item": [name]})
    if source.item:
        # Rows of lists cannot share a key, as lines do.
        grouped = len(key) == 1 and any(len(c.values) < c.filled for c in _columns(glimpse, key))
        names = [*as_names(source.item), *source.attributes]
        names += [part.strip() for name in names for part in name.split(",")]
        return None if grouped else _lists_among(_columns(glimpse, names), source)
    spoken_for = (source.exclude, source.bin, source.numeric, source.categorical, source.split)
    taken = {name for names in spoken_for for name in _named(glimpse, names)}
    table = _columns(glimpse, source.columns) if source.columns else glimpse.columns
    table = [c for c in table if c.name not in taken and c.name not in key]
    if source.split or source.bin or source.numeric or source.categorical:
        # Whoever names such roles knows that this is a table.
        return _lists_among([c for c in table if c.name not in primary_key], source)
    is_whole_file = len(table) == len(glimpse.columns) and source._is_text and not source.query
    if is_whole_file and (advice := _basket_file(table, source)):
        return advice
    lines = not source.columns and order_lines([*_columns(glimpse, key), *table], key, primary_key)
    own = None if key or primary_key else identifier(table)
    table = [c for c in table if c is not own and (key or c.name not in primary_key)]
    keyed = {"key": [own.name]} if own else {}
    excluded = {name.casefold() for name in source.exclude}
    fields = [name for top, name in records.items() if top.casefold() not in excluded]
    if fields and not source.columns:
        seen = f"the values of {listing(fields)} look like the items of baskets"
        return Advice(seen, keyed | _as_baskets(fields, table))
    if found := item_columns(table):
        names = [column.name for column in found]
        seen = f"{listing(names)} look like places for the items of one basket"
        return Advice(seen, keyed | _as_baskets(names, table))
    if lines:
        return _as_lines(*lines, source)
    if found := matrix_columns([c for c in table if not (c.is_moment or _is_label(c))]):
        return _as_matrix(found, table, source, keyed)
    return _with_lists(glimpse, table, source, keyed)


def identifier(columns: Sequence[Column]) -> Column | None:
    """The column that names the rows, if one seems to."""
    for at, column in enumerate(columns):
        if column.is_unique and column.may_be_code and column.name.casefold() != "cluster":
            counts = column.values[:3] in (["0", "1", "2"], ["1", "2", "3"])
            first = at == 0 and len(column.codes) >= 20 and (column.is_coded or counts)
            if (first or names_rows(column)) and not holds_lists(column):
                return column
    return None


def _columns(glimpse: Glimpse, names: Sequence[str]) -> list[Column]:
    wanted = {name.casefold() for name in names}
    return [column for column in glimpse.columns if column.name.casefold() in wanted]


def _named(glimpse: Glimpse, names: Sequence[str]) -> list[str]:
    return [column.name for column in _columns(glimpse, names)]


def _is_label(column: Column) -> bool:
    """Whether nearly every row has a word of its own, as with names and addresses."""
    return column.is_word and len(column.values) >= max(10, column.filled / 2)


def _basket_file(table: Sequence[Column], source: Source) -> Advice | None:
    """A file of baskets passes for a table if its lines are padded, quoted or of one length."""
    advice = Advice("each line looks like a basket", {"baskets": True, "no_header": False})
    if len(table) == 1:
        form, rows = as_lists([table[0].name, *table[0].cells(1_000)])
        if form.brackets or form.separator not in tuple(",;|\t ") or not are_baskets(rows[1:]):
            return None
        if not source.no_header and all(set(rows[0]).isdisjoint(row) for row in rows[1:]):
            return None
        spaces = {"delimiter": "space"} if form.separator == " " else {}
        return Advice(advice.seen, advice.options | spaces)
    values = {value for column in table for value in column.values}
    headless = source.no_header or any(column.name in values for column in table)
    return advice if headless and hold_items(table) else None


def _lists_among(columns: Sequence[Column], source: Source) -> Advice | None:
    done = {name.casefold() for name in source.split}
    names = [c.name for c in columns if c.name.casefold() not in done and holds_lists(c)]
    if not names:
        return None
    return Advice(
        f"the cells of {listing(names)} look like lists", {"split": [*source.split, *names]}
    )


def _as_baskets(items: Sequence[str], table: Sequence[Column]) -> dict[str, Any]:
    rest = [column for column in table if column.name not in items]
    return {"item": list(items), "columns": (), "exclude": ()} | _attributes(rest)


def _attributes(columns: Sequence[Column]) -> dict[str, Any]:
    names = [c.name for c in columns if _describes(c)]
    return {"attributes": names} if names else {}


def _describes(column: Column) -> bool:
    """Whether it is a category or a number that rows could be alike in."""
    coded = column.is_named_as_id and len(column.values) > 30
    return len(column.values) > 1 and not (column.is_moment or coded or _is_label(column))


def _as_lines(key: Column, item: Column, source: Source) -> Advice:
    options: dict[str, Any] = {"key": [key.name], "item": [item.name], "exclude": ()}
    if key.filled < len(key.codes):
        options["skip_null_keys"] = True
    seen = f"the rows look like order lines, with several of {item.name!r} for one {key.name!r}"
    return Advice(seen, options)


def _as_matrix(
    found: Sequence[Column], table: Sequence[Column], source: Source, keyed: dict[str, Any]
) -> Advice:
    names = {column.name for column in found}
    rest = [column for column in table if column.name not in names]
    options = keyed | {"matrix": True} | _attributes(rest)
    if useless := [column.name for column in rest if not _describes(column)]:
        options |= {"exclude": [*source.exclude, *useless], "columns": ()}
    seen = f"{len(found):,} columns are mostly zero or empty, like a matrix with one for each item"
    return Advice(seen, options)


def _with_lists(
    glimpse: Glimpse, table: Sequence[Column], source: Source, keyed: dict[str, Any]
) -> Advice | None:
    advice = _lists_among(table, source)
    written = advice.options["split"] if advice else []
    excluded = {name.casefold() for name in source.exclude}
    typed = [] if source.columns else [n for n in glimpse.lists if n.casefold() not in excluded]
    lists = [*written, *typed]
    if not lists:
        return None
    rest = [column for column in table if column.name not in lists]
    seen = f"the cells of {listing(lists)} look like lists"
    of_items = len(lists) == 1 and any(names_items(c) for c in table if c.name in lists)
    if typed or of_items or (len(lists) == 1 and not any(map(_describes, rest))):
        return Advice(seen, keyed | _as_baskets(lists, table) | {"split": written})
    return Advice(seen, {"split": written})
