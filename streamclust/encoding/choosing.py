"""The rules that give columns their roles, from a source's options and its schema."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from streamclust.encoding.roles import (
    ASKED,
    DECLARED,
    DURATIONS,
    NoColumnsError,
    Roles,
    columns_named,
    refuse_twins,
    spellings,
)
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_list, is_number, is_text, value_type
from streamclust.runtime.names import listing
from streamclust.sources.cursor import CATEGORY, MOST_COLUMNS, Cursor
from streamclust.sources.nested import field_paths
from streamclust.sources.source import Source, as_names


def roles_of(
    source: Source,
    cursor: Cursor,
    *,
    numeric: bool = False,
    mixed: bool = False,
    unlike_columns: Sequence[str] = (),
    unlike_jobs: Sequence[str] = (),
) -> Roles:
    """Check the source's options against its columns, before any row is read.

    The method takes only numbers if `numeric`, numbers beside items if `mixed`, and else items.
    """
    unlike = columns_named(unlike_columns, cursor, "column or job folder")
    roles = _rows_of(source, cursor, unlike)
    roles.mixed = mixed and (roles.wide or bool(source.attributes))
    roles.unlike_columns, roles.unlike_jobs = unlike, list(unlike_jobs)
    _refuse_misfits(roles, source, numeric)
    if roles.wide:
        _choose_columns(roles, source, cursor, numeric)
    elif source.attributes:
        _choose_columns(
            roles, replace(source, columns=source.attributes, exclude=()), cursor, False
        )
    _refuse_unused_lists(roles)
    refuse_twins(roles, cursor)
    return roles


def _refuse_misfits(roles: Roles, source: Source, numeric: bool) -> None:
    """The options that mean nothing for this shape."""
    if source.separator is not None and not (source.split and source.separator):
        raise InputError("--separator needs some text, and --split to name the columns of lists.")
    if numeric and (source.split or not roles.wide):
        raise InputError(
            "The Gaussian kernel is for wide tables of numbers, and this source is read as "
            "baskets or lists. Leave out --kernel gaussian."
        )
    if roles.wide:
        if source.attributes:
            raise InputError(
                "--attributes are the columns beside a basket's items, so give --item or --matrix "
                "too. For a wide table, choose columns with --columns."
            )
    elif (source.columns or source.exclude) and not roles.matrix:
        raise InputError(
            "--columns and --exclude are for wide tables, and this source is read as baskets. "
            "Name the columns to use beside the items with --attributes."
        )
    elif (source.bin or source.numeric or source.categorical) and not source.attributes:
        raise InputError(
            "--bin, --numeric and --categorical are for wide tables, and this source is read as "
            "baskets. Name their columns with --attributes too."
        )
    for name in set(roles.basket_columns).intersection(roles.unlike_columns):
        raise InputError(f"The column {name!r} cannot be both --item and --unlike.")


def _refuse_unused_lists(roles: Roles) -> None:
    used = {*roles.columns, *(() if roles.matrix else roles.basket_columns)}
    if unused := [name for name in roles.split if name not in used]:
        cure = "take it out of --split" if roles.wide else "name it with --item or --attributes too"
        raise InputError(
            f"--split names {listing(unused)}, whose values are not read as items here; {cure}."
        )


def roles_like(fitted: Roles, source: Source, cursor: Cursor) -> Roles:
    """How to read other rows for a model. What `source` leaves unsaid is as it was for the fit."""
    rows = _rows_of(_shaped_like(fitted, source, cursor), cursor)
    if rows.wide != fitted.wide:
        kinds = ("baskets", "a wide table")
        raise InputError(
            f"The model was fitted on {kinds[fitted.wide]}, and {cursor.name} is read as "
            f"{kinds[rows.wide]}."
        )
    present = spellings(fitted.numeric, cursor.schema.names)
    # Numbers beside items may be gone, so long as something is left to go by.
    spared = fitted.mixed and bool(present or fitted.item_columns or fitted.binned or fitted.item)
    absent = [name for name in fitted.numeric if spared and name not in present]
    roles = replace(
        rows,
        columns=columns_named(fitted.item_columns, cursor),
        binned=columns_named(fitted.binned, cursor),
        numeric=[n if n in absent else columns_named([n], cursor)[0] for n in fitted.numeric],
        absent=absent,
        mixed=fitted.mixed,
        missing=sorted({*fitted.missing, *rows.missing}),
        tidy=fitted.tidy,
        missing_by_value=fitted.missing_by_value,
    )
    if source.separator and not roles.split:
        raise InputError("--separator needs --split to name the columns of lists.")
    _refuse_unused_lists(roles)
    refuse_twins(roles, cursor)
    return roles


def _shaped_like(fitted: Roles, source: Source, cursor: Cursor) -> Source:
    names = cursor.schema.names
    has_key = len(spellings(fitted.key, names)) == len(fitted.key)
    others = [*spellings(fitted.item_columns + fitted.number_columns, names).values()]
    split = [name for name in fitted.split if name in fitted.item_columns]
    shape: dict[str, Any] = {}
    if fitted.matrix and not (source.item or cursor.basket_column):
        # A product that nobody bought has no column in a matrix of other rows.
        own = set(names).intersection(fitted.basket_columns)
        if not own:
            raise InputError(
                f"The model was fitted on a matrix of {listing(fitted.basket_columns)}, and "
                f"{cursor.name} has no such column. For baskets in another shape, give --item."
            )
        shape = {"matrix": True, "columns": sorted(own), "exclude": ()}
    elif not (source.item or source.matrix or cursor.basket_column):
        shape, split = {"item": fitted.basket_columns}, fitted.split
    return replace(
        source,
        key=source.key or (fitted.key if has_key else ()),
        split=[*source.split, *split],
        attributes=others,
        baskets=False,
        **shape,
    )


def _fields_of(column: str, cursor: Cursor) -> str:
    paths = field_paths(cursor.schema).items()
    return listing(name for name, path in paths if path[0] == column)


def _type(cursor: Cursor, name: str) -> pa.DataType:
    return value_type(cursor.schema.field(cursor.schema.names.index(name)).type)


def _item_columns(source: Source, cursor: Cursor) -> list[str]:
    """A,B names two columns, unless one has that very name."""
    names, known = [], {name.strip().casefold() for name in cursor.schema.names}
    for name in as_names(source.item or ()):
        whole = name.strip().casefold() in known or "\n" in name or "\r" in name
        names += [name] if whole else next(csv.reader([name], skipinitialspace=True)) or [name]
    if not names and cursor.basket_column:
        return [cursor.basket_column]
    return columns_named(names, cursor)


def matrix_columns(source: Source, cursor: Cursor, taken: Iterable[str]) -> list[str]:
    """Those that are chosen and have no other role."""
    if source.item or cursor.basket_column:
        raise InputError(
            "--matrix makes each column an item, so it cannot go with --item or a source of "
            "baskets. Choose its columns with --columns or --exclude."
        )
    others = [*source.attributes, *source.numeric, *source.categorical, *source.bin]
    taken = {*taken, *columns_named([*source.exclude, *others], cursor)}
    named = set(columns_named(source.columns, cursor) or cursor.schema.names)
    chosen = [name for name in cursor.schema.names if name in named and name not in taken]
    if not chosen:
        raise NoColumnsError(f"No column of {cursor.name} is left to be an item of --matrix.")
    return chosen


def _rows_of(source: Source, cursor: Cursor, unlike: Sequence[str] = ()) -> Roles:
    """The key, the columns of a basket's items if there are any, and the columns of lists."""
    named = columns_named(source.key, cursor)
    roles = Roles(key=named or list(cursor.primary_key), missing=list(source.missing), tidy=True)
    roles.split, roles.separator = columns_named(source.split, cursor), source.separator
    roles.matrix = source.matrix
    if source.matrix:
        items = matrix_columns(source, cursor, [*roles.key, *unlike])
    else:
        items = _item_columns(source, cursor)
    _refuse_too_many(len(items), cursor)
    kinds = {column.name: value_type(column.type) for column in cursor.schema}
    for name in [*items, *roles.split]:
        kind = kinds[name]
        listed = is_list(kind) and (name in roles.split or not roles.matrix)
        if pa.types.is_nested(kind.field(0).type if listed else kind):
            cure = " Leave it out with --exclude." * roles.matrix
            if not cure and (fields := _fields_of(name, cursor)):
                cure = f" Name one of its fields: {fields}."
            raise InputError(f"The column {name!r} holds {kind}, which cannot be items.{cure}")
        if name in named and name in items:
            raise InputError(f"The column {name!r} cannot be both --key and --item.")
    if items:
        roles.item, *roles.more_items = items
        several = roles.matrix or roles.more_items or roles.item in roles.split
        roles.lines = not (several or is_list(kinds[items[0]]))
    if roles.lines and not named:
        # Of a primary key such as (order, product), the rest names the basket.
        roles.key = [name for name in roles.key if name != roles.item]
        if not roles.key or roles.item not in cursor.primary_key:
            raise InputError(
                f"The column {roles.item!r} has one item a line, so --key must name the column "
                "that says which basket each line belongs to."
            )
    for name in roles.key:
        if pa.types.is_nested(_type(cursor, name)):
            raise InputError(
                f"The column {name!r} holds {_type(cursor, name)} and cannot be a key."
            )
        if name.casefold() == "cluster":
            raise InputError(
                f"The key column {name!r} has the name that the labels need. Rename it, for "
                "example in a --query."
            )
    return roles


