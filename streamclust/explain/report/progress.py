"""Charts of how a job came to its clusters: the scans, the choices, and the runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from streamclust.explain.report.canvas import BLUE, MUTED, ORANGE, ROUND, SERIES, Canvas, compact
from streamclust.store.manifest import Scan


def moves(canvas: Canvas, scans: Sequence[Scan]) -> Markup:
    axes = canvas.plot("scan", "rows moved")
    numbers, moved = [scan.number for scan in scans], [scan.moved for scan in scans]
    bars = axes.bar(numbers, moved, 0.6, color=BLUE)
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    powers = len(str(max(moved)))
    axes.set_yticks([0, *(10**power for power in range(1, powers + 1, 1 + powers // 7))])
    axes.set(xlim=(0.3, max(len(scans), 3) + 0.7), ylim=(0, max(10, 5 * max(moved))))
    axes.set_xticks(numbers[:: 1 + len(scans) // 11])
    compact(axes.yaxis)
    if len(scans) <= 6:
        axes.bar_label(bars, [f"{rows:,}" for rows in moved], padding=3, size=11, color=MUTED)
    return canvas.svg(axes, "Rows moved in each scan")


def objective(canvas: Canvas, scans: Sequence[Scan]) -> Markup:
    axes = canvas.plot("scan", "")
    numbers, values = [scan.number for scan in scans], np.array([s.objective for s in scans])
    axes.plot(numbers, values, "o-", color=BLUE, markersize=5)
    # A change in the sixth digit is no change, and should not fill the chart.
    room = max(0.1 * np.ptp(values), 0.001 * np.abs(values).max()) or 1
    axes.set(xlim=(0.5, len(scans) + 0.5), ylim=(values.min() - room, values.max() + room))
    return canvas.svg(axes, "The objective after each scan")


def choice(
    canvas: Canvas, scores: Sequence[dict[str, Any]], setting: str, chosen: float, unit: str
) -> Markup:
    axes = canvas.plot(setting, unit, whole_x=setting == "clusters")
    tried, gains = [each[setting] for each in scores], [each["score"] for each in scores]
    axes.plot(tried, gains, "o-", color=BLUE, markersize=4)
    if max(tried) > 20:
        axes.set_xscale("log")
        axes.minorticks_off()
        axes.set_xticks([k for k in (1, 2, 5, 10, 20, 50, 100) if k <= max(tried)])
        compact(axes.xaxis)
    axes.axvline(chosen, color=ORANGE, linestyle="--", linewidth=1.2, label=f"in use: {chosen:g}")
    axes.legend(loc="best")
    return canvas.svg(axes, f"The held-out score for each choice of {setting}")


def nightly_sizes(canvas: Canvas, runs: Sequence[dict[str, Any]]) -> Markup:
    """Of the clusters whose sizes moved most."""

    def size(run: dict[str, Any], number: str) -> float:
        # A run with many clusters records only the largest.
        return float(run["sizes"].get(number, 0 if len(run["sizes"]) == run["clusters"] else "nan"))

    numbers = sorted({number for run in runs for number in run["sizes"]}, key=int)
    lines = {number: np.array([size(run, number) for run in runs]) for number in numbers}
    numbers.sort(key=lambda number: np.nanmin(lines[number]) - np.nanmax(lines[number]))
    axes = canvas.plot("run", "rows", height=260)
    axes.set_position((0.155, 44 / 260, 0.68, 206 / 260))
    axes.yaxis.set_label_coords(-48 / 272, 0.5)
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=ROUND, integer=True))
    for number, colour in zip(sorted(numbers[: len(SERIES)], key=int), SERIES, strict=False):
        x = [run["number"] for run in runs]
        axes.plot(x, lines[number], "o-", color=colour, markersize=4, label=number)
    axes.set_ylim(bottom=0)
    axes.legend(title="cluster", loc="upper left", bbox_to_anchor=(1, 1.02), handlelength=1.2)
    return canvas.svg(axes, "Cluster sizes in each run")
