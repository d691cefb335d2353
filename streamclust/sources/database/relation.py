"""What is known about a table, view or query, and the statements that read it."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from streamclust.db.tables import quote
from streamclust.errors import InputError
from streamclust.runtime.arrays import Array

#: A key value in a position, in a form that its database reads back exactly.
Mark = int | str

_QUOTED = re.compile(r"""'[^']*'|`[^`]*`|--[^\n]*|"((?:[^"]|"")*)\"""")
_QUERY_END = re.compile(r"(;\s*(--[^\n'\"]*\s*)*)+\Z")


@dataclass(frozen=True)
class Column:
    name: str
    type: pa.DataType
    #: The SQL that selects it from the relation, whose alias is `t`.
    expression: str
    #: The type as its database would declare it, if known.
    sql_type: str = ""
    nullable: bool = True
    #: Turns a driver's values into an array, where Arrow's own conversion would not do.
    convert: Callable[[Sequence[Any]], Array] | None = None

    def text(self, expression: str) -> "Column":
        """A text column derived from this one."""
        return Column(self.name, pa.string(), expression)


@dataclass(frozen=True)
class Relation:
    #: The SQL that follows FROM.
    source: str
    columns: Sequence[Column]
    primary_key: tuple[str, ...] = ()
    #: The columns with which an index begins.
    indexed: frozenset[str] = frozenset()
    #: An estimate, for the progress bar.
    rows: int | None = None
    #: The hidden number of each row in a database file.
    row_id: Column | None = None
    #: The user's condition, in brackets.
    where: str = ""


@dataclass(frozen=True)
class Term:
    """How the rows are sorted by one key column."""

    column: Column
    #: The SQL to sort by, and as a rule to compare by.
    order: str
    #: Whole numbers or text: the marks that a read can go on after.
    mark: Column
    #: Equal wherever the database calls two keys equal. Without it, the marks are.
    tie: Column | None = None
    #: The SQL to compare with a mark, if `order` cannot tell all its values apart there.
    exact: str = ""


@dataclass(frozen=True)
class Select:
    """The rows whose key has a NULL, or else the others in order, from after a key."""

    columns: Sequence[Column]
    terms: Sequence[Term] = ()
    null_keys: bool = False
    after: Sequence[Mark] = ()

    def is_key(self, column: Column) -> bool:
        return any(term.column.name == column.name for term in self.terms)

    def sql(self, relation: Relation, bounds: Sequence[str]) -> str:
        """The statement, given a literal or a placeholder for each mark of `after`."""
        selected = ", ".join(f"{c.expression} AS c{i}" for i, c in enumerate(self.columns))
        sql = f"SELECT {selected} FROM {relation.source} AS t"
        nullable = [term.order for term in self.terms if term.column.nullable]
        conditions = [relation.where] if relation.where else []
        if self.null_keys:
            conditions.append("(" + " OR ".join(f"{each} IS NULL" for each in nullable) + ")")
            return f"{sql} WHERE " + " AND ".join(conditions)
        order = [term.order for term in self.terms]
        conditions += [f"{each} IS NOT NULL" for each in nullable]
        if bounds:
            # Unlike a comparison of rows, this form seeks in an index on every database.
            compared = [term.exact or term.order for term in self.terms]
            above = f"{compared[-1]} > {bounds[-1]}"
            for each, bound in zip(compared[-2::-1], bounds[-2::-1], strict=True):
                above = f"{each} >= {bound} AND ({each} > {bound} OR {above})"
            conditions.append(above)
        if conditions:
            sql += " WHERE " + " AND ".join(conditions)
        return f"{sql} ORDER BY {', '.join(order)}" if order else sql


def bare_query(query: str) -> str:
    """The user's query without the semicolon that may end it."""
    bare = _QUERY_END.sub("", query.strip())
    if not bare:
        raise InputError("The query is empty.")
    return bare


def backquoted(sql: str, is_name: Callable[[str], bool]) -> str:
    """With names in backquotes, for a database that may take "Unit Price" for text."""

    def requote(token: re.Match[str]) -> str:
        name = (token[1] or "").replace('""', '"')
        return quote(name, "`") if name and is_name(name) else token[0]

    return _QUOTED.sub(requote, sql)


def subquery(query: str) -> str:
    # The line break ends a comment on the last line.
    return f"({bare_query(query)}\n)"
