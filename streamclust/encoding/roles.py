"""Which columns of a source are the key, the items, the numbers and the classes to be unlike."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import pyarrow as pa

from streamclust.encoding.values import Array, as_text, without_missing
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_list, is_number, is_text, value_type
from streamclust.runtime.names import listing, resolve
from streamclust.sources.cursor import MOST_COLUMNS, Cursor
from streamclust.sources.source import Source
from streamclust.sources.tidy import BLANKS, composed, tidied


@dataclass
class Roles:
    """The columns that a job uses, under the names that the source gives them."""

    key: list[str] = field(default_factory=list)
    #: For baskets: the item column, and whether it has one line an item and not a list a row.
    item: str | None = None
    lines: bool = False
    #: For a wide table: the columns whose values are items, and those cut into ranges.
    columns: list[str] = field(default_factory=list)
    binned: list[str] = field(default_factory=list)
    #: For a method that takes numbers in place of items.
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

    @property
    def wide(self) -> bool:
        return self.item is None

    @property
    def item_columns(self) -> list[str]:
        return [name for name in self.columns if name not in self.left_out]

    @property
    def number_columns(self) -> list[str]:
        return self.numeric or self.binned

    @property
    def gaps(self) -> list[str]:
        """The texts that mean no value."""
        twins = [composed(text.strip(BLANKS)) for text in self.missing] if self.tidy else []
        return [*dict.fromkeys([*self.missing, *twins])]

    def texts(self, cells: Array) -> Array:
        """Cells as the text that items have, and NULL where there is none."""
        text = as_text(cells)
        return without_missing(tidied(text) if self.tidy else text, self.gaps)

    def copy(self) -> "Roles":
        return replace(self, left_out=dict(self.left_out))

    def needed(self) -> list[str]:
        items = self.item_columns if self.item is None else [self.item]
        return list(dict.fromkeys([*self.key, *items, *self.number_columns, *self.unlike_columns]))


def roles_of(
    source: Source,
    cursor: Cursor,
    *,
    numeric: bool = False,
    unlike_columns: Sequence[str] = (),
    unlike_jobs: Sequence[str] = (),
) -> Roles:
    """Check the source's options against its columns, before any row is read."""
    roles = _rows_of(source, cursor)
    roles.unlike_jobs = list(unlike_jobs)
    roles.unlike_columns = columns_named(unlike_columns, cursor, "column or job folder")
    if roles.wide:
        _choose_columns(roles, source, cursor, numeric)
    elif source.columns or source.exclude or source.bin or numeric:
        raise InputError(
            "--columns, --exclude, --bin and the Gaussian kernel are for wide tables, and this "
            "source is read as baskets."
        )
    elif roles.item in roles.unlike_columns:
        raise InputError(f"The column {roles.item!r} cannot be both --item and --unlike.")
    refuse_twins(roles, cursor)
    return roles


def roles_like(fitted: Roles, source: Source, cursor: Cursor) -> Roles:
    """How to read other rows for a model. What `source` leaves unsaid is as it was for the fit."""
    known = {name.casefold() for name in cursor.schema.names}
    key = source.key or (fitted.key if {k.casefold() for k in fitted.key} <= known else ())
    item = source.item or (None if cursor.basket_column else fitted.item)
    rows = _rows_of(replace(source, key=key, item=item, baskets=False), cursor)
    if rows.wide != fitted.wide:
        kinds = ("baskets", "a wide table")
        raise InputError(
            f"The model was fitted on {kinds[fitted.wide]}, and {cursor.name} is read as "
            f"{kinds[rows.wide]}."
        )
    roles = replace(
        rows,
        columns=columns_named(fitted.item_columns, cursor),
        binned=columns_named(fitted.binned, cursor),
        numeric=columns_named(fitted.numeric, cursor),
        missing=sorted({*fitted.missing, *rows.missing}),
        tidy=fitted.tidy,
    )
    refuse_twins(roles, cursor)
    return roles


def columns_named(names: Sequence[str], cursor: Cursor, kind: str = "column") -> list[str]:
    """The source's own spelling of each name."""
    known = cursor.schema.names
    found = [resolve(name, known, kind=kind, where=cursor.name) for name in names]
    return list(dict.fromkeys(found))


def _type(cursor: Cursor, name: str) -> pa.DataType:
    return value_type(cursor.schema.field(cursor.schema.names.index(name)).type)


def _rows_of(source: Source, cursor: Cursor) -> Roles:
    """The key, and the item column if there is one."""
    named = columns_named(source.key, cursor)
    roles = Roles(key=named or list(cursor.primary_key), missing=list(source.missing), tidy=True)
    roles.item = columns_named([source.item], cursor)[0] if source.item else cursor.basket_column
    if roles.item is not None:
        kind = _type(cursor, roles.item)
        roles.lines = not is_list(kind)
        if pa.types.is_nested(kind.field(0).type if is_list(kind) else kind):
            raise InputError(f"The column {roles.item!r} holds {kind}, which cannot be items.")
        if roles.item in named:
            raise InputError(f"The column {roles.item!r} cannot be both --key and --item.")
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
    taken = {*roles.key, *roles.unlike_columns, *excluded}
    if clash := taken.intersection(roles.binned):
        raise InputError(f"--bin names {listing(sorted(clash))}, which cannot be items here.")
    if numeric and roles.binned:
        raise InputError("The Gaussian kernel takes numbers as they are; leave out --bin.")
    taken.update(roles.binned)
    wanted = set(named or cursor.schema.names) - taken
    chosen = []
    for column in cursor.schema:
        if column.name not in wanted:
            continue
        kind, why = value_type(column.type), None
        if pa.types.is_nested(kind):
            why = (
                "the values are lists, which need --item"
                if is_list(kind)
                else "the values are nested"
            )
        elif numeric and not (is_number(kind) or is_text(kind)):
            why = "the values are not numbers"
        if why and named:
            raise InputError(f"--columns names {column.name!r}, but {why}.")
        if why:
            roles.left_out[column.name] = why
        else:
            chosen.append(column.name)
    if len(chosen) > MOST_COLUMNS:
        raise InputError(
            f"{cursor.name} has {len(chosen):,} columns, and the limit is {MOST_COLUMNS:,}. Choose "
            "among them with --columns, or store each row as a list of items."
        )
    roles.numeric, roles.columns = (chosen, []) if numeric else ([], chosen)
    require_columns(roles, cursor.name)


def require_columns(roles: Roles, where: str) -> None:
    if roles.wide and not (roles.item_columns or roles.number_columns):
        reasons = "; ".join(f"{name!r}: {why}" for name, why in list(roles.left_out.items())[:5])
        raise InputError(
            f"No column of {where} is left to cluster on{f' ({reasons})' if reasons else ''}. "
            "Name columns with --columns or --bin, or a column of baskets with --item."
        )


def refuse_twins(roles: Roles, cursor: Cursor) -> None:
    for name in roles.needed():
        if len(cursor.schema.get_all_field_indices(name)) > 1:
            raise InputError(f"{cursor.name} has two columns named {name!r}. Rename one of them.")
