"""Files with one basket a line."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamclust.errors import InputError
from streamclust.sources.files.text.blocks import Offset, unclosed
from streamclust.sources.files.text.charsets import Charset
from streamclust.sources.files.text.misreadings import looks_like_header
from streamclust.sources.files.text.notices import BLANK_LINES, SWALLOWED_LINES, Notices, excerpt
from streamclust.sources.files.text.options import TextOptions
from streamclust.sources.files.text.records import Records, whole_records
from streamclust.sources.files.text.sample import (
    DELIMITERS,
    MOST_TITLE_LINES,
    Row,
    Sample,
    ambiguous,
    bare_lines,
    is_number,
)


@dataclass(frozen=True)
class BasketLayout:
    charset: Charset
    delimiter: str
    start: Offset
    #: Spaces were chosen only because the first lines hold no other delimiter.
    is_guess: bool
    #: Each line is in quotes as a whole, with the delimiter inside them.
    is_wrapped: bool = False


def basket_delimiter(sample: Sample) -> str | None:
    """The delimiter other than a space that the first lines show, if any."""
    if sample.declared:
        return sample.declared
    lines = [line for line in bare_lines(sample.text) if not line.startswith("# ")]
    counts = Counter({each: sum(each in line for line in lines) for each in DELIMITERS})
    (best, most), (second, fewer) = counts.most_common(2)
    if not most:
        return None
    # As in `nuts, salted;beer`.
    is_prose = second == "," and all(line.count(",") == line.count(", ") for line in lines)
    if 2 * fewer > most and (not is_prose or f"{best} " in sample.text):
        raise ambiguous(sample.path, best, second)
    if most < sum(" " in line for line in lines) / 10:
        raise ambiguous(sample.path, best, " ")
    if fewer > most / 10:
        sample.notices.warn(
            "The baskets of %s are split at %r, though some hold %r. "
            "If that separates items, name it with --delimiter.",
            sample.path,
            best,
            second,
        )
    return best


def basket_layout(sample: Sample, options: TextOptions, usual: str | None) -> BasketLayout:
    """`usual` is the delimiter of the source's other files, for one that shows none."""
    known = options.delimiter or basket_delimiter(sample) or usual
    wrapped = _delimiter_in_quotes(sample, options) if options.discerning else None
    known = wrapped or known
    rows = sample.rows(known or " ")
    titles = 0 if options.no_header else _count_titles(sample, rows)
    sample.skip_title(rows[:titles], " To read every line as a basket, add --no-header.")
    titles = min(len(rows), titles + (options.header_rows or 0))
    start = rows[titles - 1].next_line if titles else sample.first_line
    rows = rows[titles:]
    if wrapped:
        sample.notices.warn(
            "The lines of %s are in quotes as a whole, and are split at %r inside them. If each "
            "is one item, name a --delimiter that none holds.",
            sample.path,
            wrapped,
        )
        return BasketLayout(sample.charset, wrapped, sample.place(start), False, is_wrapped=True)
    is_split = any(len(row.filled) > 1 for row in rows)
    if not known and is_split and not all(is_number(item) for row in rows for item in row.filled):
        sample.notices.warn(
            "The baskets of %s are split at spaces. To confirm that, add --delimiter space; "
            "if each line is one item, add --delimiter comma.",
            sample.path,
        )
    if options.delimiter and not is_split and any(each in sample.text for each in DELIMITERS):
        message = "No basket at the start of %s holds the delimiter %r. Check --delimiter."
        sample.notices.warn(message, sample.path, options.delimiter)
    if not (options.no_header or options.header_rows) and len(rows) > 1 and is_heading(rows):
        sample.notices.warn(
            "Line %d of %s is read as a basket, but may be a header or a title (%s). "
            "If it is, remove it or add --header-rows 1; if not, --no-header says so.",
            rows[0].line,
            sample.path,
            excerpt(sample.line(rows[0].line)),
        )
    if _starts_with_numbering(rows):
        sample.notices.warn(
            "Each basket of %s starts with a value of its own, such as %s, which is read as an "
            "item. If it names the basket, remove it, or leave it out with --min-support.",
            sample.path,
            excerpt(rows[-1].filled[0]),
        )
    return BasketLayout(sample.charset, known or " ", sample.place(start), is_guess=not known)


def _delimiter_in_quotes(sample: Sample, options: TextOptions) -> str | None:
    """That of lines which were saved as one cell each, as a spreadsheet's single column is."""
    if '"' not in sample.text or (not options.delimiter and basket_delimiter(sample)):
        return None
    usual = sorted(DELIMITERS, key=sample.text.count, reverse=True)[0]
    delimiter = options.delimiter or (usual if usual in sample.text else " ")
    rows = [row for row in sample.rows(delimiter) if not sample.line(row.line).startswith("# ")]
    if any(len(row.filled) > 1 for row in rows):
        return None
    lines = {row.filled[0] for row in rows}
    baskets = [{item.strip() for item in line.split(delimiter)} - {""} for line in lines]
    several = [basket for basket in baskets if len(basket) > 1]
    # Items recur in different baskets, which the parts of a name seldom do.
    is_shared = len(set().union(*baskets)) < sum(map(len, baskets))
    return delimiter if is_shared and 4 * len(several) >= len(baskets) else None


