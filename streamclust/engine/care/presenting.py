"""Findings as people should read them: times as times, errors in the columns' units, and those
that only look strong last."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from streamclust.encoding.notation import UNITS
from streamclust.encoding.parsing import Floats
from streamclust.engine.care.equations import UNNOTICED, rounded, shortest, written
from streamclust.engine.care.findings import Correlation
from streamclust.runtime.text import moment

# An equation is loose if its error is over this share of the gap between its two columns.
_LOOSE = 0.1
# A coefficient is taken for 1 if that moves the equation by less than this share of its error.
_SNAP = 0.5
# A point's coordinates are good to about this share of their size, and an equation to this share
# of its subject's spread.
_PRECISION, _EXACT = 1e-14, 1e-10
_DAY = 86_400


def presented(findings: Iterable[Correlation]) -> list[Correlation]:
    """It needs only what a job folder keeps of them."""
    worded = []
    for finding in findings:
        points = np.array(finding.points).reshape(-1, len(finding.columns))
        points = points[np.array(finding.supporting, bool)]
        others = [_worded(other, points) for other in finding.others]
        first = _worded(finding, points)
        loose = all(each.loose for each in (first, *others))
        worded.append(replace(first, others=others, loose=loose))
    return sorted(worded, key=lambda finding: finding.loose)


def twin_of(equation: Correlation) -> int | None:
    """The place of the column that the subject is simply offset from, as an end from its start."""
    unit, terms = equation.units.get(equation.subject), np.count_nonzero(equation.coefficients)
    for place, column in enumerate(equation.columns):
        alike = equation.units.get(column) == unit and (terms == 2 or _is_moment(unit))
        if alike and abs(equation.coefficients[place] + 1) < 0.01:
            return place
    return None


def _span(seconds: float) -> str:
    """Such as 11 min 40 s."""
    if seconds < 60:
        return f"{seconds:.9g} s"
    days, rest = divmod(round(seconds, 6), _DAY)
    parts = zip(
        (days, rest // 3600, rest // 60 % 60, round(rest % 60, 6)),
        ("day" if days == 1 else "days", "h", "min", "s"),
        strict=True,
    )
    return " ".join(f"{amount:,.9g} {name}" for amount, name in parts if amount)


def _is_moment(unit: str | None) -> bool:
    return unit not in (None, UNITS["times"])


def _moment(value: float, unit: str) -> str:
    return moment(value if unit == UNITS["dates"] else value / _DAY, "dates")


def _amount(value: float, unit: str | None) -> str:
    """A difference between two values of a column."""
    if unit is None or not value:
        return f"{value:,.15g}"
    if unit == UNITS["dates"]:
        return f"{value:,.15g} {'day' if value == 1 else 'days'}"
    return _span(value)


def _worded(equation: Correlation, points: Floats) -> Correlation:
    """`points` are those that support it."""
    unit, error, text = equation.units.get(equation.subject), equation.rmse, equation.equation
    subject, twin = equation.columns.index(equation.subject), twin_of(equation)
    weights, loose = np.array(equation.coefficients), False
    if len(points) and not error and (unit is not None or twin is not None):
        # An error of seconds is too small a share of years for the search to tell from none.
        off = float(np.sqrt(np.mean((points @ weights - equation.intercept) ** 2)))
        size = float((np.abs(points) @ np.abs(weights)).max())
        error = off if off > max(_PRECISION * size, _EXACT * points[:, subject].std()) else 0.0
    if len(points) and twin is not None:
        gaps = points[:, subject] - points[:, twin]
        # A mere copy with noise has no gap to speak of, and claims none.
        claims_gap = unit is not None or abs(gaps.mean()) > _SNAP * error
        loose = bool(claims_gap and error > _LOOSE * np.sqrt(np.mean(gaps**2)))
    if len(points) and unit is not None:
        text = _with_times(equation, points, error, unit)
    shown = float(f"{error:.2g}")
    if unit not in (None, UNITS["dates"]):
        shown = _round_span(error, error / 20)
    return replace(
        equation, rmse=error, readable=text, typical_error=_amount(shown, unit), loose=loose
    )


def _with_times(equation: Correlation, points: Floats, error: float, unit: str) -> str:
    weights, means = np.array(equation.coefficients), points.mean(axis=0)
    spreads = np.maximum(points.std(axis=0), np.finfo(float).tiny)
    least = _PRECISION * float(np.abs(means) @ np.abs(weights))
    shown = np.array(rounded(weights.tolist(), spreads, max(UNNOTICED * error, least)))
    # Times lie so far from 1970 that a coefficient of 1.0001 would put days into the constant.
    timed = np.array([column in equation.units for column in equation.columns])
    whole = timed & (np.abs(np.abs(weights) - 1) * spreads <= _SNAP * error)
    shown[whole] = np.sign(weights[whole])
    exact = equation.intercept + float((shown - weights) @ means)
    slack = max(3 * UNNOTICED * error, 10 * least)
    intercept = shortest(exact, slack) if unit == UNITS["dates"] else _round_span(exact, slack)
    moments = np.array([_is_moment(equation.units.get(column)) for column in equation.columns])
    constant = partial(_amount, unit=unit)
    if _is_moment(unit) and np.count_nonzero(shown[moments]) == 1 and intercept > 0:
        constant = partial(_moment, unit=unit)  # the only moment on the right
    subject = equation.columns.index(equation.subject)
    return written(equation.columns, subject, shown.tolist(), intercept, constant)


def _round_span(seconds: float, slack: float) -> float:
    """In the largest whole unit that keeps it within `slack`."""
    choices = (round(seconds / step) * step for step in (_DAY, 3600, 600, 60, 10, 1))
    near = (float(each) for each in choices if abs(each - seconds) <= slack)
    return next(near, shortest(seconds, slack))
