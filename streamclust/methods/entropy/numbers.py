"""Numeric columns: one scale for any unit and shape, and a cluster's distribution on it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamclust._ext.mixture import log
from streamclust._ext.normals import MOST_LINKED, standardise, tables
from streamclust._ext.rows import Rows

Floats = NDArray[np.float64]
#: Standardised numbers, [row, column], with NaN for a missing one.
Standard = NDArray[np.float32]

#: Standardised numbers are whole multiples of 1 / GRID, so their sums are exact in any order.
#: That is far finer than a cluster can be, and leaves 64 bits room for 10**12 typical rows.
GRID = 1024
#: One cell in 300 is taken to be ten times as far off as the rest: it costs 8 nats, and then
#: only a hundredth of the usual. So one wrong cell cannot outvote the others of its row.
STRAYS = (8.0, 0.01)

# The bulk of a column leaves out this share at each end, so that wild values do not set its scale.
_TAIL = 0.05
# A value is held within this many widths of the bulk: far enough to stand apart as a group.
_FENCE = 1.0
# An extreme value is a code for "unknown" if it is further from the next than this many times
# the range of all others. Forms use a few such codes at most (9997, 9998, 9999).
_GAP, _MOST_CODES = 3.0, 3
# Fewer values than this have no range to speak of.
_FEWEST_VALUES = 5
# Logarithms must make a column this many nats a value likelier under a normal distribution.
# Exponential amounts gain about that; a milder skew may be two groups of unequal size.
_WORTH_A_LOG = 0.2
# A cluster's variance is this much its own and otherwise that of all clusters. On its own alone,
# a cluster would close in on any repeated value, such as a spike at zero.
_OWN_VARIANCE = 0.3
# Added to it, as a share of the column's: a column that is nearly constant within clusters
# must not outweigh all others.
_LEAST_VARIANCE = 0.02
# Larger numbers overflow when they are squared.
_HUGE = 1e150


class Normals(NamedTuple):
    """The clusters' distributions of the numbers, as the kernels take them."""

    tables: NDArray[np.float32]
    links: NDArray[np.float32]
    strays: tuple[float, float] = STRAYS


#: The correlations of independent columns.
UNRELATED: Floats = np.zeros((0, 0))


def can_correlate(columns: int) -> bool:
    """A row costs the square of the columns, so very many are taken to be independent."""
    return 1 < columns <= MOST_LINKED


@dataclass(frozen=True)
class Scale:
    """Standardises raw numbers, and turns their sums into distributions.

    Those `sums` are [count, sum or sum of squares][column][cluster].
    """

    #: One for each column, as `standardise` describes.
    rules: Floats
    least_variances: Floats

    @classmethod
    def fit(cls, sample: Rows) -> "Scale":
        raw = np.zeros((0, 0)) if sample.numbers is None else sample.numbers
        found = [_rule(np.sort(column[np.abs(column) < _HUGE])) for column in raw.T]
        rules = np.array(found).reshape(len(found), 5 + 2 * _MOST_CODES)
        columns = standardise(raw, rules, GRID).T
        return cls(rules, np.array([_least_variance(column) for column in columns]))

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {"rules": self.rules, "least_variances": self.least_variances}

    def __len__(self) -> int:
        return len(self.rules)

    def __call__(self, rows: Rows) -> Standard:
        if rows.numbers is None or not len(self):
            return np.full((len(rows), len(self)), np.nan, np.float32)
        return standardise(rows.numbers, self.rules, GRID)

    def without_codes(self, raw: Floats) -> Floats:
        """With NaN for the values that `standardise` takes as missing."""
        low, high, codes = self.rules[:, 0], self.rules[:, 1], self.rules[:, 5:]
        for code in codes.T[~np.isnan(codes).all(axis=0)]:
            raw = np.where((raw == code) & ((code < low) | (code > high)), np.nan, raw)
        return raw

    @staticmethod
    def means(sums: Floats) -> Floats:
        # A thousandth of a row at the centre gives a mean to a cluster that lacks the column.
        return np.ascontiguousarray(sums[1] / (np.maximum(sums[0], 0) + 1e-3))

    def _variances(self, sums: Floats) -> tuple[Floats, Floats]:
        """Each cluster's own, and those of all together."""
        scatter = np.maximum(sums[2] - sums[1] * self.means(sums), 0, order="C")
        free = np.maximum(sums[0] - 1, 0, order="C")
        # One imagined row has the spread of the whole column, or of all clusters.
        pooled = (scatter.sum(axis=1) + 1) / (free.sum(axis=1) + 1)
        own = (scatter + pooled[:, None]) / (free + 1)
        return own + self.least_variances[:, None], pooled + self.least_variances

    def pooled(self, sums: Floats) -> Floats:
        """Each column's variance within clusters."""
        return self._variances(sums)[1]

    def spreads(self, sums: Floats) -> tuple[Floats, Floats]:
        """The means and variances, as [column, cluster]."""
        own, pooled = self._variances(sums)
        return self.means(sums), _OWN_VARIANCE * own + (1 - _OWN_VARIANCE) * pooled[:, None]

    def normals(self, sums: Floats, correlations: Floats) -> Normals:
        if not len(self):  # quicker, for the many passes over a small table of categories
            return Normals(*tables(sums[0], sums[0], self.least_variances, UNRELATED))
        (means, variances), pooled = self.spreads(sums), self.pooled(sums)
        return Normals(*tables(means, variances / pooled[:, None], pooled, correlations))

    def correlations(self, scatter: Floats, rows: int) -> Floats:
        """From so many rows' products of gaps. As many imagined rows as columns have none."""
        size = len(scatter)
        spreads = np.sqrt((scatter.diagonal() + self.least_variances * rows) * (1 + size / rows))
        return np.where(np.eye(size, dtype=bool), 1, scatter / (spreads * spreads[:, None]))


