"""A private DuckDB that sees only the rows handed to it, and its errors in our words."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import pyarrow as pa

from streamclust.db.tables import quote
from streamclust.errors import InputError, MemoryBudgetError, StreamclustError
from streamclust.runtime import arrays as cols
from streamclust.runtime.names import listing, suggestion
from streamclust.runtime.resources import Resources
from streamclust.sources.sql.tree import Node as Node

if TYPE_CHECKING:
    import duckdb

Connection: TypeAlias = "duckdb.DuckDBPyConnection"

#: Stands on both sides of a message of our own within one of DuckDB's.
FAULT = "<streamclust>"

_SETTINGS = (
    "autoload_known_extensions = false",
    "enable_progress_bar = false",
    "python_enable_replacements = false",
    # The left side of a join is then the one that streams, and it gives the order.
    "disabled_optimizers = 'join_order,build_side_probe_side'",
    "enable_external_access = false",
)
_VARYING = re.compile(
    r"random|uuid(v\d)?|gen_random_uuid|now|today|age|ago|(get_)?current_(local)?(date|time\w*)"
    r"|localtime(stamp)?|transaction_timestamp"
)
_NO_COLUMN = re.compile(
    r'(?:Referenced column|a column named|Column) "(.+?)"(?: not found| does|$)'
)


def connect(resources: Resources, macros: Sequence[str] = ()) -> Connection:
    """On one thread, so that sums and the order of rows repeat."""
    connection = replace(resources, threads=1).duckdb()
    for statement in (*(f"SET {each}" for each in _SETTINGS), *macros):
        connection.execute(statement).fetchall()
    return connection


def zone_setting(connection: Connection) -> str:
    """What gives another process this one's time zone, on which dates and hours depend."""
    [(zone,)] = connection.execute("SELECT current_setting('TimeZone')").fetchall()
    return "SET TimeZone = " + quote("UTC" if zone == "Etc/UTC" else zone, "'")


@contextmanager
def sql_errors(flag: str, name: str, columns: Sequence[str]) -> Iterator[None]:
    import duckdb

    try:
        yield
    except (duckdb.Error, OSError, pa.ArrowException) as error:
        cause = re.sub(r"\A(\w[\w ]* Error: )+", "", str(error)).partition("\n")[0].rstrip(".!")
        cause = cause.split(FAULT)[1] if FAULT in cause else cause
        message = f"{flag} failed on {name}: {cause}."
        if "out of memory" in str(error).lower():
            raise MemoryBudgetError(f"{message} Give it more with --memory.") from error
        if "No space left" in cause:
            raise StreamclustError(message) from error
        if (absent := _NO_COLUMN.search(cause)) and absent[1] not in columns:
            hint = suggestion(absent[1], columns) or f" It has {listing(columns)}."
            message = (
                f"{flag} names the column {absent[1]!r}, which is not in {name}.{hint} In SQL, "
                "text goes in single quotes, and a name with spaces in double quotes."
            )
        raise InputError(message) from error


def parse(connection: Connection, sql: str, flag: str) -> Node:
    [(text,)] = connection.execute("SELECT json_serialize_sql(?)", [sql]).fetchall()
    tree = json.loads(text)
    if tree["error"] and tree["error_type"] == "parser":
        raise InputError(
            f"{flag} is not valid SQL: {tree['error_message'].splitlines()[0]}. Text goes in "
            "single quotes, and a name with spaces in double quotes."
        )
    if tree["error"] or len(tree["statements"]) != 1:
        raise InputError(f"{flag} takes one {'SELECT' if flag == '--query' else 'condition'}.")
    node: Node = tree["statements"][0]["node"]
    return node


def unparse(connection: Connection, node: Node) -> str:
    tree = json.dumps({"error": False, "statements": [{"node": node}]})
    [(sql,)] = connection.execute("SELECT json_deserialize_sql(?)", [tree]).fetchall()
    return str(sql)


def nodes(tree: Any) -> Iterator[Node]:
    """Every part of a tree, each after its own parts."""
    if isinstance(tree, dict | list):
        is_constant = isinstance(tree, dict) and tree.get("class") == "CONSTANT"
        for part in () if is_constant else tree.values() if isinstance(tree, dict) else tree:
            yield from nodes(part)
        if isinstance(tree, dict):
            yield tree


def varies(tree: Node, columns: Sequence[str]) -> bool:
    """Whether the same rows may give another result next time."""
    called = {node.get("function_name", "") for node in nodes(tree)}
    bare = _names(tree) - {name.lower() for name in columns}
    called |= {name for name in bare if name.startswith(("current_", "localtime"))}
    sampled = any(node.get("sample") for node in nodes(tree))
    return sampled or any(_VARYING.fullmatch(name.lower()) for name in called)


def columns_used(tree: Node, columns: Sequence[str]) -> list[str]:
    """Those of a table's columns that the statement may need, and at least one."""
    named = _names(tree)
    for node in nodes(tree):
        is_whole_row = node.get("type") == "BASE_TABLE" and (
            node.get("column_name_alias")
            or any(
                each.get("column_names", [""])[-1].lower()
                == (node.get("alias") or node["table_name"]).lower()
                for each in nodes(tree)
            )
        )
        is_unnamed = node.get("class") in ("STAR", "POSITIONAL_REFERENCE")
        if is_whole_row or is_unnamed or node.get("ref_type") == "NATURAL" or "pivots" in node:
            return list(columns)
    return [name for name in columns if name.lower() in named] or list(columns[:1])


def _names(tree: Node) -> set[str]:
    lists = (
        node.get(kind, ()) for node in nodes(tree) for kind in ("column_names", "using_columns")
    )
    return {name.lower() for names in lists for name in names}


def plain_batch(batch: pa.RecordBatch, schema: pa.Schema) -> pa.RecordBatch:
    """The columns of `schema`, in its types."""
    arrays = [cols.convert(batch[field.name], field.type) for field in schema]
    return pa.record_batch(arrays, schema=schema)


def sql_schema(schema: pa.Schema, names: Sequence[str]) -> pa.Schema:
    """Those columns, in types that DuckDB takes."""
    kinds = {name: cols.plain(schema.field(name).type) for name in names}
    wider: dict[Any, pa.DataType] = {pa.float16(): pa.float32(), pa.null(): pa.string()}
    return pa.schema({name: wider.get(kind, kind) for name, kind in kinds.items()})
