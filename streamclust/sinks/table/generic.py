"""Labels to any other database, through SQLAlchemy: DELETE and INSERT in one transaction."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa

from streamclust.db.generic import generic_tables
from streamclust.db.tables import Table
from streamclust.runtime.names import listing
from streamclust.sinks.table.labels import Field, Labels, kind_of
from streamclust.sinks.table.writer import ServerWriter, own_name

_WIDTH = 255
_TYPES: dict[str, "sa.types.TypeEngine[Any]"] = {
    "boolean": sa.Boolean(),
    "date": sa.Date(),
    "time": sa.Time(),
    "text": sa.Unicode(_WIDTH),
    "bytes": sa.LargeBinary(),
    "uuid": sa.Uuid(as_uuid=False),
    "float32": sa.Double(),
    "float64": sa.Double(),
    "int16": sa.SmallInteger(),
    "int32": sa.Integer(),
    "int64": sa.BigInteger(),
    "uint64": sa.Numeric(20, 0),
    "instant": sa.DateTime(timezone=True),
    "timestamp": sa.DateTime(),
}


class GenericWriter(ServerWriter):
    def check(self) -> None:
        with self._connect() as connection:
            self._target(connection)

    def publish(self, labels: Labels) -> None:
        with self._connect() as connection:
            target = self._target(connection)
            schema = None if target.visible else target.schema
            columns = [sa.Column(field.name, _sql_type(field)) for field in labels.fields]
            index = sa.Index(self._index_name(connection, target), *labels.key)
            table = sa.Table(target.name, sa.MetaData(), *columns, index, schema=schema)
            if target.owned:
                found = sa.inspect(connection).get_columns(target.name, schema)
                if (names := [column["name"] for column in found]) != labels.names:
                    raise self.refusal(
                        f"it has the columns {listing(names)}, which cannot be changed in one "
                        "step in this database. Drop it, or choose another name."
                    )
            try:
                if target.owned:
                    connection.execute(table.delete())
                else:
                    table.create(connection)
                for batch in labels.batches(10_000):
                    connection.execute(table.insert(), batch.to_pylist())
                connection.commit()
            except BaseException:
                with suppress(sa.exc.SQLAlchemyError):
                    connection.rollback()
                    # Some databases commit a CREATE at once.
                    if not target.owned and self._exists(connection, target):
                        table.drop(connection)
                        connection.commit()
                raise
            if target.mark is not None and target.mark.job != self.request.job:
                self._move_mark(connection, target, index)

    def _index_name(self, connection: sa.Connection, target: Table) -> str:
        """It marks the table as ours, and names the job if there is room."""
        plain, dialect = own_name("key", target), connection.dialect
        named = f"{plain}_{self.request.job}"
        room = dialect.max_index_name_length or dialect.max_identifier_length
        return named if self.request.job and len(named) <= room else plain

    def _move_mark(self, connection: sa.Connection, target: Table, index: sa.Index) -> None:
        """After the labels, as it may commit at once, and only if the account may."""
        with suppress(sa.exc.SQLAlchemyError):
            schema = None if target.visible else target.schema
            found = sa.Table(
                target.name,
                sa.MetaData(),
                schema=schema,
                autoload_with=connection,
                resolve_fks=False,
            )
            marks = {str(each.name).lower(): each for each in found.indexes}
            if marks.pop(str(index.name), None) is None:
                index.create(connection)
            for name, each in marks.items():
                if name.startswith(own_name("key", target)):
                    each.drop(connection)
            connection.commit()

    @contextmanager
    def _connect(self) -> Iterator[sa.Connection]:
        with self.errors(), self.server.engine.connect() as connection:
            with suppress(NotImplementedError):
                if connection.dialect.detect_autocommit_setting(connection.connection):
                    raise self.refusal("the engine commits each statement. Give one that does not.")
            yield connection

    def _target(self, connection: sa.Connection) -> Table:
        inspector = sa.inspect(connection)
        tables = generic_tables(connection, self.request.name)
        return self.target(tables, inspector.get_schema_names(), inspector.default_schema_name)

    def _exists(self, connection: sa.Connection, target: Table) -> bool:
        tables = generic_tables(connection, self.request.name)
        return any(each.owned and str(each) == str(target) for each in tables)


def _sql_type(field: Field) -> "sa.types.TypeEngine[Any]":
    kind = kind_of(field)
    return sa.Numeric(field.type.precision, field.type.scale) if kind == "decimal" else _TYPES[kind]
