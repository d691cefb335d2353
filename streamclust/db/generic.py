"""The tables of any other database, through SQLAlchemy."""

from contextlib import suppress
from functools import partial

import sqlalchemy as sa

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
            marks = (index["name"] or "" for index in indexes.get((schema, name), ()))
            tables.append(table(name, owned=any(m.lower().startswith(OWN_PREFIX) for m in marks)))
        with suppress(NotImplementedError):
            tables += [table(name, view=True) for name in inspector.get_view_names(schema)]
    return tables