def _least_variance(column: Standard) -> float:
    """A column of few values, such as a rating, is known only to within the step between them."""
    gaps = np.diff(np.unique(column[~np.isnan(column)]))
    step = float(np.median(gaps)) if len(gaps) else 0.0
    # Any narrower, and a cluster would give a single value a chance above 1.
    return max(_LEAST_VARIANCE, min(1.0, step * step / (2 * np.pi)))


def _rule(values: Floats) -> list[float]:
    """For a column's sorted values."""
    codes = _codes(values)
    values = values[~np.isin(values, codes)] if len(values) else np.zeros(1)
    shift = _shift(values)
    low, high = _fences(values, shift)
    held = _transformed(values.clip(low, high), shift)
    rule = [low, high, shift, float(held.mean()), float(held.std()) or 1.0, *codes]
    return rule + [np.nan] * (2 * _MOST_CODES - len(codes))


def _transformed(values: Floats, shift: float) -> Floats:
    return values if np.isnan(shift) else log(values + shift)


def _codes(values: Floats) -> list[float]:
    """The extreme values that are no measurements, such as an age of 999. Zero is an amount."""
    distinct = np.unique(values)
    found: list[float] = []
    for sign in (1, -1, 1):
        ordered = (sign * distinct[~np.isin(distinct, found)])[::sign]
        for size in range(min(_MOST_CODES, len(ordered) - _FEWEST_VALUES), 0, -1):
            rest, far = ordered[:-size], sign * ordered[-size:]
            if ordered[-size] - rest[-1] > _GAP * (rest[-1] - rest[0]) and far.all():
                found += far.tolist()
                break
    return found[: 2 * _MOST_CODES]


def _shift(values: Floats) -> float:
    """What to add before taking logarithms of skewed amounts, or NaN to take none."""
    positive = values[values > 0]
    if not len(positive) or values[int(_TAIL * len(values))] < 0:
        return np.nan
    # A small amount, so that zero lies just below the rest whatever the unit. The more zeros, the
    # larger: a spike that is torn from the small amounts would pass for a group.
    rank = min(0.5, max(_TAIL, 1 - len(positive) / len(values)))
    shift = float(positive[int(rank * len(positive))])
    # Judged without the zeros, which would seem to gain most.
    held = positive.clip(None, _fences(positive, np.nan)[1])
    logs = log(held + shift)
    if not logs.std() > 0:
        return np.nan
    gain = log(held.std() / logs.std()) - logs.mean()
    return shift if gain > _WORTH_A_LOG else np.nan


def _fences(values: Floats, shift: float) -> tuple[float, float]:
    cut = int(_TAIL * len(values))
    low, high = float(values[cut]), float(values[-1 - cut])
    if low == high:
        # Nearly all values are one value, so the bulk is that of the others.
        others = values[values != low]
        if len(others):
            cut = int(_TAIL * len(others))
            low, high = min(low, float(others[cut])), max(high, float(others[-1 - cut]))
    if np.isnan(shift):
        return low - _FENCE * (high - low), high + _FENCE * (high - low)
    low = max(low, 0.0)
    ratio = (high + shift) / (low + shift)
    return max(0.0, (low + shift) / ratio - shift), (high + shift) * ratio - shift
