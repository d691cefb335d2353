"""Gives columns their roles on the evidence of their values: items, numbers or left out.

A column is judged on the table's first rows, so that it is not encoded for nothing, and again
on all of them, since the first rows of a sorted table can mislead.
"""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pyarrow as pa

from streamclust._ext.vocabulary import Vocabulary
from streamclust.encoding import measures
from streamclust.encoding.census import Census, take_census
from streamclust.encoding.head import Head
from streamclust.encoding.measures import NumberCensus
from streamclust.encoding.notation import NumberColumn, settle
from streamclust.encoding.numbers import kind_of
from streamclust.encoding.roles import ASKED, DURATIONS, Roles
from streamclust.errors import InputError
from streamclust.runtime.arrays import is_text, value_type

HEAD_ROWS = 20_000
#: No column of categories has more values than this.
MOST_VALUES = 100_000

IDENTIFIER = "the values look like identifiers"
MEASUREMENT = "the values are continuous numbers"
FORMATTED = "the values are continuous numbers with commas or units"
QUANTITY = "the values are many different numbers or dates"
MOMENTS = "the values are dates or times"
NOT_PLAIN = "the values are numbers with commas, units or words among them"
LATE = "the values are numbers, which the job was not fitted on"
#: The reasons that a fit on other rows might not find.
BY_VALUES = (IDENTIFIER, MEASUREMENT, FORMATTED, QUANTITY)

FEW_NUMBERS = 30
_MANY_NUMBERS = 1_000


def cure(why: str, *, mixed: bool) -> str:
    """How to use a column that was left out for this reason."""
    if why in (MEASUREMENT, FORMATTED, QUANTITY):
        if mixed:
            return "--numeric uses them as numbers, and --categorical as categories."
        return "--bin cuts a number into ranges, and --columns overrides this."
    return {
        IDENTIFIER: "--numeric or --categorical overrides this."
        if mixed
        else "--columns overrides this.",
        MOMENTS: "--numeric uses them as points in time, if written like 2024-12-31 or 23:59:00.",
        NOT_PLAIN: "--numeric overrides this.",
        LATE: "--refit takes them in.",
    }.get(why, "")


def objection(census: Census) -> str | None:
    """Why a column should be left out, if it should."""
    distinct, numbers = census.distinct, census.numbers
    share = distinct / census.filled if census.filled else 0.0
    if distinct < 10:
        return None
    if numbers is None:
        # A stray NA among measurements does not make them categories.
        fractional = census.share("decimal") > 0.5
    else:
        fractional = bool((numbers != np.floor(numbers))[np.isfinite(numbers)].any())
    if fractional and (distinct > FEW_NUMBERS or share >= 0.9):
        dressed = numbers is None and census.share("plain") <= 0.5
        return FORMATTED if dressed else MEASUREMENT
    if (
        distinct > MOST_VALUES
        or (distinct >= 20 and share >= 0.9)
        or (distinct >= 200 and share > 0.5)
    ):
        return IDENTIFIER
    if distinct > _MANY_NUMBERS and _ordinal(census):
        return QUANTITY
    return None


def doubtful(census: Census) -> bool:
    """Whether a column that is kept may be a quantity all the same, such as an age."""
    return census.distinct > FEW_NUMBERS and _ordinal(census)


