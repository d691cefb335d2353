"""Which columns of a source are the key, the items, the numbers and the classes to be unlike."""

import csv
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pyarrow as pa

from streamclust.encoding.items import BASKET
from streamclust.encoding.lists import ListForm
from streamclust.encoding.missing import spellings_of
from streamclust.encoding.notation import NumberColumn
from streamclust.encoding.values import Array, as_text, without_missing
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_list, is_number, is_text, value_type
from streamclust.runtime.names import listing, resolve
from streamclust.sources.cursor import CATEGORY, MOST_COLUMNS, Cursor
from streamclust.sources.nested import field_paths
from streamclust.sources.source import Source, as_names
from streamclust.sources.tidy import BLANKS, composed, tidied

#: The reason for a role that --numeric or --categorical gave.
ASKED = "as asked"
#: And for one that follows from the type, whose values would not show it as text.
DURATIONS = "lengths of time"
DECLARED = "declared as categories"


class NoColumnsError(InputError):
    """Every column was left out."""


@dataclass
class Roles:
    """The columns that a job uses, under the names that the source gives them."""

    key: list[str] = field(default_factory=list)
    #: For baskets: the item column, and whether it has one line an item and not a list a row.
    item: str | None = None
    lines: bool = False
    #: Of a wide table, or a basket's attributes: those whose values are items, and those cut
    #: into ranges.
    columns: list[str] = field(default_factory=list)
    binned: list[str] = field(default_factory=list)
    #: The columns that go to the method as numbers.
    numeric: list[str] = field(default_factory=list)
    #: The columns, and the job folders, whose classes the method is to be unlike.
    unlike_columns: list[str] = field(default_factory=list)
    unlike_jobs: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    #: Why each column that is not used was left out. One found wanting late stays in `columns`.
    left_out: dict[str, str] = field(default_factory=dict)
    #: The columns that held no value, and so could not be judged.
    empty: list[str] = field(default_factory=list)
    #: Whether values are trimmed and composed. A job that began without keeps its items.
    tidy: bool = False
    #: Whether numbers may stand beside items. A job that began without keeps its items.
    mixed: bool = False
    #: Why each column that is used has its role, where there was a choice.
    reasons: dict[str, str] = field(default_factory=dict)
    #: How each numeric or binned column is read, and what this read has met in it.
    written: dict[str, NumberColumn] = field(default_factory=dict)
    #: The numeric columns that the source no longer has. They keep their place, without values.
    absent: list[str] = field(default_factory=list)
    #: For baskets in several columns: those after `item`, and whether their names are the items.
    more_items: list[str] = field(default_factory=list)
    matrix: bool = False
    #: The columns whose cells are lists, the --separator if it was given, and how each is written.
    split: list[str] = field(default_factory=list)
    separator: str | None = None
    forms: dict[str, ListForm] = field(default_factory=dict)
    #: Whether a missing 0 is also 0.0, and False false. A job that began without keeps its items.
    missing_by_value: bool = False
    #: Those of `missing` that a first read is still looking for.
    unmet: list[str] = field(default_factory=list)

    @property
    def wide(self) -> bool:
        return self.item is None

    @property
    def basket_columns(self) -> list[str]:
        return [] if self.item is None else [self.item, *self.more_items]

    @property
    def places(self) -> list[str]:
        """The columns that items lie in, as `Items` numbers them."""
        beside = self.item is not None and bool(self.columns or self.binned)
        return [BASKET] * beside + self.columns

    @property
    def list_places(self) -> list[str]:
        """Those in which a row may have many items, unless the rows are baskets and no more."""
        beside = self.item is not None and bool(self.columns or self.number_columns)
        return [BASKET] * beside + [name for name in self.columns if name in self.split]

    @property
    def used_places(self) -> list[str]:
        return [name for name in self.places if name not in self.left_out]

    @property
    def item_columns(self) -> list[str]:
        return [name for name in self.columns if name not in self.left_out]

    @property
    def number_columns(self) -> list[str]:
        """In the order of the spool's numbers."""
        return self.binned + self.numeric

    @property
    def strict(self) -> list[str]:
        """The columns in which a word is an error, and not a gap to warn of."""
        return self.binned if self.mixed else self.number_columns

    @property
    def kinds(self) -> dict[str, str]:
        """What each of the `numeric` columns holds: "numbers", "dates" or "times"."""
        return {column.name: column.kind for column in self.notations()[len(self.binned) :]}

    def notations(self) -> list[NumberColumn]:
        """Of the `number_columns`. Jobs that stored none read 1.234 with a decimal point."""
        return [
            self.written.setdefault(name, NumberColumn(name, decimal=".", vouched=True))
            for name in self.number_columns
        ]

    def notations_for(self, names: Iterable[str]) -> dict[str, NumberColumn]:
        """Those that it has of these columns, which may be spelled in another case."""
        own = {column.name: column for column in self.notations()}
        return {name: own[twin] for name, twin in spellings(names, own).items()}

    @property
    def gaps(self) -> list[str]:
        """The texts that mean no value."""
        return [*dict.fromkeys(form for text in self.missing for form in self.forms_of(text))]

    def forms_of(self, missing: str) -> list[str]:
        """The texts that one value of --missing stands for."""
        tidy = composed(missing.strip(BLANKS)) if self.tidy else missing
        return [missing, tidy, *(spellings_of(tidy) if self.missing_by_value else ())]

    def texts(self, cells: Array) -> Array:
        """Cells as the text that items have, and NULL where there is none."""
        text = as_text(cells)
        return without_missing(tidied(text) if self.tidy else text, self.gaps)

    def copy(self) -> "Roles":
        """For another read, which has met nothing yet."""
        written = {name: column.unread() for name, column in self.written.items()}
        return replace(self, left_out=dict(self.left_out), written=written, forms=dict(self.forms))

    def needed(self) -> list[str]:
        items = [*self.basket_columns, *self.item_columns]
        numbers = [name for name in self.number_columns if name not in self.absent]
        return list(dict.fromkeys([*self.key, *items, *numbers, *self.unlike_columns]))


def spellings(names: Iterable[str], known: Collection[str]) -> dict[str, str]:
    """For each name that is among those `known`, in any case: its spelling there."""
    twins = {name.casefold(): name for name in known}
    twins |= {name: name for name in known}
    found = {name: twins.get(name, twins.get(name.casefold())) for name in names}
    return {name: twin for name, twin in found.items() if twin is not None}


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


def columns_named(names: Sequence[str], cursor: Cursor, kind: str = "column") -> list[str]:
    """The source's own spelling of each name."""
    exact = set(cursor.schema.names)

    def spelled(name: str) -> str:
        known = [*cursor.schema.names, *field_paths(cursor.schema)]
        found = resolve(name, known, kind=kind, where=cursor.name)
        if found not in exact:
            raise InputError(
                f"{found!r} is a field inside a column, and only whole columns can be named here. "
                "--query can make a column of it."
            )
        return found

    return list(dict.fromkeys(name if name in exact else spelled(name) for name in names))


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


def refuse_twins(roles: Roles, cursor: Cursor) -> None:
    schema = cursor.schema
    for name in roles.needed():
        if len(schema.get_all_field_indices(name)) > 1:
            raise InputError(f"{cursor.name} has two columns named {name!r}. Rename one of them.")
