"""A SELECT over the rows of any cursor, and over the files that it names."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import pyarrow as pa

from streamclust.db.chunks import gathered
from streamclust.db.failures import StoppedError, watching
from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.runtime.resources import Resources
from streamclust.runtime.scratch import with_scratch
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.database.duckdb_instants import in_utc
from streamclust.sources.files import open_files
from streamclust.sources.files.text.notices import Notices
from streamclust.sources.files.text.options import TextOptions
from streamclust.sources.sql import session
from streamclust.sources.sql.coercion import coerce
from streamclust.sources.sql.session import Connection, nodes
from streamclust.sources.sql.tree import Node, arguments, literal, table_name

_READERS = ("read_csv", "read_csv_auto", "read_parquet", "parquet_scan")
_PIECE_ROWS = 2048


class QueryCursor(Cursor):
    """Every table comes from one of our own cursors, so the fingerprint covers them all.

    There are no positions: a query cannot be entered in the middle.
    """

    def __init__(
        self,
        whole: Cursor,
        query: str,
        macros: Sequence[str],
        resources: Resources,
        notices: Notices,
        *,
        owned: bool = True,
    ) -> None:
        self.name = f"the query on {whole.name}"
        self._macros, self._resources, self._owned = macros, resources, owned
        self._tables = {"source": whole}
        self._stop = threading.Event()
        with self._errors(), session.connect(resources, macros) as connection:
            tree = session.parse(connection, query, "--query")
            self._open_files(connection, tree, notices)
            self._varies = session.varies(tree, self._known())
            self._used = {
                name: session.columns_used(tree, cursor.schema.names)
                for name, cursor in self._tables.items()
            }
            is_shuffled = _is_shuffled(tree)
            coerce(connection, tree)
            self._register(connection, (), [])
            shape = connection.sql(session.unparse(connection, tree))
            cols.check_unique(shape.columns, self.name)
            plain = cols.plain_schema(shape.limit(0).to_arrow_table().schema, self.name)
            self._schema = pa.schema(field.with_type(in_utc(field.type)) for field in plain)
            self._zone_setting = session.zone_setting(connection)
            if is_shuffled:
                _order_fully(connection, tree, len(self._schema))
            self._sql = session.unparse(connection, tree)
        if self._schema.names == [whole.basket_column] and cols.is_list(self._schema.types[0]):
            self.basket_column = whole.basket_column

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        names = self._schema.names if columns is None else list(columns)
        failures: list[BaseException] = []
        self._stop.clear()
        with ExitStack() as stack:
            resources = self._resources
            if resources.scratch is None:
                resources = stack.enter_context(with_scratch(resources))
            connection = stack.enter_context(session.connect(resources, self._macros))
            stack.enter_context(watching(self._stop, connection.interrupt))
            stack.enter_context(self._errors(failures))
            self._register(connection, key, failures)
            result = connection.sql(self._sql)
            reader = stack.enter_context(result.to_arrow_reader(_PIECE_ROWS))
            schema = pa.schema([self._schema.field(name) for name in names or self._schema.names])
            for chunk in gathered(session.plain_batch(piece, schema) for piece in reader):
                yield Batch(chunk.select(names))

    def fingerprint(self) -> Any:
        each = [cursor.fingerprint() for cursor in self._tables.values()]
        return None if self._varies or None in each else [*each, self._sql, self._zone_setting]

    def interrupt(self) -> None:
        self._stop.set()
        for cursor in self._tables.values():
            cursor.interrupt()

    def close(self) -> None:
        for name, cursor in self._tables.items():
            if self._owned or name != "source":
                cursor.close()

    def _known(self) -> list[str]:
        return [name for cursor in self._tables.values() for name in cursor.schema.names]

    @contextmanager
    def _errors(self, failures: Sequence[BaseException] = ()) -> Iterator[None]:
        try:
            yield
        except Exception:
            # DuckDB reduces a reader's own error to text.
            if failures:
                raise failures[0] from None
            if self._stop.is_set():
                raise StoppedError from None
            with session.sql_errors("--query", self._tables["source"].name, self._known()):
                raise

    def _open_files(self, connection: Connection, tree: Node, notices: Notices) -> None:
        """Put a table of our own reading in the place of each file."""
        defined = {
            entry["key"].lower()
            for node in nodes(tree)
            for entry in node.get("cte_map", {}).get("map", ())
        }
        reads_source = False
        for node in list(nodes(tree)):
            path = _file_of(node)
            reads_source |= path is not None and path.lower() == "source"
            if path is None or path.lower() in {"source", *defined}:
                continue
            if not set(path) & set("./*"):
                raise InputError(
                    f"There is no table {path!r}. In --query the rows are the table source, and "
                    "another file is its path in single quotes, such as 'products.csv'."
                )
            name = f"file_{len(self._tables)}"
            self._tables[name] = open_files(path, TextOptions(), notices)
            alias = node.get("alias") or path.rstrip("/").rpartition("/")[2].partition(".")[0]
            kept = {each: node[each] for each in ("column_name_alias", "sample") if each in node}
            node.clear()
            node |= session.parse(connection, f"FROM {name}", "")["from_table"]
            node |= kept | {"alias": alias}
        if not reads_source:
            raise InputError(
                f"--query does not read {self._tables['source'].name}. Its rows are the table "
                "source, as in SELECT * FROM source."
            )

    def _register(
        self, connection: Connection, key: Sequence[str], failures: list[BaseException]
    ) -> None:
        for name, cursor in self._tables.items():
            schema = session.sql_schema(cursor.schema, self._used[name])
            connection.register(name, _Table(cursor, schema, key, failures))


class _Table:
    """Each scan of it is a read of its own."""

    def __init__(
        self, cursor: Cursor, schema: pa.Schema, key: Sequence[str], failures: list[BaseException]
    ) -> None:
        self._cursor, self._schema, self._failures = cursor, schema, failures
        self._key = [name for name in key or cursor.primary_key if name in schema.names]

    def __arrow_c_schema__(self) -> object:
        return self._schema.__arrow_c_schema__()

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        reader: Any = pa.RecordBatchReader.from_batches(self._schema, self._batches())
        return reader.__arrow_c_stream__()

    def _batches(self) -> Iterator[pa.RecordBatch]:
        try:
            for batch in self._cursor.read(self._schema.names, key=self._key):
                yield session.plain_batch(batch.data, self._schema)
        except Exception as error:
            self._failures.append(error)
            raise RuntimeError("a read failed") from None


def _file_of(node: Node) -> str | None:
    """The name of the table or the file that a node reads, if it reads one."""
    if node.get("type") == "BASE_TABLE":
        return table_name(node)
    if node.get("type") != "TABLE_FUNCTION":
        return None
    name = node["function"]["function_name"].lower()
    given = list(map(literal, arguments(node["function"])))
    if name in _READERS and [kind for kind, _ in given] == ["STRING"]:
        return given[0][1]
    if name in _READERS or name.startswith("read_"):
        raise InputError(
            f"--query cannot call {name} like that. Name a text or Parquet file by its path alone, "
            "as in JOIN 'products.csv', and it is read as a source would be."
        )
    return None


def _is_shuffled(tree: Node) -> bool:
    """Whether the order of the rows would be that of a hash table, or of a sort with ties."""
    if any(each["type"] == "ORDER_MODIFIER" for each in tree.get("modifiers", ())):
        return True
    return any(
        node.get("group_expressions")
        or node.get("partitions")
        or node.get("aggregate_handling") == "FORCE_AGGREGATES"
        or node.get("type") == "DISTINCT_MODIFIER"
        or ("setop_type" in node and not node.get("setop_all"))
        or "pivots" in node
        for node in nodes(tree)
    )


def _order_fully(connection: Connection, tree: Node, width: int) -> None:
    """Sort by every column, after whatever the query sorts by."""
    places = ", ".join(str(at + 1) for at in range(width))
    [order] = session.parse(connection, f"FROM source ORDER BY {places}", "")["modifiers"]
    modifiers = tree.setdefault("modifiers", [])
    given = next((each for each in modifiers if each["type"] == "ORDER_MODIFIER"), None)
    if given is None:
        modifiers.insert(sum(each["type"] == "DISTINCT_MODIFIER" for each in modifiers), order)
    elif given["orders"][0]["expression"]["class"] != "STAR":
        given["orders"] += order["orders"]