def screen_head(
    roles: Roles,
    head: Head,
    settled: Collection[str] = (),
    *,
    keep: bool = False,
    fitted: bool = False,
) -> dict[str, NumberColumn]:
    """Give roles on the evidence of the first rows. Returns how the numbers there are written.

    Args:
        settled: The columns that have their roles already.
        keep: Whether every column is to be used, one way or another.
        fitted: Whether the job has its numeric columns, and can take no more.
    """
    order = roles.numeric + roles.columns
    judged = {name for name in order if name not in settled and roles.reasons.get(name) != ASKED}
    numbers, seen, blank = set(roles.numeric), {}, set()
    read = {*roles.number_columns, *(judged if roles.mixed else ())}
    for name, census in _censuses(roles, head, judged, read):
        why = None
        if isinstance(census, NumberCensus):
            seen[name] = census.column
            if roles.reasons.get(name) == ASKED and not (fitted or census.readable):
                raise InputError(
                    f"--numeric names {name!r}, which holds no numbers but text such as "
                    f"{census.column.stray!r}. Dates must be written like 2024-12-31."
                )
        if name not in judged:
            continue
        if not census.filled:
            blank.add(name)
        if roles.mixed and isinstance(census, NumberCensus):
            reason = roles.reasons.setdefault(name, census.reason())
            is_date = reason == measures.DATES
            if reason in (*measures.AMOUNTS, DURATIONS) or (
                is_date and keep and len(census.values)
            ):
                why = LATE if fitted else None
                numbers.add(name)
            elif not keep:
                why = MOMENTS if is_date else objection(census)
                why = IDENTIFIER if why and not is_date and _is_code(census, reason) else why
        elif not keep:
            why = _numeric_objection(census) if name in numbers else objection(census)
        if why:
            roles.left_out[name] = why
    if roles.mixed and not (fitted or roles.binned) and set(order) <= {*roles.left_out, *blank}:
        _make_do_with_dates(roles, numbers, seen)
    roles.columns = [name for name in roles.item_columns if name not in numbers]
    roles.numeric = [name for name in order if name in numbers and name not in roles.left_out]
    roles.reasons = {n: why for n, why in roles.reasons.items() if n not in roles.left_out}
    return seen


def _is_code(census: NumberCensus, reason: str) -> bool:
    return reason in measures.CODES or not census.readable


def _make_do_with_dates(roles: Roles, numbers: set[str], seen: Mapping[str, NumberColumn]) -> None:
    for name in [name for name, why in roles.left_out.items() if why == MOMENTS]:
        del roles.left_out[name]
        if seen[name].kind != "numbers":
            numbers.add(name)


def look_at_numbers(roles: Roles, head: Head) -> dict[str, NumberColumn]:
    """How the first rows write the numbers of columns that have their roles."""
    found = _censuses(roles, head, (), roles.number_columns)
    return {name: census.column for name, census in found if isinstance(census, NumberCensus)}


def in_text(roles: Roles, schema: pa.Schema) -> list[str]:
    """The number columns whose cells are text, and so may be written in several ways."""
    texts = {field.name for field in schema if is_text(value_type(field.type))}
    return [name for name in roles.number_columns if name in texts]


def notations(
    roles: Roles,
    seen: Mapping[str, NumberColumn],
    schema: pa.Schema,
    before: Roles | None,
    told: str | None,
) -> dict[str, NumberColumn]:
    """How to read each number column. `told` is the value of --decimal."""
    texts, columns = set(in_text(roles, schema)), []
    kinds = {field.name: kind_of(value_type(field.type)) for field in schema}
    for name in roles.number_columns:
        # How a typed number looks as text says nothing of how the source writes.
        typed = NumberColumn(name, kind=kinds.get(name, "numbers"))
        columns.append(seen.get(name, typed) if name in texts else typed)
    last = before.notations_for(roles.number_columns) if before else {}
    return settle(columns, last, {"point": ".", "comma": ",", None: None}[told])


def _censuses(
    roles: Roles, head: Head, names: Collection[str], as_numbers: Collection[str]
) -> Iterator[tuple[str, Census]]:
    for strip, batches in head.strips():
        found = {
            name: NumberCensus(name, roles.gaps) if name in as_numbers else Census()
            for name in strip
            if name in names or name in as_numbers
        }
        if found:
            take_census(batches, found, roles.texts)
            yield from found.items()


def drop_overgrown(roles: Roles, vocabulary: Vocabulary) -> None:
    """Stop encoding an identifier that the first rows hid, before it fills the memory."""
    if len(vocabulary) > MOST_VALUES:
        for j in np.flatnonzero(np.bincount(vocabulary.item_columns()) > MOST_VALUES):
            if roles.reasons.get(roles.columns[j]) != ASKED:
                roles.left_out[roles.columns[j]] = IDENTIFIER


def _numeric_objection(census: Census) -> str | None:
    numbers = census.numbers
    if numbers is None or not len(numbers):
        dressed = isinstance(census, NumberCensus) and census.reason() in measures.AMOUNTS
        return NOT_PLAIN if dressed else "the values are not all numbers"
    counting = census.filled == len(numbers) >= 20 and (numbers == np.floor(numbers)).all()
    return IDENTIFIER if counting and (np.diff(numbers) > 0).all() else None


def _ordinal(census: Census) -> bool:
    return census.share("ordinal") > 0.9
