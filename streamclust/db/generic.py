"""The tables of any other database, through SQLAlchemy."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import partial

import sqlalchemy as sa

from streamclust.db.marks import Mark
from streamclust.db.tables import OWN_PREFIX, Table, split_name


def generic_tables(connection: sa.Connection, wanted: str | None) -> list[Table]:
    """The tables of the default schema, and of the one that `wanted` names."""
    inspector = sa.inspect(connection)
    default = inspector.default_schema_name or ""
    named = (split_name(wanted or "")[0] or default).casefold()
    others = [s for s in inspector.get_schema_names() if s.casefold() == named and s != default]
    tables = []
    for schema in (None, *others):
        table = partial(Table, schema or default, visible=schema is None)
        indexes = inspector.get_multi_indexes(schema=schema)
        for name in inspector.get_table_names(schema):
            names = (index["name"] or "" for index in indexes.get((schema, name), ()))
            tables.append(table(name, mark=_mark(names)))
        with suppress(NotImplementedError):
            tables += [table(name, view=True) for name in inspector.get_view_names(schema)]
    return tables


def _mark(indexes: Iterable[str]) -> Mark | None:
    """Not every database has comments, so the name of an index is the mark."""
    ours = [name.lower() for name in indexes if name.lower().startswith(OWN_PREFIX)]
    jobs = (re.fullmatch(rf"{OWN_PREFIX}key_[0-9a-f]{{12}}_(.+)", name) for name in ours)
    return Mark(next((job[1] for job in jobs if job), None)) if ours else None
