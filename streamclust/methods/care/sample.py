"""The sample that the search runs on, in standard units."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from streamclust.encoding.numbers import Numbers
from streamclust.encoding.parsing import Floats

SAMPLE_ROWS = 4096
# Three quarters of a normal column lie within this many standard deviations of its middle.
_THREE_QUARTERS = 1.15
# A value that this share of a column has can put rows on a plane by itself.
_COMMON = 0.05


@dataclass(frozen=True)
class Units:
    """A standard value is (number - center - shift) / scale. A few wild rows move none of them."""

    center: Floats
    shift: Floats
    scale: Floats

    def standardise(self, numbers: Numbers) -> Floats:
        values = numbers.less(self.center)
        values -= self.shift[:, None]
        with np.errstate(over="ignore"):
            values /= self.scale[:, None]
        return np.ascontiguousarray(values)

    def take(self, columns: list[int]) -> "Units":
        return Units(self.center[columns], self.shift[columns], self.scale[columns])

    def number(self, column: int, value: float) -> Fraction:
        """The number that a standard value stands for, exactly."""
        parts = self.center[column], self.shift[column], self.scale[column] * value
        return sum(map(Fraction, parts), Fraction())


@dataclass(frozen=True)
class Sample:
    #: Indexed by column, then row. Rows are in random order, so the first are a sample too.
    values: Floats
    units: Units
    #: Each column's most common value, or NaN where none is common.
    modes: Floats
    #: Of the whole table. NaN for a column with gaps.
    correlations: Floats
    table_rows: int

    @classmethod
    def of(cls, numbers: Numbers, correlations: Floats, table_rows: int) -> Self:
        """Standardise columns, each of which must have two different values."""
        center = _quantile(numbers.high, 0.5)
        centered = numbers.less(center)
        shift = _quantile(centered, 0.5)
        away = np.abs(centered - shift[:, None])
        away[away == 0] = np.nan
        units = Units(center, shift, _quantile(away, 0.75) / _THREE_QUARTERS)
        values = units.standardise(numbers)
        return cls(values, units, np.array([*map(_mode, values)]), correlations, table_rows)


def _quantile(columns: Floats, share: float) -> Floats:
    return np.asarray(np.nanquantile(columns, share, axis=1, method="lower"))


def _mode(column: Floats) -> float:
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    is_common = counts.max() > max(2, _COMMON * counts.sum())
    return float(distinct[counts.argmax()]) if is_common else np.nan
