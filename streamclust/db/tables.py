"""Quoting names, and finding the table that a typed name means."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from streamclust.db.marks import Mark
from streamclust.errors import InputError
from streamclust.runtime.names import listing, resolve

#: Begins the name of a staging table, and of the index that marks a table in other dialects.
OWN_PREFIX = "streamclust_"

_PART = r"""(?:"(?:[^"]|"")+"|`(?:[^`]|``)+`|[^."`][^.]*)"""
_NAME = re.compile(rf"(?:({_PART})\.)?({_PART})")


@dataclass(frozen=True)
class Table:
    schema: str
    name: str
    #: Whether the name alone reaches it.
    visible: bool = True
    view: bool = False
    mark: Mark | None = None

    @property
    def owned(self) -> bool:
        """Whether streamclust made it."""
        return self.mark is not None

    def __str__(self) -> str:
        return self.name if self.visible else f"{self.schema}.{self.name}"

    def sql(self, mark: str = '"') -> str:
        return f"{quote(self.schema, mark)}.{quote(self.name, mark)}"


def quote(name: str, mark: str = '"') -> str:
    return mark + name.replace(mark, mark * 2) + mark


def split_name(text: str) -> tuple[str | None, str]:
    """The parts of `[SCHEMA.]NAME`. A part that holds a dot is written in quotes."""
    match = _NAME.fullmatch(text)
    if match is None:
        return None, text
    return match[1] and _unquote(match[1]), _unquote(match[2])


def find_table(text: str | None, tables: Sequence[Table], where: str) -> Table:
    """The table that `text` names or, with no text, the only one."""
    if text is None:
        return _only_table(tables, where)
    schema, name = split_name(text)
    bare = name if schema is None else f"{schema}.{name}"
    known = {f"{table.schema}.{table.name}": table for table in tables if schema is not None}
    known |= {str(table): table for table in tables}
    if text in known:
        return known[text]
    if not any(each.casefold() == bare.casefold() for each in known):
        elsewhere = [str(table) for table in tables if table.name.casefold() == name.casefold()]
        if elsewhere:
            raise InputError(
                f"There is no table {text!r} in {where}. Did you mean {listing(elsewhere)}?"
            )
    return known[resolve(bare, list(known), kind="table", where=where)]


def _only_table(tables: Sequence[Table], where: str) -> Table:
    # Labels do not count, or a job that wrote them beside its source could not run again.
    theirs = [table for table in tables if not table.owned] or tables
    near = [table for table in theirs if table.visible] or theirs
    stored = [table for table in near if not table.view] or near
    if len(stored) == 1:
        return stored[0]
    if not stored:
        raise InputError(f"There are no tables in {where}, or none that this account may see.")
    names = listing(sorted(map(str, near)))
    raise InputError(f"{where} has several tables: {names}. Choose one with --table.")


def _unquote(part: str) -> str:
    mark = part[0]
    return part[1:-1].replace(mark * 2, mark) if mark in '"`' else part


#: The Arrow field metadata from which a table sink restores a key's own SQL type.
DIALECT = b"streamclust.dialect"
SQL_TYPE = b"streamclust.sql_type"
