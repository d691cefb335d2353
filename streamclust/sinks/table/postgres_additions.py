"""What a PostgreSQL table loses with a column or with its primary key.

Triggers, policies, publications and the table's grants stay, as the table itself does.
"""

from typing import NamedTuple

from streamclust.db.postgres import Connection, use_plain_text
from streamclust.db.server import rows_of
from streamclust.db.tables import Table, quote
from streamclust.sinks.table.additions import Addition, words
from streamclust.sinks.table.writer import own_name

_COLUMNS = """
    SELECT attname, quote_literal(col_description(attrelid, attnum)), pg_get_expr(adbin, adrelid),
        attnotnull AND attname = 'cluster',
        ARRAY(SELECT ARRAY[privilege_type, COALESCE(quote_ident(rolname), 'PUBLIC'),
            CASE WHEN is_grantable THEN 'WITH GRANT OPTION' ELSE '' END]::text[]
            FROM aclexplode(attacl) LEFT JOIN pg_roles r ON r.oid = grantee)
    FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
    WHERE attrelid = %s::regclass AND attnum > 0 AND NOT attisdropped ORDER BY attnum"""
_CONSTRAINTS = """
    SELECT conname, contype = 'p', pg_get_constraintdef(oid),
        quote_literal(obj_description(oid, 'pg_constraint'))
    FROM pg_constraint WHERE conrelid = %s::regclass AND contype IN ('c', 'f', 'p', 'u', 'x')"""
_INDEXES = """
    SELECT relname, pg_get_indexdef(oid),
        EXISTS (SELECT FROM pg_constraint WHERE conindid = indexrelid AND conrelid = indrelid),
        quote_literal(obj_description(oid, 'pg_class')), indisreplident, indisclustered,
        array_to_string(reloptions, ', ')
    FROM pg_index JOIN pg_class ON oid = indexrelid WHERE indrelid = %s::regclass"""
_STATISTICS = """
    SELECT stxname, pg_get_statisticsobjdef(oid) FROM pg_statistic_ext
    WHERE stxrelid = %s::regclass"""


class PrimaryKey(NamedTuple):
    name: str
    columns: list[str]
    #: With those that it only includes.
    needs: list[str]
    definition: str


def inventory(connection: Connection, table: Table) -> tuple[list[str], list[Addition]]:
    """The table's columns, and its additions in an order in which they can be made."""
    # The constants in them are then in a form that any session reads back exactly.
    with connection.transaction(force_rollback=True):
        use_plain_text(connection)
        return _inventory(connection, table)


def _inventory(connection: Connection, table: Table) -> tuple[list[str], list[Addition]]:
    name, alter = table.sql(), f"ALTER TABLE {table.sql()}"
    columns, found = [], []

    def add(present: object, what: str, sql: str) -> None:
        if present:
            found.append(Addition(what, [sql], uses))

    for column, comment, default, required, grants in rows_of(connection, _COLUMNS, name):
        columns.append(column)
        uses, sql = {column.lower()}, quote(column)
        add(comment, f"the comment on {column!r}", f"COMMENT ON COLUMN {name}.{sql} IS {comment}")
        add(default, f"the default of {column!r}", f"{alter} ALTER {sql} SET DEFAULT {default}")
        add(required, f"NOT NULL on {column!r}", f"{alter} ALTER {sql} SET NOT NULL")
        for right, role, option in grants:
            grant = f"GRANT {right} ({sql}) ON {name} TO {role} {option}"
            add(True, f"the grant of {right} on {column!r} to {role}", grant)
    for constraint, is_key, definition, comment in rows_of(connection, _CONSTRAINTS, name):
        uses, what = words(definition), f"the constraint {constraint!r}"
        sql = f"CONSTRAINT {quote(constraint)}"
        add(not is_key, what, f"{alter} ADD {sql} {definition}")
        add(comment, f"the comment on {what}", f"COMMENT ON {sql} ON {name} IS {comment}")
    for index, definition, serves, comment, *rest in rows_of(connection, _INDEXES, name):
        is_identity, is_clustered, options = rest
        uses, what = words(definition), f"the index {index!r}"
        sql = Table(table.schema, index).sql()
        add(not serves and index != own_name("key", table), what, definition)
        add(comment, f"the comment on {what}", f"COMMENT ON INDEX {sql} IS {comment}")
        add(options, f"the settings of {what}", f"ALTER INDEX {sql} SET ({options})")
        add(is_clustered, f"CLUSTER ON {what}", f"{alter} CLUSTER ON {quote(index)}")
        identity = f"{alter} REPLICA IDENTITY USING INDEX {quote(index)}"
        add(is_identity, "the replica identity", identity)
    for statistics, definition in rows_of(connection, _STATISTICS, name):
        uses = words(definition)
        add(True, f"the statistics {statistics!r}", definition)
    return columns, found


def primary_key(connection: Connection, table: Table) -> PrimaryKey | None:
    found = rows_of(
        connection,
        """SELECT conname, ARRAY(SELECT attname::text FROM unnest(conkey) WITH ORDINALITY k(n, i)
            JOIN pg_attribute ON attrelid = conrelid AND attnum = n ORDER BY i),
            ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = conindid),
            pg_get_constraintdef(oid)
        FROM pg_constraint WHERE conrelid = %s::regclass AND contype = 'p'""",
        table.sql(),
    )
    return PrimaryKey(*found[0]) if found else None