def _count_titles(sample: Sample, rows: Sequence[Row]) -> int:
    """Comments, and phrases that a blank line sets off and that never come again."""
    count = 0
    for at, row in enumerate(rows[:-1][:MOST_TITLE_LINES]):
        text = sample.line(row.line).strip(DELIMITERS + " ")
        if text.startswith("# "):
            count = at + 1
            continue
        is_phrase = " " in text and text.strip('"').split() == " ".join(row.filled).split()
        if not is_phrase or _all_in_use(row, rows[at + 1 :]):
            break
        if rows[at + 1].line > row.next_line:
            is_spaced = len(rows) > at + 2 and rows[at + 2].line > rows[at + 1].next_line
            return count if is_spaced else at + 1
    return count


def _all_in_use(row: Row, others: Sequence[Row]) -> bool:
    """Whether a row is numbers, or shares an item with others."""
    items = set(row.filled)
    return all(map(is_number, items)) or any(items.intersection(other.cells) for other in others)


def is_heading(rows: Sequence[Row]) -> bool:
    first, body = rows[0], rows[1:]
    if _all_in_use(first, body):
        return False
    if len(first.filled) >= max(2, *(len(row.cells) for row in body)) and looks_like_header(
        first, body
    ):
        return True
    counts = Counter(item for row in body for item in set(row.filled))
    loners = sum(all(counts[item] == 1 for item in row.filled) for row in body)
    return len(body) >= 10 and loners <= len(body) / 20


def _starts_with_numbering(rows: Sequence[Row]) -> bool:
    """Whether first items never repeat and stand apart, though most of the others repeat."""
    firsts = [row.filled[0] for row in rows]
    others = [item for row in rows for item in row.filled[1:]]
    if not (len(set(firsts)) == len(rows) >= 30 and 0 < len(set(others)) <= len(others) / 2):
        return False
    is_rising = firsts == sorted(firsts, key=lambda first: (len(first), first))
    return is_rising or set(firsts).isdisjoint(others)


class BasketParser:
    def __init__(self, path: Path, layout: BasketLayout, notices: Notices) -> None:
        self._path = path
        self._layout = layout
        self._notices = notices

    def parse(
        self, records: Records, names: Sequence[str], key: Collection[str]
    ) -> tuple[list[Any], int]:
        """The list column if it is named, and the number of baskets."""
        if self._layout.is_guess:
            self._check_guess(records)
        if line := records.swallowed_line(None):
            self._notices.warn(SWALLOWED_LINES, line, self._path)
        cells = records.cells(keep_empty=False)
        if self._layout.is_wrapped:
            cells = self._unwrapped(records, cells)
        offsets = np.asarray(cells.offsets)
        is_filled = np.diff(offsets) > 0
        rows = int(is_filled.sum())
        if not is_filled[:rows].all():
            self._notices.inform(BLANK_LINES, self._path, records.line_of(int(is_filled.argmin())))
        offsets = offsets[np.concatenate([[True], is_filled])]
        baskets = pa.ListArray.from_arrays(pa.array(offsets), records.compose(cells.values))
        return [baskets for _ in names], rows

    def finish(self) -> None:
        pass

    def _unwrapped(self, records: Records, cells: Any) -> Any:
        """With each lone cell read as a line in its own right."""
        lengths, values = np.diff(cells.offsets), cells.values
        if lengths.max(initial=0) > 1:
            quoted = pc.binary_join_element_wise(
                '"', pc.replace_substring(values, '"', '""'), '"', ""
            )
            values = pc.if_else(pa.array(np.repeat(lengths > 1, lengths)), quoted, values)
        lines = pc.binary_join(pa.ListArray.from_arrays(cells.offsets, values), records.delimiter)
        lines = pc.replace_substring(lines, "\n", " ")
        text = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
        data, _ = whole_records(text[0].as_buffer().to_pybytes() + b"\n", records.delimiter)
        inner = Records(data, records.delimiter, records.first_line)
        if len(inner.ends) != len(cells):
            strays = np.flatnonzero(np.asarray(pc.count_substring(lines, '"')) % 2)
            raise unclosed(self._path, records.line_of(int(strays[0]) if len(strays) else 0))
        return inner.cells(keep_empty=False)

    def _check_guess(self, records: Records) -> None:
        for other in DELIMITERS:
            if other.encode() in records.data:
                lines = bare_lines(records.data.decode())
                if any(other in line for line in lines if not line.startswith("# ")):
                    line = records.first_line + records.data.split(other.encode())[0].count(b"\n")
                    raise InputError(
                        f"Line {line} of {self._path} holds {other!r}, though the first lines "
                        "seemed to be separated by spaces. Name the delimiter with --delimiter."
                    )
