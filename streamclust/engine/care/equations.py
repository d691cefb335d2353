"""From a plane in standard units to equations that people can read."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from streamclust.encoding.notation import NumberColumn
from streamclust.encoding.parsing import Floats
from streamclust.engine.care.findings import Correlation
from streamclust.methods.care.check import Relation, supporting
from streamclust.methods.care.sample import Sample

_POINTS = 300
# Coefficients are rounded where that moves the equation by less than this share of a deviation,
_ARITHMETIC = 1e-12
# and for show where it moves it by less than this share of its error.
UNNOTICED = 0.05


def describe(relation: Relation, sample: Sample, columns: Sequence[NumberColumn]) -> Correlation:
    """`columns` are those of the sample."""
    own = [columns[index] for index in relation.columns]
    names = [column.name for column in own]
    units = sample.units.take(relation.columns)
    spreads = relation.deviation * units.scale
    means = [units.number(index, mean) for index, mean in enumerate(relation.mean)]
    equations = []
    for subject, weights in _solved(relation.normals):
        spread = float(spreads[subject])
        exact = (weights * (spread / spreads)).tolist()
        coefficients = rounded(exact, spreads, _ARITHMETIC * spread)
        error = spread * math.sqrt(relation.variance * math.fsum(weights**2))
        slack = max(UNNOTICED * error, 1e3 * _ARITHMETIC * spread)
        shown = rounded(coefficients, spreads, slack)
        equations.append(
            Correlation(
                columns=names,
                coefficients=coefficients,
                intercept=shortest(_dot(coefficients, means), _ARITHMETIC * spread),
                support=relation.support,
                objective=relation.objective,
                equation=written(names, subject, shown, shortest(_dot(shown, means), 3 * slack)),
                subject=own[subject].name,
                rmse=error,
                units={column.name: column.unit for column in own if column.unit},
            )
        )
    values = sample.values[:, : 4 * _POINTS]
    rows = np.flatnonzero(np.isfinite(values[relation.columns]).all(axis=0))[:_POINTS]
    points = values[relation.columns][:, rows].T * units.scale + units.shift + units.center
    first, *others = equations
    supports = supporting(relation, values)[rows]
    return replace(first, others=others, points=points.tolist(), supporting=supports.tolist())


def _solved(normals: Floats) -> list[tuple[int, Floats]]:
    """Each equation with its subject, whose weight is 1 in it and 0 in the others."""
    rows, subjects = normals.copy(), []
    for row in rows:
        subjects.append(_subject(row))
        row /= row[subjects[-1]]
        for other in rows:
            if not np.shares_memory(other, row):
                other -= other[subjects[-1]] * row
    return sorted(zip(subjects, rows, strict=True), key=lambda pair: pair[0])


def _subject(weights: Floats) -> int:
    """A column that is the sum of the others, as a total is; or else the one that weighs most."""
    sizes = np.abs(weights) / np.abs(weights).max()
    signs = np.sign(weights) * (sizes > 1e-9)
    alone = [i for i, sign in enumerate(signs) if (signs == sign).sum() == 1 and sizes[i] > 0.25]
    return alone[-1] if alone else int(np.flatnonzero(sizes > 1 - 1e-9)[-1])


def _dot(coefficients: Sequence[float], means: Sequence[Fraction]) -> float:
    """Exactly, because large offsets cancel. Each coefficient is the decimal that it prints as."""
    return float(sum(Fraction(repr(c)) * mean for c, mean in zip(coefficients, means, strict=True)))


def rounded(coefficients: Sequence[float], spreads: Floats, slack: float) -> list[float]:
    return [shortest(c, slack / spread) for c, spread in zip(coefficients, spreads, strict=True)]


def shortest(value: float, slack: float) -> float:
    """The number with the fewest digits within `slack` of `value`."""
    choices = (0.0, *(float(f"{value:.{digits}e}") for digits in range(16)))
    return next((choice for choice in choices if abs(choice - value) <= slack), value)


def written(
    columns: Sequence[str],
    subject: int,
    coefficients: Sequence[float],
    intercept: float,
    constant: Callable[[float], str] = "{:.15g}".format,
) -> str:
    names = [name if re.fullmatch(r"[^\W\d][\w.]*", name) else repr(name) for name in columns]
    terms = [
        (-c, name if abs(c) == 1 else f"{abs(c):.15g} * {name}")
        for index, (c, name) in enumerate(zip(coefficients, names, strict=True))
        if c and index != subject
    ]
    terms.sort(key=lambda term: term[0] < 0)
    if intercept or not terms:
        leads = intercept > 0 and all(value < 0 for value, _ in terms)
        terms.insert(0 if leads else len(terms), (intercept, constant(abs(intercept))))
    right = " ".join(f"{'-' if value < 0 else '+'} {text}" for value, text in terms)
    return f"{names[subject]} = {'-' if right[0] == '-' else ''}{right[2:]}"
