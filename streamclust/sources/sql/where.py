"""The rows of any cursor that meet a condition."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime.resources import Resources
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.files.parquet import ParquetCursor, ParquetPart
from streamclust.sources.sql import session
from streamclust.sources.sql.coercion import coerce

_PLACE = "streamclust_place"


@dataclass(frozen=True)
class Condition:
    """Checked against a schema, and fit to send to another process."""

    #: Selects the places of the rows of `source` that meet it.
    sql: str
    columns: Sequence[str]
    macros: Sequence[str]
    varies: bool
    zone_setting: str

    @classmethod
    def of(cls, where: str, cursor: Cursor, macros: Sequence[str]) -> "Condition":
        names = cursor.schema.names
        with (
            session.sql_errors("--where", cursor.name, names),
            session.connect(Resources(), macros) as connection,
        ):
            sql = f"SELECT {_PLACE} FROM source WHERE (\n{where}\n)"
            tree = session.parse(connection, sql, "--where")
            if sum(node.get("type") == "BASE_TABLE" for node in session.nodes(tree)) > 1:
                raise InputError(
                    "--where looks at one row at a time. To look at other rows or files, use "
                    "--query, as in SELECT * FROM source WHERE ..."
                )
            columns, varies = session.columns_used(tree, names), session.varies(tree, names)
            coerce(connection, tree)
            zone = session.zone_setting(connection)
            condition = cls(session.unparse(connection, tree), columns, macros, varies, zone)
            schema = session.sql_schema(cursor.schema, columns)
            condition.places(connection, pa.RecordBatch.from_pylist([], schema))
        return condition

    def places(self, connection: session.Connection, rows: pa.RecordBatch) -> Any:
        numbered = rows.append_column(_PLACE, pa.array(np.arange(len(rows))))
        connection.register("source", pa.table(numbered))
        return np.sort(connection.sql(self.sql).to_arrow_table()[0].to_numpy())


class FilteredCursor(Cursor):
    """Filters batch by batch, so it has the other cursor's values, types and positions."""

    def __init__(self, whole: Cursor, condition: Condition, *, owned: bool = True) -> None:
        self.whole, self.condition, self._owned = whole, condition, owned
        self.name, self.primary_key = whole.name, whole.primary_key
        self.basket_column = whole.basket_column

    @property
    def schema(self) -> pa.Schema:
        return self.whole.schema

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        condition = self.condition
        names = self.schema.names if columns is None else list(columns)
        tested = session.sql_schema(self.schema, condition.columns)
        needed = list(dict.fromkeys([*names, *condition.columns]))
        with (
            session.connect(Resources(), [*condition.macros, condition.zone_setting]) as connection,
            closing(_each(self.whole.read(needed, key=key, position=position))) as batches,
        ):
            for batch in batches:
                with session.sql_errors("--where", self.name, self.schema.names):
                    places = condition.places(connection, session.plain_batch(batch.data, tested))
                # Even a batch with no rows left moves the position on.
                data = batch.data if len(places) == len(batch.data) else batch.data.take(places)
                after = None if condition.varies else batch.position
                yield Batch(data.select(names), after, batch.progress)

    def fingerprint(self) -> Any:
        whole = None if self.condition.varies else self.whole.fingerprint()
        return None if whole is None else [whole, self.condition.sql, self.condition.zone_setting]

    def appends(self, key: Sequence[str]) -> bool:
        return self.whole.appends(key)

    def parts(self) -> "list[FilteredPart]":
        assert isinstance(self.whole, ParquetCursor)
        return [FilteredPart(part, self.condition, part.rows) for part in self.whole.parts()]

    def end(self) -> Position:
        assert isinstance(self.whole, ParquetCursor)
        return self.whole.end()

    def interrupt(self) -> None:
        self.whole.interrupt()

    def close(self) -> None:
        if self._owned:
            self.whole.close()


@dataclass(frozen=True)
class FilteredPart:
    whole: ParquetPart
    condition: Condition
    #: Before the filter.
    rows: int

    def cursor(self) -> Cursor:
        return FilteredCursor(self.whole.cursor(), self.condition)


def _each(batches: Iterator[Batch]) -> Any:
    """A user's cursor may give an iterator that cannot be closed."""
    yield from batches
