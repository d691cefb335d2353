"""Labels to any other database, through SQLAlchemy: DELETE and INSERT in one transaction.

Nothing is assumed of the server. Some commit a CREATE or an ALTER at once, so each is undone by
hand after a failure, and some have no indexes, so each way to mark a table is tried in turn.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
import sqlalchemy as sa
from sqlalchemy.dialects import mysql
from sqlalchemy.schema import CreateColumn, CreateTable, SetTableComment

from streamclust.db.generic import generic_tables, marking_names
from streamclust.db.marks import Mark
from streamclust.db.tables import Table
from streamclust.runtime.names import listing
from streamclust.runtime.spill import Spill
from streamclust.sinks.table.additions import added_columns
from streamclust.sinks.table.labels import Field, Labels, kind_of
from streamclust.sinks.table.writer import ServerWriter, own_name

_SqlType: TypeAlias = "sa.types.TypeEngine[Any]"

_WIDTH = 255
# Their plain types would drop the fractions of a second, and some letters.
_MYSQL = ("mysql", "mariadb")
_TYPES: dict[str, _SqlType] = {
    "boolean": sa.Boolean(),
    "date": sa.Date(),
    "time": sa.Time().with_variant(mysql.TIME(fsp=6), *_MYSQL),
    "text": sa.UnicodeText().with_variant(mysql.TEXT(charset="utf8mb4"), *_MYSQL),
    "bytes": sa.LargeBinary(),
    "uuid": sa.Uuid(as_uuid=False),
    "float32": sa.Double(),
    "float64": sa.Double(),
    "int16": sa.SmallInteger(),
    "int32": sa.Integer(),
    "int64": sa.BigInteger(),
    "uint64": sa.Numeric(20, 0),
    "instant": sa.DateTime(timezone=True).with_variant(mysql.DATETIME(fsp=6), *_MYSQL),
    "timestamp": sa.DateTime().with_variant(mysql.DATETIME(fsp=6), *_MYSQL),
}
#: How a dialect or its server says that it cannot do something.
_REFUSED = (sa.exc.SQLAlchemyError, NotImplementedError)


class GenericWriter(ServerWriter):
    def check(self) -> None:
        with self._connect() as connection:
            self._target(connection)

    def rehearse(self, labels: Labels) -> None:
        with self._connect() as connection, ExitStack() as undo:
            table = self._prepare(connection, self._target(connection), labels, {}, undo)
            # No row is touched, since the server may have no transaction to roll back.
            never = sa.text("1 = 0")
            one_row = sa.select(sa.literal_column("0").label("n")).subquery("t")
            nothing = sa.select(*(sa.null().label(f"c{i}") for i in range(len(table.c))))
            connection.execute(table.delete().where(never))
            connection.execute(
                table.insert().from_select(list(table.c), nothing.select_from(one_row).where(never))
            )

    def publish(self, labels: Labels) -> None:
        texts = [f.name for f in labels.fields if f.name in labels.key and f.type == pa.string()]
        longest = dict.fromkeys(texts, 0)
        with closing(Spill(self.request.resources.scratch)) as spill:
            for batch in labels.batches(10_000):
                spill.add(batch)
                for name in texts:
                    longest[name] = max(longest[name], pc.max(pc.utf8_length(batch[name])).as_py())
            with self._connect() as connection:
                target = self._target(connection)
                with ExitStack() as undo:
                    table = self._prepare(connection, target, labels, longest, undo)
                    connection.execute(table.delete().where(sa.true()))
                    for batch in spill.drain():
                        connection.execute(table.insert(), batch.to_pylist())
                    connection.commit()
                    undo.pop_all()
                if target.owned:
                    self._tidy(connection, table, labels)

    def _prepare(
        self,
        connection: sa.Connection,
        target: Table,
        labels: Labels,
        longest: Mapping[str, int],
        undo: ExitStack,
    ) -> sa.Table:
        """Make the table, or give it the columns that it lacks. `undo` takes that back."""

        def described() -> sa.Table:
            widths = {name: max(_WIDTH, longest.get(name, 0)) for name in labels.key}
            columns = [sa.Column(f.name, _sql_type(f, widths.get(f.name))) for f in labels.fields]
            schema = None if target.visible else target.schema
            return sa.Table(target.name, sa.MetaData(), *columns, schema=schema)

        if not target.owned:
            return self._create(connection, described, labels, undo)
        table = described()
        for name in self._lacking(connection, target, labels, longest):
            undo.callback(_if_possible, connection, partial(_drop_column, table, name))
            _add_column(table.c[name], connection)
        return table

    def _create(
        self,
        connection: sa.Connection,
        described: Callable[[], sa.Table],
        labels: Labels,
        undo: ExitStack,
    ) -> sa.Table:
        for way in ("index", "comment" if connection.dialect.supports_comments else "check"):
            table, mark = described(), self.mark(labels)
            if way == "check":
                name = own_name("key", Table("", table.name))
                table.append_constraint(sa.CheckConstraint(table.c.cluster.is_not(None), name))
            with ExitStack() as attempt:
                connection.execute(CreateTable(table))
                attempt.callback(_if_possible, connection, table.drop)
                try:
                    if way == "index":
                        key = (table.c[each] for each in labels.key)
                        sa.Index(self._index_name(connection, table, mark), *key).create(connection)
                    elif way == "comment":
                        _set_comment(table, mark, connection)
                except _REFUSED:
                    if connection.invalidated:
                        raise
                    continue
                # A server may also accept a statement, and keep nothing of it.
                if any(each.owned for each in self._namesakes(connection, table)):
                    undo.push(attempt.pop_all())
                    return table
        raise self.refusal(
            "this database keeps no index, comment or check by which streamclust could know its "
            "own table again. Write the labels to a file, and load that."
        )

    def _lacking(
        self, connection: sa.Connection, target: Table, labels: Labels, longest: Mapping[str, int]
    ) -> list[str]:
        """The columns to add. Raises unless the labels then fit, and cost nobody a column."""
        assert target.mark is not None
        schema = None if target.visible else target.schema
        found = sa.inspect(connection).get_columns(target.name, schema)
        names, fixed = [each["name"] for each in found], [*labels.key, "cluster"]
        theirs = set(added_columns(names, target.mark))
        if names[: len(fixed)] != fixed or theirs - set(labels.names):
            raise self.refusal(
                f"it has the columns {listing(names)}, which cannot be changed in one step in "
                "this database. Drop it, or choose another name."
            )
        self.keepable(target, names, [])
        for each in found:
            width = getattr(each["type"], "length", None)
            if width and longest.get(each["name"], 0) > width:
                raise self.refusal(
                    f"its column {each['name']!r} holds {width} characters, and a key has "
                    f"{longest[each['name']]}. Drop it, or widen that column."
                )
        return [name for name in labels.names if name not in names]

    def _tidy(self, connection: sa.Connection, table: sa.Table, labels: Labels) -> None:
        """After the labels, as each step may commit at once, and only as far as the account may."""

        def extras() -> list[str]:
            found = sa.inspect(connection).get_columns(table.name, table.schema)
            return [each["name"] for each in found[len(labels.key) + 1 :]]

        def move_mark(connection: sa.Connection) -> None:
            mark = Mark(self.request.job, tuple(extras()))
            old = marking_names(sa.inspect(connection).get_indexes, table.name, table.schema)
            new = self._index_name(connection, table, mark)
            key = [table.c[each] for each in labels.key]
            if not old and connection.dialect.supports_comments:
                _set_comment(table, mark, connection)
            if old and new not in map(str.lower, old):
                sa.Index(new, *key).create(connection)
            for name in old:
                if name.lower() != new:
                    sa.Index(name, *key).drop(connection)

        with suppress(*_REFUSED):
            for name in set(extras()) - set(labels.names):
                _if_possible(connection, partial(_drop_column, table, name))
        _if_possible(connection, move_mark)

    def _index_name(self, connection: sa.Connection, table: sa.Table, mark: Mark) -> str:
        """It marks the table as ours, and names the job if there is room."""
        plain = own_name(f"key{len(mark.extras) or ''}", Table("", table.name))
        named, dialect = f"{plain}_{mark.job}", connection.dialect
        room = dialect.max_index_name_length or dialect.max_identifier_length
        return named if mark.job and len(named) <= room else plain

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

    def _namesakes(self, connection: sa.Connection, table: sa.Table) -> list[Table]:
        return [
            each
            for each in generic_tables(connection, self.request.name)
            if (each.name, None if each.visible else each.schema) == (table.name, table.schema)
        ]


def _if_possible(connection: sa.Connection, change: Callable[[sa.Connection], object]) -> None:
    """In a transaction of its own, once the one in hand is rolled back."""
    with suppress(*_REFUSED):
        connection.rollback()
        try:
            change(connection)
            connection.commit()
        finally:
            connection.rollback()


def _set_comment(table: sa.Table, mark: Mark, connection: sa.Connection) -> None:
    table.comment = str(mark)
    connection.execute(SetTableComment(table))


def _add_column(column: "sa.Column[Any]", connection: sa.Connection) -> None:
    definition = CreateColumn(column).compile(dialect=connection.dialect)
    word = "" if connection.dialect.name in ("mssql", "oracle") else "COLUMN "
    _alter(column.table, f"ADD {word}{definition}", connection)


def _drop_column(table: sa.Table, name: str, connection: sa.Connection) -> None:
    _alter(table, f"DROP COLUMN {connection.dialect.identifier_preparer.quote(name)}", connection)


def _alter(table: sa.Table, change: str, connection: sa.Connection) -> None:
    name = connection.dialect.identifier_preparer.format_table(table)
    connection.exec_driver_sql(f"ALTER TABLE {name} {change}")


def _sql_type(field: Field, key_width: int | None) -> _SqlType:
    kind = kind_of(field)
    if kind == "text" and key_width:
        return sa.Unicode(key_width)
    return sa.Numeric(field.type.precision, field.type.scale) if kind == "decimal" else _TYPES[kind]
