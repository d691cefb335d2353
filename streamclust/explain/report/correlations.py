"""The report on CARE's equations."""

import numpy as np
from markupsafe import Markup
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from streamclust.encoding.notation import UNITS
from streamclust.encoding.parsing import Floats
from streamclust.engine.care.findings import LOOSE, Correlation, Findings
from streamclust.engine.care.presenting import twin_of
from streamclust.explain.report.canvas import BLUE, INK, ORANGE, ROUND, Canvas, drawing, label
from streamclust.explain.report.page import render

#: How many of the strongest equations get a plot, and how many findings a line in the table.
_PLOTTED, _LISTED = 100, 500
_DAYS = "days"
_SPANS = {1: "seconds", 60: "minutes", 3600: "hours", 86_400: _DAYS}
# Days from 1970 that a calendar can show with room to spare: about the years 1000 to 9000.
_FIRST_DAY, _LAST_DAY = -350_000, 2_500_000


def correlations_page(found: Findings, name: str | None, title: str | None) -> str:
    pairs = [(finding, each) for finding in found for each in (finding, *finding.others)]
    with drawing() as canvas:
        plots = [(*pair, _plot(canvas, *pair)) for pair in pairs[:_PLOTTED]]
    return render(
        "correlations.html",
        found.settings,
        name=name,
        title=title,
        found=found,
        listed=found[:_LISTED],
        plots=plots,
        loose=LOOSE,
        equations=len(pairs),
    )


def _plot(canvas: Canvas, finding: Correlation, equation: Correlation) -> Markup:
    """The subject against the one other column, or against what the equation makes of several."""
    points = np.array(finding.points).reshape(-1, len(finding.columns))
    points = points[:, [finding.columns.index(column) for column in equation.columns]]
    subject = equation.columns.index(equation.subject)
    weights = np.array(equation.coefficients)
    weights[subject] = 0
    actual, fitted = points[:, subject], equation.intercept - points @ weights
    x, across, up = fitted, "what the equation gives", label(equation.subject, 30)
    x_unit = y_unit = equation.units.get(equation.subject)
    twin, others = twin_of(equation) if y_unit else None, np.flatnonzero(weights).tolist()
    if twin is not None:
        # Beside the span of all the times, any gap between two of them would look exact.
        others.remove(twin)
        actual, fitted = actual - points[:, twin], fitted - points[:, twin]
        x, up = fitted, f"{label(equation.subject, 14)} - {label(equation.columns[twin], 14)}"
        x_unit = y_unit = _DAYS if y_unit == UNITS["dates"] else UNITS["times"]
        others = others or [twin]
    if len(others) == 1:
        column = equation.columns[others[0]]
        x, across, x_unit = points[:, others[0]], label(column, 44), equation.units.get(column)
    (x_step, x_name), (y_step, y_name) = _step(x, x_unit), _step(actual, y_unit)
    x, actual, fitted = x / x_step, actual / y_step, fitted / y_step
    axes = canvas.plot(across + x_name, up + y_name, whole_x=False, height=270)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=ROUND))
    supporting = np.array(finding.supporting, bool)
    for rows, colour in ((~supporting, ORANGE), (supporting, BLUE)):
        axes.plot(x[rows], actual[rows], "o", color=colour, markersize=4, alpha=0.6, mew=0)
    if len(x):
        _mark(axes.xaxis, x, is_date=bool(x_unit and not x_name))
        _mark(axes.yaxis, actual, is_date=bool(y_unit and not y_name))
        ends = [x.argmin(), x.argmax()]
        axes.plot(x[ends], fitted[ends], color=INK, linewidth=0.8)
    return canvas.svg(axes, f"Scatter plot of {label(equation.readable, 200)}")


def _step(values: Floats, unit: str | None) -> tuple[int, str]:
    """What to divide an axis by, and what to add to its label. Dates are drawn in days."""
    if unit == UNITS["times"]:
        most = np.abs(values).max(initial=0)
        step = max(step for step in _SPANS if step == 1 or 3 * step <= most)
        return step, f", in {_SPANS[step]}"
    if unit == _DAYS:
        return 1, f", in {_DAYS}"
    return (1 if unit in (None, UNITS["dates"]) else max(_SPANS)), ""


def _mark(axis: Axis, values: Floats, *, is_date: bool) -> None:
    if is_date and _FIRST_DAY < values.min() <= values.max() < _LAST_DAY:
        locator = AutoDateLocator(minticks=2, maxticks=5)  # type: ignore[no-untyped-call]
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif np.ptp(values) < 1e-3 * np.abs(values).max():
        axis.set_major_formatter(ScalarFormatter(useOffset=True))
