"""Makes a PostgreSQL value's text the same in every session.

The settings that shape that text also decide what `ts::date` or '01/02/2024' means, so they must
stay as they are for as long as the user's own SQL is running.
"""

from collections.abc import Mapping
from dataclasses import replace

from streamclust.db.postgres import PLAIN_TEXT, Connection, use_plain_text
from streamclust.db.server import rows_of
from streamclust.db.tables import quote
from streamclust.sources.database.relation import Relation, Select

_GEOMETRY = ("point", "line", "lseg", "box", "path", "polygon", "circle", "cube")
_SHAPED_BY = {
    # An instant is selected in UTC, and the mark of one has its offset.
    **dict.fromkeys(("date", "timestamp", "timestamptz"), "DateStyle"),
    **dict.fromkeys(("float4", "float8", *_GEOMETRY), "extra_float_digits"),
    "interval": "IntervalStyle",
    "bytea": "bytea_output",
}


def shaping_settings(kind: str, is_simple: bool) -> set[str]:
    """Those that a type's text depends on. A range or a record may hold any other type."""
    if not is_simple:
        return set(PLAIN_TEXT)
    return {_SHAPED_BY[kind]} if kind in _SHAPED_BY else set()


def in_plain_text(
    connection: Connection,
    relation: Relation,
    select: Select,
    shaping: Mapping[str, set[str]],
    *,
    is_stored: bool,
) -> Relation:
    """The relation to select from, given the settings that shape each column's text."""
    used = [*select.columns, *(term.column for term in select.terms)]
    names = list(dict.fromkeys(column.name for column in used))
    matter = set().union(*(shaping[name] for name in names))
    if not matter or matter.isdisjoint(_unusual_settings(connection)):
        return relation
    if is_stored and not relation.where:
        use_plain_text(connection)
        return relation
    rows = f"SELECT {', '.join(f't.{quote(name)}' for name in names)} FROM {relation.source} AS t"
    rows += f" WHERE {relation.where}" if relation.where else ""
    changes = " || ".join(f"set_config('{n}', '{value}', true)" for n, value in PLAIN_TEXT.items())
    # The count makes the server put every row aside, as values, before the settings change.
    source = f"""(WITH kept AS MATERIALIZED ({rows}) SELECT * FROM kept
        WHERE (SELECT {changes} FROM (SELECT count(*) FROM kept) AS done WHERE count >= 0) <> ''
        OFFSET 0)"""
    return replace(relation, source=source, where="")


def _unusual_settings(connection: Connection) -> set[str]:
    asked = ", ".join(f"current_setting('{name}')" for name in PLAIN_TEXT)
    [values] = rows_of(connection, f"SELECT {asked}")
    now = dict(zip(PLAIN_TEXT, values, strict=True))
    usual = {name: now[name] == value for name, value in PLAIN_TEXT.items()} | {
        "DateStyle": now["DateStyle"].startswith("ISO"),
        "TimeZone": now["TimeZone"] in ("UTC", "Etc/UTC", "GMT"),
        "extra_float_digits": int(now["extra_float_digits"]) > 0,
    }
    return {name for name, is_usual in usual.items() if not is_usual}
