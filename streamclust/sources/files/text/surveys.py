"""Headers of several rows, as survey tools write them: knowing one, and naming its columns."""

import re
from collections import Counter
from collections.abc import Sequence

from streamclust.sources.files.text.misreadings import all_numbers
from streamclust.sources.files.text.sample import Row, is_number

IMPORT_ID = re.compile(r"""\{\s*["']+ImportId["']+\s*:""")
#: What SurveyMonkey writes under a question that has one column.
_PLACEHOLDERS = ("response", "open-ended response")
_RESPONDENT = ("respondentid", "responseid")
_QUALTRICS = {*_RESPONDENT, "startdate", "enddate", "recordeddate", "ipaddress", "finished"}


def survey_rows(rows: Sequence[Row]) -> int | None:
    """How many of the first rows are a survey's header. It takes marks that data does not have."""
    if len(rows) < 2 or len(rows[0].filled) < 2:
        return None
    for count, row in enumerate(rows[1:3], 2):
        if 2 * sum(bool(IMPORT_ID.match(cell)) for cell in row.cells) > len(row.filled):
            return count
    top, second, body = rows[0].cells, rows[1].cells, rows[2:]
    below = [
        [row.cells[at] for row in body if at < len(row.cells) and row.cells[at]]
        for at in range(len(second))
    ]
    return 2 if _has_questions(top, second, below) or _has_options(top, second, below) else None


def _has_questions(top: Sequence[str], second: Sequence[str], below: list[list[str]]) -> bool:
    """Qualtrics: short names, and under them the same names spelled out, and the questions."""
    if top == second or any(cell in values for cell, values in zip(second, below, strict=True)):
        return False
    echoes = [
        cell
        for name, cell in zip(top, second, strict=False)
        if _bare(cell) in _QUALTRICS and (_bare(name) == _bare(cell) or re.fullmatch(r"V\d+", name))
    ]
    return len(echoes) >= 2


def _has_options(top: Sequence[str], second: Sequence[str], below: list[list[str]]) -> bool:
    """SurveyMonkey: questions, and under them their options, but nothing under the respondent."""
    columns = list(zip([*top, *[""] * len(second)], second, below, strict=False))
    spanned = [cell for name, cell, values in columns if not name and (cell or values)]
    if not top[0] or not all(spanned):
        return False
    most = max(map(len, below))
    anchors = [name for name, cell, values in columns if not cell and 2 * len(values) >= most]
    marks = sum(_is_placeholder(cell) and cell not in values for _, cell, values in columns)
    if any(_bare(name) in _RESPONDENT for name in anchors):
        return bool(marks or spanned)
    if marks:
        return bool(spanned) or (marks > 1 and bool(anchors))
    labels = [(cell, values) for _, cell, values in columns if cell]
    is_ample = most >= 5 and len(spanned) > 1 and top[0] in anchors
    return is_ample and all(_is_label(*each) for each in labels)


def _is_placeholder(cell: str) -> bool:
    return cell.casefold() in _PLACEHOLDERS


def _is_label(cell: str, values: Sequence[str]) -> bool:
    """An option stands above itself or nothing, and a grid's line above a few other answers."""
    if is_number(cell):
        return False
    is_scale = cell not in values and (all_numbers(values) or 2 * len(set(values)) <= len(values))
    return is_scale or (set(values) == {cell})


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name).casefold()


def joined_names(header: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """A name for each column, from rows of one length. It is empty if no row gives one.

    A top row that names every column is enough. Otherwise a cell also covers the empty ones to its
    right, and the rows are joined: "Which do you own? - Kettle".
    """
    columns = list(zip(*header, strict=True))
    is_complete = all(column[0] for column in columns if any(column))
    tops = Counter(header[0])
    names: dict[str, None] = {}
    found, left = [], [""] * len(header)
    for column in columns:
        first = next((at for at, cell in enumerate(column) if cell), None)
        if first is None:
            found.append("")
            continue
        left = [*left[:first], *column[first:]]
        parts = [cell for cell in left if cell and not IMPORT_ID.match(cell)]
        parts[1:] = [cell for cell in parts[1:] if not _is_placeholder(cell)]
        if is_complete and tops[column[0]] == 1:
            del parts[1:]
        name = stem = " ".join(" - ".join(dict.fromkeys(parts)).split())
        # A survey may ask one question twice.
        copies = 1
        while name in names:
            name = f"{stem} ({(copies := copies + 1)})"
        names[name] = None
        found.append(name)
    return tuple(found)
