"""A sheet of an Excel workbook.

It is written out as delimited text, so that titles, headers and blank rows are treated as in any
such file. Then each column gets back the type of its cells.
"""

import csv
import datetime as dt
import io
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain, islice
from typing import Any

from streamclust.errors import InputError
from streamclust.runtime.locks import open_file
from streamclust.runtime.names import listing, resolve
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.chain import Chain, Origin
from streamclust.sources.files.copies import Shelf
from streamclust.sources.files.fileset import File, reading
from streamclust.sources.files.text.cursor import TextCursor
from streamclust.sources.files.text.header import table_layout
from streamclust.sources.files.text.notices import Notices
from streamclust.sources.files.text.options import TextOptions
from streamclust.sources.files.text.sample import MOST_TITLE_LINES, Sample
from streamclust.sources.files.xlsx import Package
from streamclust.sources.scalars import kind_of, text_of, type_for

_CHUNK_CELLS = 1 << 16
#: No title and header together have more rows.
_TOP_ROWS = 300


@dataclass
class _Sheet:
    #: What there is to warn of, as a template and its values.
    doubts: list[tuple[str, ...]]
    #: For each column, the kinds of its cells, each with the last line of the text that has one.
    last_lines: dict[int, dict[str, int]] = field(default_factory=lambda: defaultdict(dict))


def open_workbooks(
    origin: Origin,
    files: Sequence[File],
    sheet: str | None,
    options: TextOptions,
    notices: Notices,
    memory: int,
) -> Cursor:
    # A delimiter can only be that of baskets which are written in one cell each.
    delimiter = (options.baskets and options.checked().delimiter) or ","
    options = replace(options, delimiter=delimiter, encoding="utf-8")
    kinds, texts, cursors = defaultdict[str, set[str]](set), [], []
    fileset: Any = origin
    for text, found in _as_text(tuple(files), sheet, delimiter, memory):
        for doubt in found.doubts:
            notices.warn(*doubt)
        texts.append(text)
        cursors.append(TextCursor(fileset, [text], options, notices))
        if options.baskets:
            continue
        layout = table_layout(Sample(text.path, options.encoding, notices), options)
        assert layout is not None
        for at, name in enumerate(layout.names):
            if name is not None:
                lines = found.last_lines[at]
                kinds[name].update(kind for kind in lines if lines[kind] >= layout.start.line)
    return Chain(origin, texts, cursors, {name: type_for(own) for name, own in kinds.items()})


# One command opens its source several times.
@lru_cache(maxsize=2)
def _as_text(
    files: tuple[File, ...], wanted: str | None, delimiter: str, memory: int
) -> list[tuple[File, _Sheet]]:
    shelf, made = Shelf(), []
    for file in files:
        with _workbook(file, memory) as (book, package):
            cells = _chosen(book, package, wanted, file)
            label = f"{file.path}[{cells.name}]"
            sheet = _Sheet(package.doubts(cells.name, label) if package else [])
            made.append((shelf.keep(file, label, _written(cells, delimiter, sheet)), sheet))
    return made


@contextmanager
def _workbook(file: File, memory: int) -> Iterator[tuple[Any, Package | None]]:
    path = file.path
    try:
        import python_calamine as calamine
    except ImportError:
        raise InputError(
            f"{path} is an Excel workbook, which needs python-calamine: "
            "pip install 'streamclust[excel]'."
        ) from None
    try:
        with reading(path), open_file(path) as stream:
            package = Package(path, memory) if stream.peek(2).startswith(b"PK") else None
            with calamine.CalamineWorkbook.from_filelike(stream) as book:
                yield book, package
    except calamine.PasswordError:
        raise InputError(f"{path} is protected by a password. Save it without one.") from None
    except BaseException as error:
        # What Rust raises when it panics is no `Exception`, and cannot be imported.
        if type(error).__name__ != "PanicException" and not isinstance(
            error, calamine.CalamineError | OverflowError
        ):
            raise
        cause = ascii(str(error))[1:-1]
        if "limit exceeded" in cause:
            raise InputError(
                f"A sheet of {path} spans too many cells ({cause}). Delete any stray cell far "
                "from the table, or save the sheet as CSV."
            ) from None
        raise InputError(
            f"{path} is truncated or corrupt, or is not an Excel workbook ({cause}). "
            "Copy or save it again."
        ) from None


