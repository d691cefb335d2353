"""The tables of any other database, through SQLAlchemy, and the marks on them."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import sqlalchemy as sa

from streamclust.db.marks import Mark
from streamclust.db.tables import OWN_PREFIX, Table, split_name

#: A mark as a name: how many of the columns after `cluster` are ours, a hash, and the job.
_NAMED_MARK = re.compile(rf"{OWN_PREFIX}key(\d*)_[0-9a-f]{{12}}(?:_(.+))?")
#: The columns that labels can have after `cluster`.
_ALL_EXTRAS = ("score", "name", "confidence")


def generic_tables(connection: sa.Connection, wanted: str | None) -> list[Table]:
    """The tables of the default schema, and of the one that `wanted` names.

    If one is wanted, only those of its name have their mark, which can take a request each.
    """
    inspector = sa.inspect(connection)
    default = inspector.default_schema_name or ""
    named, own_name = split_name(wanted or "")
    named = (named or default).casefold()
    others = [s for s in inspector.get_schema_names() if s.casefold() == named and s != default]
    tables = []
    for schema in (None, *others):
        table = partial(Table, schema or default, visible=schema is None)
        for name in inspector.get_table_names(schema):
            matters = wanted is None or name.casefold() == own_name.casefold()
            marks = _marks(inspector, name, schema) if matters else iter(())
            tables.append(table(name, mark=next(marks, None)))
        with suppress(NotImplementedError):
            tables += [table(name, view=True) for name in inspector.get_view_names(schema)]
    return tables


def marking_names(reflect: Callable[..., Any], table: str, schema: str | None) -> list[str]:
    """Of the indexes or constraints that `reflect` lists, the names of those that are ours."""
    try:
        names = [each["name"] or "" for each in reflect(table, schema)]
    except NotImplementedError:
        return []
    return [name for name in names if _NAMED_MARK.fullmatch(name.lower())]


def _marks(inspector: sa.Inspector, table: str, schema: str | None) -> Iterator[Mark]:
    """No one thing can hold a mark in every database: it is an index, a comment or a check."""
    for index in marking_names(inspector.get_indexes, table, schema):
        match = _NAMED_MARK.fullmatch(index.lower())
        assert match is not None
        columns = [each["name"] for each in inspector.get_columns(table, schema)]
        after = columns[columns.index("cluster") + 1 :] if "cluster" in columns else []
        # Predictions name no job, and had their score before the columns were counted.
        uncounted = () if match[2] else ("score",)
        yield Mark(match[2], tuple(after[: int(match[1])]) if match[1] else uncounted)
    if not inspector.dialect.supports_comments:
        if marking_names(inspector.get_check_constraints, table, schema):
            yield Mark(None, _ALL_EXTRAS)
        return
    with suppress(NotImplementedError):
        if mark := Mark.parse(inspector.get_table_comment(table, schema)["text"]):
            yield mark
