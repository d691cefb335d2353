"""Reading any other database through SQLAlchemy, with nothing but standard SQL."""

import datetime
import decimal
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import sqlalchemy as sa

from streamclust.db.generic import generic_tables
from streamclust.db.tables import Table
from streamclust.runtime.arrays import Array
from streamclust.sources.database.cursor import Chunks, ServerCursor
from streamclust.sources.database.relation import (
    Column,
    Relation,
    Select,
    Term,
    bare_query,
)
from streamclust.sources.database.rows import as_text, chunks_of_rows, decimal_type

_ARROW: dict[type, pa.DataType] = {
    bool: pa.bool_(),
    int: pa.int64(),
    float: pa.float64(),
    bytes: pa.binary(),
    datetime.date: pa.date32(),
    datetime.datetime: pa.timestamp("us"),
}
_PARSERS: dict[str, Any] = {
    "bool": lambda text: text == "True",
    "int": int,
    "float": float,
    "bytes": bytes.fromhex,
    "Decimal": decimal.Decimal,
    "date": datetime.date.fromisoformat,
    "datetime": datetime.datetime.fromisoformat,
    "time": datetime.time.fromisoformat,
}
_SAMPLE_ROWS = 1000
#: The number of each row's run of equal keys, as the server counts them.
_RANK = Column("rank", pa.int64(), "rank")


class GenericCursor(ServerCursor):
    dialect = "generic"

    @contextmanager
    def _connect(self) -> Iterator[sa.Connection]:
        with self._errors(), self._server.engine.connect() as connection:
            yield connection

    def _tables(self, wanted: str | None) -> list[Table]:
        with self._connect() as connection:
            return generic_tables(connection, wanted)

    def _describe(self) -> Relation:
        with self._connect() as connection:
            if self.table is None:
                return self._describe_query(connection)
            name, schema = self.table.name, None if self.table.visible else self.table.schema
            inspector = sa.inspect(connection)
            found = inspector.get_columns(name, schema)
            key = inspector.get_pk_constraint(name, schema)["constrained_columns"]
        self._from: sa.FromClause = sa.table(
            name,
            *(sa.column(each["name"], _read_as(each["type"])) for each in found),
            schema=schema,
        )
        self._enums = {each["name"] for each in found if isinstance(each["type"], sa.Enum)}
        columns = [_column(c["name"], _declared_type(c["type"]), c["nullable"]) for c in found]
        return Relation(name, columns, tuple(key))

    def _describe_query(self, connection: sa.Connection) -> Relation:
        """Drivers do not agree on type codes, so a query's types come from its first rows."""
        text = sa.text(bare_query(self._query).replace(":", r"\:") + "\n")
        sample = sa.select(sa.text("*")).select_from(text.columns().subquery("t"))
        result = connection.execute(sample.limit(_SAMPLE_ROWS))
        names, rows = list(result.keys()), result.all()
        self._from = text.columns(*map(sa.column, dict.fromkeys(names))).subquery("t")
        self._enums = set()
        types = [_sampled_type([row[i] for row in rows]) for i in range(len(names))]
        return Relation("", list(map(_column, names, types)))

    def _term(self, column: Column, collated: bool) -> Term:
        mark = Column(column.name, pa.string(), "mark", convert=_marks)
        # The collation is unknown, so only the server can say which keys are equal.
        return Term(column, "", mark, None if pa.types.is_integer(column.type) else _RANK)

    def _fetch(self, select: Select) -> Chunks:
        with self._connect() as connection:
            try:
                streaming = connection.execution_options(stream_results=True)
                result = streaming.execute(self._statement(select))

                def fetch(count: int) -> Sequence[Any]:
                    self._check_stop()
                    return result.fetchmany(count)

                yield from chunks_of_rows(fetch, select.columns)
            except BaseException:
                # Some drivers would read all the remaining rows before they let go.
                connection.invalidate()
                raise

    def _statement(self, select: Select) -> "sa.Select[Any]":
        def sortable(name: str) -> "sa.ColumnElement[Any]":
            # An enum may sort by its number and yet compare as text.
            stored = self._from.c[name]
            return sa.cast(stored, sa.String(255)) if name in self._enums else stored

        order = [sortable(term.column.name) for term in select.terms]
        rank = sa.func.dense_rank().over(order_by=order)
        values = [rank if c is _RANK else self._from.c[c.name] for c in select.columns]
        statement = sa.select(*(value.label(f"c{i}") for i, value in enumerate(values)))
        if where := self._relation.where:
            statement = statement.where(sa.text(where.replace(":", r"\:")))
        nulls = [each.is_(None) for each in order]
        if select.null_keys:
            return statement.where(sa.or_(*nulls))
        statement = statement.where(*(~null for null in nulls)).order_by(*order)
        if not select.after:
            return statement
        bounds = [
            sa.literal(
                _value(str(mark)), None if isinstance(each.type, sa.types.NullType) else each.type
            )
            for each, mark in zip(order, select.after, strict=True)
        ]
        above = order[-1] > bounds[-1]
        for each, bound in zip(order[-2::-1], bounds[-2::-1], strict=True):
            above = (each >= bound) & ((each > bound) | above)
        return statement.where(above)


def _read_as(declared: "sa.types.TypeEngine[Any]") -> "sa.types.TypeEngine[Any]":
    if isinstance(declared, sa.Uuid):
        return sa.Uuid(as_uuid=False)
    # Some dialects round their doubles into decimals.
    return sa.Double() if isinstance(declared, sa.Float) else declared


def _declared_type(declared: "sa.types.TypeEngine[Any]") -> pa.DataType:
    if isinstance(declared, sa.ARRAY):
        return pa.list_(pa.string())
    if isinstance(declared, sa.Float):
        return pa.float64()
    if isinstance(declared, sa.Numeric):
        return decimal_type(declared.precision or 0, declared.scale or 0)
    if isinstance(declared, sa.DateTime) and declared.timezone:
        return pa.timestamp("us", "UTC")
    try:
        return _ARROW.get(declared.python_type, pa.string())
    except NotImplementedError:
        return pa.string()


def _sampled_type(values: Sequence[Any]) -> pa.DataType:
    kinds = {type(value) for value in values if value is not None}
    if kinds == {list}:
        return pa.list_(pa.string())
    if any(getattr(value, "tzinfo", None) for value in values) and kinds == {datetime.datetime}:
        return pa.timestamp("us", "UTC")
    return _ARROW.get(kinds.pop(), pa.string()) if len(kinds) == 1 else pa.string()


def _column(name: str, to: pa.DataType, nullable: bool = True) -> Column:
    def text(value: object) -> str | None:
        return json.dumps(value) if isinstance(value, dict | list) else as_text(value)

    def convert(values: Sequence[Any]) -> Array:
        if pa.types.is_list(to):
            return pa.array([each and list(map(text, each)) for each in values], to)
        if pa.types.is_string(to):
            return pa.array(list(map(text, values)), to)
        # A cast refuses to lose digits, where a direct conversion would drop them.
        inferred: Array = pa.array(values)
        return inferred.cast(to)

    return Column(name, to, "", nullable=nullable, convert=convert)


def _marks(values: Sequence[Any]) -> Array:
    def mark(value: object) -> str:
        return f"{type(value).__name__}:{value.hex() if isinstance(value, bytes) else value}"

    return pa.array(list(map(mark, values)), pa.string())


def _value(mark: str) -> object:
    kind, _, text = mark.partition(":")
    return _PARSERS.get(kind, str)(text)
