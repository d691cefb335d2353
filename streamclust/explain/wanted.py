"""The columns and expressions that --profile and --compare name, and whether each holds amounts."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa

from streamclust.encoding import measures
from streamclust.encoding.census import take_census
from streamclust.encoding.head import Head
from streamclust.encoding.measures import NumberCensus
from streamclust.encoding.roles import Roles, columns_named, spellings
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_number, value_type
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source, as_names

_LOOKS_LIKE_SQL = re.compile(r"[-+*/%(<>=|]|::|\s(as|is|like|when|between)\s", re.I)
_QUOTED = re.compile(r"'[^']*'|\"[^\"]*\"")


@dataclass
class Wanted:
    """One column to cross with the clusters."""

    #: As it is shown, and as the cursor has it.
    name: str
    column: str
    profiled: bool = True
    compared: bool = False
    #: What makes a basket's number of its lines': "sum", "min", "max", "avg" or "distinct".
    lines: str | None = None
    #: Whether its cells are read as numbers, and as categories. With few values they are both.
    numbers: bool = False
    categories: bool = False
    #: Whether that was settled without a look at its values.
    settled: bool = False

    def settle(self, *, numbers: bool) -> None:
        self.numbers, self.categories, self.settled = numbers, self.compared or not numbers, True


def wanted_of(
    profile: Sequence[str], compare: str | None, source: Source, fitted: Roles, cursor: Cursor
) -> tuple[list[Wanted], Cursor]:
    """With a cursor that has the expressions as columns."""
    from streamclust.sources.sql.coercion import macros
    from streamclust.sources.sql.derived import DerivedCursor, Expression

    known, sql = cursor.schema.names, macros(source.missing, source.decimal)
    wanted: dict[str, Wanted] = {}
    derived: dict[str, Expression] = {}
    for text in dict.fromkeys(part for given in profile for part in _parts(given, known)):
        bare = text[1:-1].replace('""', '"') if re.fullmatch(r'"([^"]|"")*"', text) else text
        if bare != text or spellings([bare.strip()], known) or not _LOOKS_LIKE_SQL.search(text):
            [name] = columns_named([bare], cursor)
            each = Wanted(name, name)
        else:
            found = Expression.of(text, cursor, sql, "--profile")
            # An expression may take the name of a column that it reads.
            each = Wanted(found.name, text, lines=found.aggregate)
            derived[text] = found
            if found.aggregate or is_number(found.type):
                each.settle(numbers=True)
        if wanted.setdefault(each.name, each).column != each.column:
            raise InputError(f"--profile has two columns named {each.name!r}. Rename one with AS.")
    columns = {each.column: each for each in wanted.values()}
    for name in columns_named([] if compare is None else [compare], cursor):
        columns.setdefault(name, Wanted(name, name, profiled=False)).compared = True
    cursor = DerivedCursor(cursor, derived, sql, "--profile") if derived else cursor
    numbers = spellings(fitted.number_columns, known).values()
    categories = spellings(as_names(source.categorical), known).values()
    for name, each in columns.items():
        if pa.types.is_nested(value_type(cursor.schema.types[cursor.schema.names.index(name)])):
            flag = "--compare" if each.compared else "--profile"
            raise InputError(f"{flag} needs one value a row, and {name!r} holds lists or records.")
        if name in numbers or name in categories:
            each.settle(numbers=name in numbers)
    return list(columns.values()), cursor


def _parts(text: str, known: Sequence[str]) -> Iterator[str]:
    """Cut at each comma that is not within a column's name, quotes or brackets."""
    pieces = text.split(",")
    while pieces:
        starts = [",".join(pieces[:count]).strip() for count in range(1, len(pieces) + 1)]
        starts[-1] = text if text in known else starts[-1]
        named = [count for count, start in enumerate(starts) if spellings([start], known)]
        whole = (count for count, start in enumerate(starts) if _is_closed(start))
        last = named[-1] if named else next(whole, len(starts) - 1)
        if not starts[last]:
            raise InputError(f"--profile has an empty name in {text!r}.")
        yield starts[last]
        pieces = pieces[last + 1 :]


def _is_closed(text: str) -> bool:
    rest = _QUOTED.sub("", text)
    return not {"'", '"'} & {*rest} and sum(map(rest.count, "([")) <= sum(map(rest.count, ")]"))


def judge(wanted: Sequence[Wanted], roles: Roles, head: Head) -> dict[str, NumberCensus]:
    """Say of each column, from the first rows, how it is read."""
    found = {each.column: NumberCensus(each.column, roles.gaps) for each in wanted}
    for strip, batches in head.strips():
        take_census(batches, {name: found[name] for name in strip if name in found}, roles.texts)
    for each in wanted:
        census = found[each.column]
        if each.settled:
            continue
        reason, is_date = census.reason(), census.column.kind != "numbers"
        if reason == measures.FEW:
            each.numbers = each.categories = True
        else:
            # Whoever asks for a profile of numbers that merely rise, or have one length, means
            # amounts. Those that have no value yet get the benefit of the doubt.
            amounts = (*measures.AMOUNTS, measures.SERIAL, measures.FIXED_WIDTH)
            each.numbers = reason in amounts or not census.filled
            each.numbers |= reason == measures.DATES and is_date
            each.categories = each.compared or not each.numbers
    return found