def _choose_columns(roles: Roles, source: Source, cursor: Cursor, numeric: bool) -> None:
    roles.binned = columns_named(source.bin, cursor)
    named, excluded = columns_named(source.columns, cursor), columns_named(source.exclude, cursor)
    taken = {*roles.key, *roles.unlike_columns, *excluded, *roles.basket_columns}
    option = "--columns" if roles.wide else "--attributes"
    if not roles.wide and (clash := taken.intersection(named)):
        raise InputError(
            f"--attributes names {listing(sorted(clash))}, which is the key, --item or --unlike "
            "already. A column has one role."
        )
    if clash := taken.intersection(roles.binned):
        raise InputError(f"--bin names {listing(sorted(clash))}, which cannot be items here.")
    if numeric and roles.binned:
        raise InputError("The Gaussian kernel takes numbers as they are; leave out --bin.")
    taken.update(roles.binned)
    numbers, categories = _overrides(roles, source, cursor, numeric, taken)
    roles.reasons = dict.fromkeys([*numbers, *categories], ASKED)
    listed = [name for name in roles.split if name not in taken and (roles.wide or name in named)]
    roles.reasons |= dict.fromkeys(listed, ASKED)
    wanted = {*(named or cursor.schema.names), *roles.reasons} - taken
    chosen = []
    for column in cursor.schema:
        if column.name not in wanted:
            continue
        kind, why = value_type(column.type), None
        if pa.types.is_nested(kind) and column.name not in listed:
            why = (
                "the values are lists, which need --item or --split"
                if is_list(kind)
                else "the values are nested"
            )
            if fields := _fields_of(column.name, cursor):
                option_for = "--item" if is_list(kind) else "--columns"
                why = f"the values are records, whose fields {option_for} can name: {fields}"
        elif numeric and not (is_number(kind) or is_text(kind) or column.name in numbers):
            why = "the values are not numbers"
        if why and column.name in roles.reasons:
            flag = "--numeric" if column.name in numbers else "--categorical"
            raise InputError(f"{flag} names {column.name!r}, but {why}.")
        if why and named:
            raise InputError(f"{option} names {column.name!r}, but {why}.")
        if why:
            roles.left_out[column.name] = why
        else:
            chosen.append(column.name)
            if roles.mixed and pa.types.is_duration(kind):
                roles.reasons.setdefault(column.name, DURATIONS)
            elif roles.mixed and column.metadata == CATEGORY:
                roles.reasons.setdefault(column.name, DECLARED)
    _refuse_too_many(len(chosen), cursor)
    roles.numeric = [name for name in chosen if numeric or name in numbers]
    roles.columns = [name for name in chosen if not (numeric or name in numbers)]
    require_columns(roles, cursor.name)


