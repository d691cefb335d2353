"""Finds the columns whose values would make useless items: identifiers and measurements.

A column is judged on the table's first rows, so that it is not encoded for nothing, and again
on all of them, since the first rows of a sorted table can mislead.
"""

import numpy as np

from streamclust._ext.vocabulary import Vocabulary
from streamclust.encoding.census import Census, censuses
from streamclust.encoding.head import Head
from streamclust.encoding.roles import Roles

HEAD_ROWS = 20_000
#: No column of categories has more values than this.
MOST_VALUES = 100_000

IDENTIFIER = "the values look like identifiers"
MEASUREMENT = "the values are continuous numbers"
FORMATTED = "the values are continuous numbers with commas or units"
QUANTITY = "the values are many different numbers or dates"
CURES = {
    IDENTIFIER: "--columns overrides this.",
    MEASUREMENT: "--bin cuts a number into ranges, and --columns overrides this.",
    FORMATTED: "--bin needs them written like 1234.5, and --columns overrides this.",
    QUANTITY: "--bin cuts a number into ranges, and --columns overrides this.",
}

FEW_NUMBERS = 30
_MANY_NUMBERS = 1_000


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


def screen_head(roles: Roles, head: Head, settled: set[str]) -> None:
    """Leave columns out of `roles` on the evidence of the first rows. `settled` ones stay."""
    judge = _numeric_objection if roles.numeric else objection
    unsettled = {*roles.columns, *roles.numeric} - settled
    verdicts: dict[str, str | None] = {}
    for names, batches in head.strips():
        if judged := [name for name in names if name in unsettled]:
            verdicts |= {n: judge(c) for n, c in censuses(batches, judged, roles.texts).items()}
    for name in roles.columns + roles.numeric:
        if why := verdicts.get(name):
            roles.left_out[name] = why
    roles.columns = roles.item_columns
    roles.numeric = [name for name in roles.numeric if name not in roles.left_out]


def drop_overgrown(roles: Roles, vocabulary: Vocabulary) -> None:
    """Stop encoding an identifier that the first rows hid, before it fills the memory."""
    if len(vocabulary) > MOST_VALUES:
        for j in np.flatnonzero(np.bincount(vocabulary.item_columns()) > MOST_VALUES):
            roles.left_out[roles.columns[j]] = IDENTIFIER


def _numeric_objection(census: Census) -> str | None:
    numbers = census.numbers
    if numbers is None or not len(numbers):
        return "the values are not all numbers"
    counting = census.filled == len(numbers) >= 20 and (numbers == np.floor(numbers)).all()
    return IDENTIFIER if counting and (np.diff(numbers) > 0).all() else None


def _ordinal(census: Census) -> bool:
    return census.share("ordinal") > 0.9
