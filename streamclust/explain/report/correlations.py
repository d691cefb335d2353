"""The report on CARE's equations."""

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from streamclust.engine.care.findings import Correlation, Findings
from streamclust.explain.report.canvas import BLUE, INK, ORANGE, ROUND, Canvas, drawing, label
from streamclust.explain.report.page import render

#: How many of the strongest equations get a plot, and how many findings a line in the table.
_PLOTTED, _LISTED = 100, 500


def correlations_page(found: Findings, name: str | None) -> str:
    pairs = [(finding, each) for finding in found for each in (finding, *finding.others)]
    with drawing() as canvas:
        plots = [(*pair, _plot(canvas, *pair)) for pair in pairs[:_PLOTTED]]
    return render(
        "correlations.html",
        found.settings,
        name=name,
        found=found,
        listed=found[:_LISTED],
        plots=plots,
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
    x, across = fitted, "what the equation gives"
    if len(others := np.flatnonzero(weights)) == 1:
        x, across = points[:, others[0]], label(equation.columns[others[0]], 44)
    axes = canvas.plot(across, label(equation.subject, 30), whole_x=False, height=270)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=ROUND))
    supporting = np.array(finding.supporting, bool)
    for rows, colour in ((~supporting, ORANGE), (supporting, BLUE)):
        axes.plot(x[rows], actual[rows], "o", color=colour, markersize=4, alpha=0.6, mew=0)
    if len(x):
        for axis, values in ((axes.xaxis, x), (axes.yaxis, actual)):
            if np.ptp(values) < 1e-3 * np.abs(values).max():  # as with times: ticks need an offset
                axis.set_major_formatter(ScalarFormatter(useOffset=True))
        ends = [x.argmin(), x.argmax()]
        axes.plot(x[ends], fitted[ends], color=INK, linewidth=0.8)
    return canvas.svg(axes, f"Scatter plot of {label(equation.equation, 200)}")
