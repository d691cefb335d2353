"""What a column's values are like, gathered piece by piece so that none of them is kept."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xxhash
from numpy.typing import NDArray

from streamclust.encoding.values import Array, as_text
from streamclust.runtime.arrays import BATCH_BYTES, joined

_MOMENT = r"^\d{4}-\d\d-\d\d([ T]\d\d:.*)?$|^\d\d?[./]\d\d?[./]\d{2,4}( \d\d?:.*)?$"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = (
    r"\d{4}[-./]\d\d?[-./]\d\d?|\d\d?[-./]\d\d?[-./](\d\d){1,2}|"
    rf"\d\d?\.?[- ]{_MONTH}[- ](\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}}"
)
_FORMS = {
    "plain": r"^[-+]?\d+(\.\d+)?$",
    # A number as spreadsheets write them: 1.234,56 or $1,234.56 or 12.5%.
    "decimal": r"^[-+(]?[$€£¥]? ?-?\d[\d.,' ]*[.,]\d+ ?[%$€£¥)]?$",
    "ordinal": rf"^[-+]?\d+$|{_MOMENT}",
    # Dates in any usual spelling, which is enough to know them by, if not to read them.
    "moment": rf"(?i)^({_DAY})([ T,]+\d\d?:\d\d.*)?$|^\d\d?:\d\d(:\d\d)? ?([ap]m)?$",
}
_DIGEST = pa.binary(16)


class Census:
    """Starts from texts that are known to differ, if there are any."""

    def __init__(self, distinct: Array | None = None) -> None:
        #: The cells that `add` was given.
        self.filled = 0
        self.distinct = 0
        #: The distinct texts as numbers, in order of appearance; None if any is not a plain one.
        self.numbers: NDArray[np.float64] | None = np.zeros(0)
        self._matches = dict.fromkeys(_FORMS, 0)
        self._seen: Array = pa.array([], _DIGEST)
        #: The latest distinct texts. Most columns have no others, and few forms are asked about.
        self._latest: Array = pa.array([], pa.large_string())
        if distinct is not None:
            self._take(distinct)

    def add(self, text: Array) -> None:
        """Count more cells, none of them NULL."""
        self.filled += len(text)
        values = text.unique()
        if self.distinct:
            self._put_by()
            values = values.filter(pc.invert(pc.is_in(_digests(values), self._seen)))
        self._take(values)
        if values.nbytes > BATCH_BYTES // 32:
            self._put_by()

    def share(self, form: str) -> float:
        """Of the distinct texts, those that have one of the _FORMS."""
        return (self._matches[form] + _matching(self._latest, form)) / max(1, self.distinct)

    def _take(self, values: Array) -> None:
        self._latest = values
        self.distinct += len(values)
        if self.numbers is not None:
            numbers = _numbers(values)
            self.numbers = None if numbers is None else np.append(self.numbers, numbers)

    def _put_by(self) -> None:
        for form in _FORMS:
            self._matches[form] += _matching(self._latest, form)
        self._seen = pa.concat_arrays([self._seen, _digests(self._latest)])
        self._latest = pa.array([], pa.large_string())


def take_census(
    batches: Iterable[pa.RecordBatch], found: Mapping[str, Census], texts: Callable[[Array], Array]
) -> None:
    """Give each census its column's cells, which `texts` turns into text or NULL."""
    for batch in _gathered(batches):
        for name, census in found.items():
            for piece in _as_texts(batch[name]):
                census.add(texts(piece).drop_null())


def _gathered(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Small batches joined, since each column of each has a fixed cost."""

    def together() -> list[pa.RecordBatch]:
        with suppress(pa.ArrowException):  # their encodings may differ
            return [joined(waiting)] if len(waiting) > 1 else waiting
        return waiting

    waiting: list[pa.RecordBatch] = []
    size = 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + batch.get_total_buffer_size()) >= BATCH_BYTES:
            yield from together()
            waiting, size = [], 0
    yield from together()


def _as_texts(cells: Array) -> Iterator[Array]:
    """In pieces, since a dictionary of long texts is far larger once it is decoded."""
    step = len(cells)
    if isinstance(cells, pa.DictionaryArray):
        with suppress(pa.ArrowNotImplementedError):  # not text
            step = BATCH_BYTES // (pc.max(pc.binary_length(cells.dictionary)).as_py() or 1)
    step = max(1, step)
    return (as_text(cells.slice(start, step)) for start in range(0, len(cells), step))


def _digests(values: Array) -> Array:
    texts = values.cast(pa.large_binary()).to_pylist()
    return pa.array(map(xxhash.xxh3_128_digest, texts), _DIGEST)


def _numbers(text: Array) -> NDArray[np.float64] | None:
    with suppress(pa.ArrowInvalid):
        for some in (text[:1], text):  # failing on a whole column is slow
            numbers = np.asarray(pc.ascii_trim_whitespace(some).cast(pa.float64()))
        return numbers
    return None


def _matching(values: Array, form: str) -> int:
    return int(pc.match_substring_regex(values, _FORMS[form]).true_count) if len(values) else 0
