"""The sample that the search runs on, in standard units."""

from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]

SAMPLE_ROWS = 4096
# Three quarters of a normal column lie within this many standard deviations of its middle.
_THREE_QUARTERS = 1.15
# A value that this share of a column has can put rows on a plane by itself.
_COMMON = 0.05


@dataclass(frozen=True)
class Numbers:
    """Columns of numbers, each the sum of two floats so that no digit of a timestamp is lost."""

    #: Indexed by column, then row. NaN is a gap.
    high: Floats
    #: What `high` leaves out, for the few columns in which it leaves out anything.
    low: dict[int, Floats]

    def less(self, origin: Floats) -> Floats:
        with np.errstate(over="ignore"):
            values = self.high - origin[:, None]
        for column, low in self.low.items():
            values[column] += low
        return values


@dataclass(frozen=True)
class Sample:
    #: Indexed by column, then row. Rows are in random order, so the first are a sample too.
    values: Floats
    #: A value is (number - center) / scale. Neither is moved by a few wild rows.
    center: Floats
    scale: Floats
    #: Each column's most common value, or NaN where none is common.
    modes: Floats
    #: Of the whole table. NaN for a column with gaps.
    correlations: Floats
    table_rows: int

    @classmethod
    def of(cls, numbers: Numbers, correlations: Floats, table_rows: int) -> Self:
        """Standardise columns, each of which must have two different values."""
        center = np.nanquantile(numbers.high, 0.5, axis=1, method="lower")
        values = numbers.less(center)
        scale, modes = np.empty(len(values)), np.full(len(values), np.nan)
        for index, column in enumerate(values):
            present = column[~np.isnan(column)]
            away = np.abs(present - np.quantile(present, 0.5, method="lower"))
            scale[index] = np.quantile(away[away > 0], 0.75, method="lower") / _THREE_QUARTERS
            distinct, counts = np.unique(present, return_counts=True)
            with np.errstate(over="ignore"):
                column /= scale[index]
            if counts.max() > max(2, _COMMON * len(present)):
                modes[index] = distinct[counts.argmax()] / scale[index]
        return cls(np.ascontiguousarray(values), center, scale, modes, correlations, table_rows)
