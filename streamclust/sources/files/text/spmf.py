"""SPMF's format: a basket of numbered items on each line, and lines such as `@ITEM=7=tea`."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamclust.runtime import arrays as cols
from streamclust.sources.files.fileset import File
from streamclust.sources.files.text.lines import LineCursor, LineFile, Lines
from streamclust.sources.files.text.notices import Notices, excerpt

_NAME = re.compile(r"@ITEM *= *(\d+) *=\s*(.+)", re.IGNORECASE)
_REMARK = r"^[#%@]"
# After a colon come utilities. In a sequence, -1 and -2 end its steps, and <3> or [3] may stand by.
_NO_ITEM = r":.*|-[12]\b|<\d+>|\[[\d.]+\]|SUtility"


class SpmfCursor(LineCursor):
    basket_column = cols.BASKET_COLUMN

    def __init__(self, file: File, encoding: str | None, notices: Notices) -> None:
        super().__init__(LineFile(file, encoding, notices), cols.BASKETS)
        self._names = _names_in(file, encoding)

    def _parse(self, lines: Lines, names: Sequence[str]) -> pa.RecordBatch:
        file = self._file
        text = pc.utf8_trim(pc.split_pattern([lines.data[:-1].decode()], "\n").values, " \t\x1a")
        is_row = pc.invert(pc.match_substring_regex(text, _REMARK + "|^$"))
        numbers, text = lines.first + np.flatnonzero(is_row), text.filter(is_row)
        if pc.match_substring_regex(text, r"[^\d \t]").true_count:
            text = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, _NO_ITEM, ""))
            if len(odd := np.flatnonzero(pc.match_substring_regex(text, r"[^\d \t]"))):
                raise file.fault(
                    numbers[odd[0]],
                    f"holds {excerpt(text[odd[0]].as_py())}, but in SPMF's format items are whole "
                    "numbers between spaces",
                )
            file.notices.inform(
                "Each line of %s is read as the set of its items, without their order or "
                "utilities.",
                file.path,
            )
        baskets = pc.ascii_split_whitespace(text)
        coded = baskets.values.dictionary_encode()
        found = coded.dictionary.to_pylist()
        if self._names and (unnamed := [n for n in found if n and n not in self._names]):
            message = "Items of %s that no @ITEM line names keep their numbers, such as %s."
            file.notices.warn(message, file.path, unnamed[0])
        named: Any = pa.array([self._names.get(n, n) for n in found], pa.string())
        items = pa.ListArray.from_arrays(
            baskets.offsets, pa.DictionaryArray.from_arrays(coded.indices, named)
        )
        return cols.record_batch([items for _ in names], names, len(text))


@lru_cache(maxsize=2)
def _names_in(source: File, encoding: str | None) -> dict[str, str]:
    """SPMF's converters name an item where they first meet it, so a name may stand anywhere."""
    file = LineFile(source, encoding, Notices(silent=True))
    names: dict[str, str] = {}
    for lines in file.blocks():
        for number, line in lines.numbered() if b"@" in lines.data else ():
            match = _NAME.match(line)
            if match and (earlier := names.setdefault(match[1], match[2])) != match[2]:
                raise file.fault(number, f"names item {match[1]}, which is {earlier!r} already")
    # Items that share a name are different items all the same.
    counts = Counter(names.values())
    return {item: name if counts[name] == 1 else f"{name} ({item})" for item, name in names.items()}