def _refuse_too_many(columns: int, cursor: Cursor) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{cursor.name} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. Choose "
            "among them with --columns, or store each row as a list of items."
        )


def _overrides(
    roles: Roles, source: Source, cursor: Cursor, numeric: bool, taken: set[str]
) -> tuple[list[str], list[str]]:
    """The columns of --numeric and of --categorical."""
    numbers, categories = (columns_named(n, cursor) for n in (source.numeric, source.categorical))
    if numbers and not (numeric or roles.mixed):
        raise InputError(
            "This method takes only categories, so it has no use for --numeric. Cut the numbers "
            "into ranges with --bin, or use the default method."
        )
    if categories and numeric:
        raise InputError("The Gaussian kernel takes only numbers; leave out --categorical.")
    if both := [name for name in numbers if name in categories]:
        raise InputError(f"--numeric and --categorical both name {listing(both)}. Choose one.")
    for flag, names in (("--numeric", numbers), ("--categorical", categories)):
        for name in taken.intersection(names):
            others = (
                ("--bin", roles.binned),
                ("the key", roles.key),
                ("--unlike", roles.unlike_columns),
                ("--item", roles.basket_columns),
            )
            other = next((role for role, held in others if name in held), "--exclude")
            raise InputError(f"{flag} and {other} both name {name!r}. A column has one role.")
    return numbers, categories


def require_columns(roles: Roles, where: str) -> None:
    if roles.wide and not (roles.item_columns or {*roles.number_columns} - {*roles.absent}):
        reasons = "; ".join(f"{name!r}: {why}" for name, why in list(roles.left_out.items())[:5])
        raise NoColumnsError(
            f"No column of {where} is left to cluster on{f' ({reasons})' if reasons else ''}. "
            "Name columns with --columns or --bin, or a column of baskets with --item."
        )
