"""Tells a column of measurements or counts from one of codes, by its name and its first values.

Every source's cells are judged as text, so a table gets the same roles however it is stored.
"""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamclust.encoding.census import Census
from streamclust.encoding.notation import HUNDREDS, NumberColumn
from streamclust.encoding.numbers import NumberReader
from streamclust.encoding.parsing import Floats
from streamclust.encoding.values import Array

FRACTIONS = "numbers with fractions"
COUNTS = "many different whole numbers"
DATES = "dates or times"
WORDS = "not numbers"
FEW = "few different values"
NAMED_AS_CODE = "named like a code"
ZEROS = "leading zeros"
SERIAL = "one for each row"
FIXED_WIDTH = "codes of one length"
#: The reasons for which a column is clustered as numbers.
AMOUNTS = (FRACTIONS, COUNTS)
CODES = (NAMED_AS_CODE, ZEROS, SERIAL, FIXED_WIDTH)

#: Scales of 0 to 10 and months have no more values, and so few make good items.
FEW_VALUES = 12
#: One distinct value in five may be a word such as "unknown", and past three words one in twenty.
_SOME_WORDS, _MOST_WORDS = 3, 1_000
#: Fewer numbers may rise, or differ, by chance.
_LEAST_SERIAL = 20
#: Numbers that are issued in turn rise in most rows, even in a table of several exports.
_RISING = 0.8
#: Amounts of so many digits seldom keep to one length. Phone and account numbers do.
_LONG = 7
_CODE_NAME = re.compile(
    r"^id |(^| )(ids?|key|no|nr|number|zip\d?|postal|plz|cep|fips|tel|fax|sku|ean|upc|isbn|ssn)$"
    r"|(code|phone|(user|customer|order|product|item|store)id)$"
)


class NumberCensus(Census):
    """Also reads the cells as numbers, for as long as they may be such."""

    def __init__(self, name: str, missing: Sequence[str]) -> None:
        super().__init__()
        self.column = NumberColumn(name)
        self._reader = NumberReader([], missing)
        #: The numbers in the order of the rows, under each decimal mark.
        self._values: dict[str, list[Floats]] = {".": [np.zeros(0)], ",": [np.zeros(0)]}
        self._words: set[int] = set()
        self._kinds = Counter[str]()
        self._zeros = self._grouped = False

    def add(self, text: Array) -> None:
        super().add(text)
        if len(self._words) > _MOST_WORDS or not len(text):
            return
        coded, column = text.dictionary_encode(), self.column
        texts, rows = coded.dictionary, coded.indices.to_numpy()
        cells = self._reader.text(column, texts)
        high, strays = cells.high, cells.strays
        self._words.update(map(hash, texts.take(strays[: _MOST_WORDS + 1]).to_pylist()))
        if len(strays) and column.stray is None:
            column.stray = texts[strays[0]].as_py()[:40]
        if not cells.kinds:
            return
        for mark, values in self._values.items():
            marked = NumberColumn("", decimal=mark)
            own = (self._reader.text(marked, texts).high if column.open else high)[rows]
            values.append(own[np.isfinite(own)])
        read = texts.filter(pa.array(np.isfinite(high)))
        self._zeros |= bool(pc.match_substring_regex(read, r"^(0\d|\+\d{7})").true_count)
        self._grouped |= bool(pc.match_substring_regex(read, r"\d[.,]\d{3}[.,]\d").true_count)
        column.saw(HUNDREDS, pc.match_substring_regex(read, r"^[^\d.,]*[1-9]\d\d[^\d.,]*$"))
        counts = np.bincount(rows, minlength=len(texts))
        self._kinds.update({kind: int(counts[own].sum()) for kind, own in cells.kinds.items()})
        column.kind = max(sorted(self._kinds), key=self._kinds.__getitem__, default="numbers")

    @property
    def values(self) -> Floats:
        return np.concatenate(self._values[self.column.likeliest])

    @property
    def readable(self) -> bool:
        """Whether any cell is a number, or none is anything else."""
        return bool(len(self.values)) or not self._words

    def reason(self) -> str:
        """What the column holds."""
        values, words = self.values, len(self._words)
        distinct = np.unique(values)
        if not len(values) or words > min(len(distinct) / 4, max(_SOME_WORDS, len(distinct) / 20)):
            return DATES if self.distinct > FEW_VALUES and self.share("moment") > 0.9 else WORDS
        few = len(distinct) <= 2 or len(distinct) <= min(FEW_VALUES, len(values) / 2)
        if self.column.kind != "numbers":
            return FEW if len(distinct) <= FEW_VALUES else DATES
        if (distinct != np.floor(distinct)).any():
            return FEW if len(distinct) <= 2 else FRACTIONS
        if few:
            return FEW
        # Nobody writes a code with a currency sign or a thousands comma.
        if self.column.signs or self.column.open or self._grouped:
            return COUNTS
        if self._zeros:
            return ZEROS
        if _CODE_NAME.search(_spaced(self.column.name)):
            return NAMED_AS_CODE
        return _kind_of_code(values, distinct) or COUNTS


def _spaced(name: str) -> str:
    """CustomerID and customer_id as "customer id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))).lower()


def _kind_of_code(values: Floats, distinct: Floats) -> str | None:
    """Whole numbers are codes if they repeat far less, or far more, than amounts would."""
    if np.abs(distinct).max() >= 2.0**62:
        return FIXED_WIDTH if distinct[0] > 0 else None
    rows, steps = len(values), np.diff(values)
    if (steps == 1).all():
        return SERIAL
    # As many draws, spread evenly over the places that the values span, would fill `expected`.
    gaps = np.diff(distinct.astype(np.int64))
    places = (distinct[-1] - distinct[0]) / np.gcd.reduce(gaps) + 1
    expected = -places * np.expm1(-rows / places)
    if rows >= _LEAST_SERIAL and (
        np.mean(steps > 0) > _RISING or rows - expected > 5 + 10 * (rows - len(distinct))
    ):
        return SERIAL
    # Amounts are often rounded, and may be negative.
    if distinct[0] < 0 or np.mean(distinct % 5 == 0) > 0.5 or rows < _LEAST_SERIAL:
        return None
    digits = np.floor(np.log10(np.maximum(distinct, 1))) + 1
    usual = np.median(digits)
    if np.mean(digits == usual) < 0.85:  # of evenly drawn numbers, a tenth are shorter
        return None
    repeated = usual >= 3 and len(distinct) < _filled_by_bulk(values) / 4
    return FIXED_WIDTH if usual >= _LONG or repeated else None


def _filled_by_bulk(values: Floats) -> float:
    """How many different values an amount with these quartiles would have, at the least."""
    low, high = np.quantile(values, [0.25, 0.75])
    places = 2 * (high - low) + 1
    return float(-places * np.expm1(-len(values) / places))
