"""Signs that a table is not what it is being read as."""

from collections.abc import Sequence
from itertools import islice, zip_longest

from streamclust.sources.files.text.notices import excerpt
from streamclust.sources.files.text.sample import DELIMITERS, Row, Sample, bare_lines, is_number

# Those of Hive and of ASCII itself.
_RARE_DELIMITERS = "\x01\x1f"


def looks_like_header(first: Row, body: Sequence[Row]) -> bool:
    """Whether a row is words that never come again, above numbers or values that do."""
    columns = _columns(first, body)
    if len(body) < 3 or any(is_number(top) or top in below for top, below in columns if top):
        return False
    repeating = sum(0 < len(set(below)) <= len(below) / 4 for _, below in columns)
    return repeating >= 2 or any(top and all_numbers(below) for top, below in columns)


def _columns(first: Row, body: Sequence[Row]) -> list[tuple[str, list[str]]]:
    """Each cell of a row, with the values below it."""
    columns = islice(zip_longest(first.cells, *(row.cells for row in body)), len(first.cells))
    return [(top, [*filter(None, below)]) for top, *below in columns]


def all_numbers(values: Sequence[str]) -> bool:
    return bool(values) and all(map(is_number, values))


def looks_like_data(first: Row, body: Sequence[Row]) -> bool:
    columns = [(top, below) for top, below in _columns(first, body) if top]
    if any(not is_number(top) and all_numbers(below) for top, below in columns):
        return False
    return any(top in below or (is_number(top) and all_numbers(below)) for top, below in columns)


def doubt_header(sample: Sample, first: Row, body: Sequence[Row]) -> None:
    if len(set(first.filled)) == len(first.filled) and looks_like_data(first, body):
        sample.notices.warn(
            "Line %d of %s is read as the header, but looks like data (%s). "
            "If it is, add --no-header, or --baskets if each line is a basket.",
            first.line,
            sample.path,
            excerpt(sample.line(first.line)),
        )
    elif body and (_is_rule(body[0]) or _is_units(body[0], body[1:])):
        sample.notices.warn(
            "Line %d of %s is read as data, but looks like units or more header (%s). "
            "If it is, add --header-rows 2.",
            body[0].line,
            sample.path,
            excerpt(sample.line(body[0].line)),
        )


def _is_rule(row: Row) -> bool:
    """Whether a row underlines the header, as SQL consoles and Markdown do."""
    return all("--" in cell and not cell.strip("-:") for cell in row.filled)


def _is_units(row: Row, body: Sequence[Row]) -> bool:
    filled = [(top, below) for top, below in _columns(row, body) if top]
    if len(body) < 5 or any(is_number(top) or top in below for top, below in filled):
        return False
    return any(all_numbers(below) for _, below in filled)


def doubt_one_column(sample: Sample, delimiter: str, *, is_named: bool) -> None:
    cells = [row.cells[0] for row in sample.rows(delimiter)]
    if len(cells) > 1 and all(delimiter in cell for cell in cells):
        sample.notices.warn(
            "%s is read as one column, because each line is in quotes as a whole. If %r "
            "separates values, remove those quotes.",
            sample.path,
            delimiter,
        )
        return
    lines = bare_lines(sample.text)
    for other in (DELIMITERS + _RARE_DELIMITERS).replace(delimiter, "") + ("" if is_named else " "):
        if sum(other in line for line in lines) > len(lines) / 4:
            sample.notices.warn(
                "%s is read as one column, though many of its lines hold %r. If that separates "
                "values, name it with --delimiter, and add --baskets if each line is a basket.",
                sample.path,
                other,
            )
            return