def _chosen(book: Any, package: Package | None, wanted: str | None, file: File) -> Any:
    """The sheet that is named, or else the only one in view that has any cells."""

    def load(name: str) -> Any:
        if package:
            package.check_fits(name)
        return book.get_sheet_by_name(name)

    sheets = [each for each in book.sheets_metadata if str(each.typ).endswith("WorkSheet")]
    if wanted is None:
        names = [each.name for each in sheets if str(each.visible).endswith(".Visible")]
    else:
        names = [resolve(wanted, [s.name for s in sheets], kind="sheet", where=str(file.path))]
    filled = list(islice((cells for cells in map(load, names) if cells.start), 2))
    if len(filled) > 1:
        raise InputError(f"{file.path} has the sheets {listing(names)}. Choose one with --table.")
    if not filled:
        raise InputError(f"{file.path} is empty: there are no cells in {listing(names) or 'view'}.")
    return filled[0]


def _written(cells: Any, delimiter: str, sheet: _Sheet) -> Iterator[bytes]:
    rows, done, line = _rows(cells), 0, 1
    top = list(islice(rows, MOST_TITLE_LINES))
    rows = chain(_with_short_titles(top), rows)
    # The top rows go one by one, since it is not yet known which of them are data.
    while chunk := list(islice(rows, 1 if done < _TOP_ROWS else 1 + _CHUNK_CELLS // cells.width)):
        columns = []
        for at, values in enumerate(zip(*chunk, strict=True)):
            texts, kinds = _column(values)
            columns.append(texts)
            sheet.last_lines[at] |= dict.fromkeys(kinds, line)
        text = io.StringIO(newline=None)
        csv.writer(text, delimiter=delimiter).writerows(zip(*columns, strict=True))
        data = text.getvalue().encode()
        done, line = done + len(chunk), line + data.count(b"\n")
        yield data


def _with_short_titles(top: list[list[Any]]) -> list[list[Any]]:
    """Rows above a blank one that all end before the table does are as short as a title in text."""
    ends = [max((at for at, cell in enumerate(row, 1) if cell != ""), default=0) for row in top]
    starts = (at for at in range(1, len(top)) if not ends[at - 1] and max(ends[:at]) < ends[at])
    start = max(starts, default=0)
    return [row[: end or 1] for row, end in zip(top[:start], ends, strict=False)] + top[start:]


def _rows(cells: Any) -> Iterator[list[Any]]:
    """A cell that is merged down over several rows is the value of each."""
    spans = defaultdict(list)
    for (top, left), (bottom, _) in cells.merged_cell_ranges or ():
        if bottom > top and 0 <= (column := left - cells.start[1]) < cells.width:
            spans[top].append((column, bottom))
    held: dict[int, tuple[int, Any]] = {}
    for number, row in enumerate(cells.iter_rows()):
        if held:
            held = {column: span for column, span in held.items() if span[0] >= number}
            for column, (_, value) in held.items():
                row[column] = value
        for column, bottom in spans.get(number, ()):
            held[column] = (bottom, row[column])
        yield row


def _column(values: Sequence[Any]) -> tuple[Sequence[str], set[str]]:
    """The cells as text, and their kinds."""
    types = set(map(type, values))
    if types == {str}:
        return values, {"str"} if any(map(str.strip, values)) else set()
    if bool in types and types & {int, float}:  # True would pass for 1 in a dictionary
        return [text_of(_plain(value)) for value in values], {"str"}
    plain = {value: _plain(value) for value in set(values)}
    texts = {value: text_of(each) for value, each in plain.items()}
    kinds = {kind_of(each) for value, each in plain.items() if texts[value].strip()}
    return [*map(texts.__getitem__, values)], kinds


def _plain(value: Any) -> Any:
    """Excel holds every number as a float. A length of time becomes its seconds."""
    if type(value) is dt.timedelta:
        value = value.total_seconds()
    return (
        int(value) if type(value) is float and value.is_integer() and abs(value) < 1e15 else value
    )
