"""Working out a table's delimiter, header and column names."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from streamclust.errors import InputError
from streamclust.runtime.names import listing
from streamclust.runtime.units import plural
from streamclust.sources.cursor import MOST_COLUMNS
from streamclust.sources.files.text.blocks import Offset, unclosed
from streamclust.sources.files.text.charsets import Charset
from streamclust.sources.files.text.misreadings import (
    all_numbers,
    doubt_header,
    doubt_one_column,
    doubt_padded_baskets,
    looks_like_data,
    looks_like_header,
)
from streamclust.sources.files.text.options import TextOptions
from streamclust.sources.files.text.sample import (
    DELIMITERS,
    MOST_TITLE_LINES,
    Row,
    Sample,
    ambiguous,
    is_number,
)
from streamclust.sources.files.text.surveys import IMPORT_ID, joined_names, survey_rows
from streamclust.sources.tidy import BLANKS

_CORRECT_IT = (
    "Remove or correct it, quoting any value that holds the delimiter, or add --baskets if each "
    "line is a basket."
)


@dataclass(frozen=True)
class TableLayout:
    charset: Charset
    delimiter: str
    start: Offset
    #: One for each cell of a row. None for a cell that has neither a name nor values.
    names: tuple[str | None, ...]
    #: The cells by which to know the header if it comes again, unless data looks the same.
    header: tuple[str, ...] | None
    #: The header's further rows.
    subheaders: tuple[tuple[str, ...], ...] = ()


def table_layout(sample: Sample, options: TextOptions) -> TableLayout | None:
    """None if the file is blank."""
    named = options.delimiter or sample.declared
    delimiter = named or _delimiter(sample)
    rows = sample.rows(delimiter)
    if not rows:
        if '"' in sample.text.replace('""', ""):
            raise unclosed(sample.path, sample.first_line + sample.text.split('"')[0].count("\n"))
        if sample.text.strip(BLANKS + DELIMITERS + '"') or not sample.is_whole:
            raise InputError(f"{sample.path} starts with blank lines only. Remove them.")
        return None
    titles, height = _find_header(sample, rows, options)
    head, body = rows[titles : titles + height], rows[titles + height :]
    first = head[0]
    width = _width(max(head, key=lambda row: len(row.cells)), body)
    if width > MOST_COLUMNS:
        raise InputError(
            f"{sample.path} has more than the limit of {MOST_COLUMNS:,} columns. "
            "If each line is a basket, add --baskets."
        )
    odd = [row for row in body if len(row.cells) != width]
    if odd:
        raise _odd_rows(sample, odd, len(body), width)
    sample.skip_title(rows[:titles])
    if width == 1:
        doubt_one_column(sample, delimiter, is_named=bool(named))
    if height > 1:
        return _tall_layout(sample, delimiter, head, body, width)
    doubt_padded_baskets(sample, rows[titles:], no_header=options.no_header)
    if options.no_header:
        if looks_like_header(first, body):
            sample.notices.warn(
                "Line %d of %s looks like a header, but is read as data because of --no-header.",
                first.line,
                sample.path,
            )
        names = tuple(f"c{at}" for at in range(width))
        return TableLayout(sample.charset, delimiter, sample.place(first.line), names, None)

    header = (*first.cells, *[""] * width)[:width]
    body = [row for row in body if sorted(row.cells) != sorted(header)]
    if not options.header_rows:
        doubt_header(sample, first, body)
    values = {cell for row in body for cell in row.cells}
    is_distinctive = 2 * sum(cell in values for cell in first.filled) < len(first.filled)
    start = sample.place(first.next_line)
    named_cells = _names(sample, header, body)
    return TableLayout(
        sample.charset, delimiter, start, named_cells, header if is_distinctive else None
    )


def _find_header(sample: Sample, rows: Sequence[Row], options: TextOptions) -> tuple[int, int]:
    """How many rows stand above the header, and how many it has."""
    titles, height = _count_titles(rows, options.no_header), options.header_rows
    if options.no_header or height == 1 or not (height or options.discerning):
        return titles, 1
    # The upper rows of a header have gaps, so they may have been taken for titles.
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    full = (at for at, row in enumerate(rows) if len(row.cells) == width and len(row.filled) > 2)
    for start in range(max(titles, min(next(full, 0), MOST_TITLE_LINES)) + 1):
        if found := survey_rows(rows[start:]):
            if not height:
                sample.notices.inform(
                    "The header of %s has %d rows, as in a survey's export. If not, say how many "
                    "with --header-rows.",
                    sample.path,
                    found,
                )
            if start + (height or found) <= len(rows):
                return start, height or found
    if not height:
        return titles, 1
    start = next(
        (at for at, row in enumerate(rows[:titles]) if row.filled != row.cells[:1]), titles
    )
    last = start + height - 1
    if last >= len(rows):
        raise InputError(
            f"--header-rows is {height}, but only {plural(len(rows) - start, 'row')} could be "
            f"found at the start of {sample.path}."
        )
    if last > titles and looks_like_data(rows[last], rows[last + 1 :]):
        if height == titles + 1:
            return titles, 1  # The titles were counted in.
        sample.notices.warn(
            "Line %d of %s is read as part of the header, but looks like data. "
            "Check --header-rows.",
            rows[last].line,
            sample.path,
        )
    return start, height


def _tall_layout(
    sample: Sample, delimiter: str, head: Sequence[Row], body: Sequence[Row], width: int
) -> TableLayout:
    top, *others = header = [(*row.cells, *[""] * width)[:width] for row in head]
    names = _names(sample, joined_names(header), body)
    # A further row is known when it comes again only if no row of data could equal it.
    marked = tuple(row for row in others if not _may_be_data(row, body))
    start = sample.place(head[-1].next_line)
    return TableLayout(sample.charset, delimiter, start, names, top, marked or (top,))


def _may_be_data(cells: Sequence[str], body: Sequence[Row]) -> bool:
    others = [row.cells for row in body if tuple(row.cells) != cells]
    return all(any(row[at] == cell for row in others) for at, cell in enumerate(cells))


def same_layout(sample: Sample, model: TableLayout | None) -> TableLayout | None:
    """The layout of another file, if this one starts the same way. It spares most of the work."""
    if model is None or model.header != model.names or model.delimiter == " ":
        return None
    if model.subheaders or IMPORT_ID.search(sample.text):
        return None
    lines = sample.text.split("\n", 2)[:2]
    if sample.declared or len(lines) < 2 or lines[1].count(model.delimiter) != len(model.names) - 1:
        return None
    header = model.delimiter.join(model.header)
    quoted = model.delimiter.join(f'"{name}"' for name in model.header)
    if len(model.names) < 2 or lines[0] not in (header, quoted):
        return None
    return replace(model, charset=sample.charset, start=sample.place(2))


def ragged(path: Path, line: int, found: int, width: int, remedy: str = _CORRECT_IT) -> InputError:
    values = plural(found, "value")
    return InputError(f"Line {line} of {path} has {values}, but the table has {width}. {remedy}")


def _odd_rows(sample: Sample, odd: Sequence[Row], rows: int, width: int) -> InputError:
    remedy = _CORRECT_IT
    if len(odd) == rows > 1 and len({len(row.cells) for row in odd}) == 1:
        remedy = (
            "The lines after it have as many. Give the header a name for each column, and write "
            'any quote inside a quoted value twice ("").'
        )
    elif len(odd) > max(1, rows / 5):
        remedy = "Its lines differ in length as baskets do: if they are baskets, add --baskets."
    return ragged(sample.path, odd[0].line, len(odd[0].cells), width, remedy)


def _delimiter(sample: Sample) -> str:
    fits = {each: _fit(sample.rows(each)) for each in DELIMITERS if each in sample.text}
    best = [each for each, fit in fits.items() if fit and fit == max(fits.values())]
    if "\t" in best:
        # Values often hold commas, and hardly ever tabs, unless those only line columns up.
        return next(
            (each for each in best if sample.text.count(each + "\t") == sample.text.count(each)),
            "\t",
        )
    if len(best) > 1:
        raise ambiguous(sample.path, *best[:2])
    if best:
        return best[0]
    rows = sample.rows(" ")
    widths = {len(row.cells) for row in rows}
    if len(rows) < 2 or widths == {1}:
        return ","
    if all(all_numbers(row.filled) for row in rows[1:]) and any(len(r.cells) > 1 for r in rows[1:]):
        return " "
    if len(widths) == 1:
        raise InputError(
            f"{sample.path} could be one column, or several separated by spaces. "
            "Say which with --delimiter comma or --delimiter space, or add --baskets."
        )
    return ","


def _fit(rows: Sequence[Row]) -> float:
    """The share of rows that have the commonest width, or 0 if they are one column."""
    widths = [len(row.cells) for row in rows]
    start = next((at for at, width in enumerate(widths[:MOST_TITLE_LINES]) if width > 1), None)
    if start is None:
        return 0
    wide = [width for width in widths if width > 1]
    if start and (len(wide) < 2 or 2 * len(wide) <= len(widths) - start):
        return 0
    return Counter(wide).most_common(1)[0][1] / len(widths)


def _count_titles(rows: Sequence[Row], no_header: bool) -> int:
    """How many rows stand above the table."""
    if not _fit(rows):
        return 0
    width = Counter(len(row.cells) for row in rows if len(row.cells) > 1).most_common(1)[0][0]
    full = [row for row in rows if len(row.cells) == width]
    used = sum(map(any, zip(*(row.cells for row in full), strict=True)))
    # A blank line sets off the lines above it, if none of those fits the table.
    above = [pair for pair in pairwise(rows) if pair[0].line < full[0].line]
    gap = max((row.line for row, after in above if after.line > row.next_line), default=0)

    def is_title(row: Row) -> bool:
        if len(row.cells) != width and (row.line <= gap or row.cells[0].startswith("#")):
            return True
        return not no_header and 2 * len(row.filled) <= used and (used > 2 or bool(row.cells[0]))

    count = next((at for at, row in enumerate(rows[:MOST_TITLE_LINES]) if not is_title(row)), 0)
    if count and not no_header:
        last, first = rows[count - 1], rows[count]
        if last.next_line == first.line and looks_like_data(first, rows[count + 1 :]):
            # What seemed a title is then a header that is short of names.
            return count - (len(last.filled) > 1 or not last.cells[0] or _is_plain(last, first))
    return count


def _is_plain(title: Row, below: Row) -> bool:
    """Whether a lone cell is more likely a column's name than a title above numbered columns."""
    return not title.cells[0].startswith("#") and (
        is_number(below.cells[0]) or " " not in title.cells[0]
    )


def _width(first: Row, body: Sequence[Row]) -> int:
    """That of the first row, unless it and the rest differ only by a delimiter at the end."""
    widths = {len(row.cells) for row in body}
    if len(widths) == 1:
        width = widths.pop()
        shared = min(width, len(first.cells))
        if not any(any(row.cells[shared:]) for row in [first, *body]):
            return width
    return len(first.cells)


def _names(sample: Sample, header: Sequence[str], body: Sequence[Row]) -> tuple[str | None, ...]:
    twice = [name for name, count in Counter(header).items() if name and count > 1]
    if twice:
        raise InputError(
            f"The header of {sample.path} names more than one column {listing(twice)}. "
            "If that line is data, add --no-header or --baskets; if not, rename the columns."
        )
    names: list[str | None] = [name or None for name in header]
    for at, name in enumerate(header):
        if not name and any(row.cells[at] for row in body):
            made = f"c{at}"
            while made in header:
                made += "_"
            names[at] = made
            sample.notices.inform(
                "Column %d of %s has no name, so it is %r.", at + 1, sample.path, made
            )
    return tuple(names)
