"""Any cursor with more columns, each of which SQL works out from one row at a time."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime.resources import Resources
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.sql import session
from streamclust.sources.sql.coercion import coerce
from streamclust.sources.sql.tree import arguments

_AGGREGATES = ("sum", "min", "max", "avg", "count")


@dataclass(frozen=True)
class Expression:
    """Checked against a cursor's columns."""

    #: What follows its AS, or else its whole text.
    name: str
    #: Selects its value from each row of `source`.
    sql: str
    reads: pa.Schema
    type: pa.DataType
    #: The aggregate that stood around it, which is the caller's to apply. "distinct" is
    #: count(DISTINCT ...), and the value is then a number that stands for the cell.
    aggregate: str | None

    @classmethod
    def of(cls, text: str, cursor: Cursor, macros: Sequence[str], flag: str) -> "Expression":
        names = cursor.schema.names
        with (
            session.sql_errors(flag, cursor.name, names),
            session.connect(Resources(), macros) as connection,
        ):
            tree = session.parse(connection, f"SELECT\n{text}\nFROM source", flag)
            kinds = [node.get("class") for node in session.nodes(tree)]
            if len(tree.get("select_list", ())) != 1 or {"SUBQUERY", "WINDOW"} & {*kinds}:
                raise _not_by_row(flag, text)
            name = tree["select_list"][0].get("alias") or text
            tree["select_list"][0], aggregate = _unwrapped(connection, tree["select_list"][0])
            reads = session.sql_schema(cursor.schema, session.columns_used(tree, names))
            # The product of two small integers may not be one.
            reads = pa.schema(
                each.with_type(pa.int64())
                if pa.types.is_integer(each.type) and each.type.bit_width < 64
                else each
                for each in reads
            )
            coerce(connection, tree)
            sql = session.unparse(connection, tree)
            connection.register("source", reads.empty_table())
            shape = connection.sql(sql).to_arrow_table()
        if shape.shape != (0, 1):
            raise _not_by_row(flag, text)
        return cls(name, sql, reads, shape.schema.types[0], aggregate)


def _not_by_row(flag: str, text: str) -> InputError:
    return InputError(
        f"{flag} cannot take {text!r}. It takes an expression that gives one value for each row, "
        "such as quantity * price, with at most one of sum, min, max, avg or count around it all."
    )


def _unwrapped(
    connection: session.Connection, node: session.Node
) -> tuple[session.Node, str | None]:
    """What an outermost aggregate works on, and its name."""

    def around(template: str, inner: session.Node | None = None) -> session.Node:
        made: session.Node = session.parse(connection, f"SELECT {template}", "")["select_list"][0]
        for each in [each for each in session.nodes(made) if each.get("class") == "COLUMN_REF"]:
            each.clear()
            each.update(inner or {})
        return made

    name, given = node.get("function_name", "").lower(), arguments(node)
    inner = given[0] if len(given) == 1 else None
    if node.get("filter") or (node.get("distinct") and name != "count"):
        return node, None
    if name == "count_star" or (name == "count" and inner and inner["class"] == "STAR"):
        return around("1"), "sum"
    if name not in _AGGREGATES or inner is None:
        return node, None
    if name != "count":
        return inner, name
    if node.get("distinct"):  # 53 bits, which a float holds
        return around("CASE WHEN x IS NOT NULL THEN (hash(x) >> 11)::DOUBLE END", inner), "distinct"
    return around("(x IS NOT NULL)::INTEGER", inner), "sum"


class DerivedCursor(Cursor):
    """It has the other cursor's positions, and leaves it open."""

    def __init__(
        self, whole: Cursor, derived: Mapping[str, Expression], macros: Sequence[str], flag: str
    ) -> None:
        self._whole, self._derived, self._macros, self._flag = whole, derived, macros, flag
        self.name, self.primary_key = whole.name, whole.primary_key

    @property
    def schema(self) -> pa.Schema:
        more = [pa.field(name, each.type) for name, each in self._derived.items()]
        return pa.schema([*self._whole.schema, *more])

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        names = self.schema.names if columns is None else list(columns)
        derived = {name: self._derived[name] for name in names if name in self._derived}
        needed = [name for name in names if name not in derived]
        needed += [name for each in derived.values() for name in each.reads.names]

        def whole() -> Any:  # a user's cursor may give an iterator that cannot be closed
            yield from self._whole.read([*dict.fromkeys(needed)], key=key, position=position)

        with session.connect(Resources(), self._macros) as connection, closing(whole()) as batches:
            for batch in batches:
                data = batch.data
                for name, each in derived.items():
                    data = data.append_column(name, self._values(connection, each, batch.data))
                yield Batch(data.select(names), batch.position, batch.progress)

    def _values(
        self, connection: session.Connection, expression: Expression, rows: pa.RecordBatch
    ) -> Any:
        with session.sql_errors(self._flag, self.name, self.schema.names):
            connection.register("source", pa.table(session.plain_batch(rows, expression.reads)))
            values = connection.sql(expression.sql).to_arrow_table()[0].combine_chunks()
        if len(values) != len(rows):
            raise _not_by_row(self._flag, expression.name)
        return values

    def fingerprint(self) -> Any:
        return self._whole.fingerprint()

    def interrupt(self) -> None:
        self._whole.interrupt()
