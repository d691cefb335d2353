"""Cuts a number into quantile ranges with readable names."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from streamclust.runtime.text import moment

RANGES = 4
SAMPLE_ROWS = 100_000


def edges_of(numbers: NDArray[np.float64]) -> list[float]:
    """Where each range but the first begins. Ties may leave fewer ranges than RANGES."""
    ordered = np.sort(numbers[~np.isnan(numbers)])
    if not len(ordered) or ordered[0] == ordered[-1]:
        return []
    # A column that is mostly its minimum still splits into that value and the rest.
    second = ordered[np.searchsorted(ordered, ordered[0], side="right")]
    cuts = np.maximum(ordered[np.arange(1, RANGES) * len(ordered) // RANGES], second)
    return sorted({_rounded(float(cut), ordered) for cut in cuts})


def _rounded(cut: float, ordered: NDArray[np.float64]) -> float:
    """The shortest number that cuts the rows within half a percent of where `cut` does."""
    place = np.searchsorted(ordered, cut)
    for digits in range(2, 17):
        short = float(f"{cut:.{digits}g}")
        moved = np.searchsorted(ordered, short)
        if abs(moved - place) <= len(ordered) // 200 and 0 < moved < len(ordered):
            return short
    return cut


def range_names(edges: list[float], kind: str = "numbers") -> list[str]:
    """A range includes its lower end and not its upper one."""
    ends = [
        np.format_float_positional(edge, trim="-") if kind == "numbers" else moment(edge, kind)
        for edge in edges
    ]
    if not ends:
        return ["any"]
    inner = [f"{low} to {high}" for low, high in pairwise(ends)]
    return [f"under {ends[0]}", *inner, f"{ends[-1]} and over"]


def range_of(numbers: NDArray[np.float64], edges: list[float]) -> NDArray[np.intp]:
    """The index of each number's range, or -1 for NaN."""
    return np.where(np.isnan(numbers), -1, np.searchsorted(edges, numbers, side="right"))
