"""The first lines of a text file, from which its layout is worked out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from streamclust.errors import InputError
from streamclust.sources.cursor import MOST_COLUMNS
from streamclust.sources.files.formats import refuse_foreign
from streamclust.sources.files.text.blocks import LONGEST_RECORD, Offset, too_long, whole_lines
from streamclust.sources.files.text.charsets import Checker, charset_of, open_text
from streamclust.sources.files.text.notices import Notices, excerpt
from streamclust.sources.files.text.records import Records, whole_records, with_lf
from streamclust.sources.tidy import BLANKS, composed

DELIMITERS = ",;\t|"
#: How far down the data may start.
MOST_TITLE_LINES = 30

_BYTES = 1 << 16
_LINES = 300
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)([eE][-+]?\d+)?")
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19]")
_QUOTED = re.compile(r'"[^"]*"')
_QUOTED_BYTES = re.compile(_QUOTED.pattern.encode())


@dataclass(frozen=True)
class Row:
    """A record that is not blank."""

    cells: list[str]
    line: int
    next_line: int

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


class Sample:
    def __init__(self, path: Path, encoding: str | None, notices: Notices) -> None:
        self.path = path
        self.notices = notices
        self.charset = charset_of(path, encoding, notices)
        with open_text(path, self.charset) as stream:
            raw = b""
            while more := stream.read(max(_BYTES, len(raw))):
                raw += more
                if len(raw) > LONGEST_RECORD or (
                    len(raw) >= _BYTES and _QUOTED_BYTES.sub(b"", with_lf(raw)).count(b"\n") > 3
                ):
                    break
        self._lines = (whole_lines(raw) if more else raw).splitlines(keepends=True)[:_LINES]
        self.is_whole = sum(map(len, self._lines)) == len(raw) and not more
        refuse_foreign(path, raw[:2048])
        unpadded = re.sub(rb"\0\0+", b"", raw[:_BYTES])
        if raw and len(_CONTROL.findall(unpadded.translate(None, b"\x01"))) >= max(
            3, len(unpadded) / 20
        ):
            raise InputError(f"{path} is neither Parquet nor text. Convert it to Parquet or CSV.")
        if raw and not self._lines:
            raise too_long(path, 1)
        checker = Checker(path, self.charset, None, notices)
        data = checker.utf8(with_lf(b"".join(self._lines)), 1)
        self._found = checker.found
        self._text = composed(data.decode()).split("\n")[:-1]
        declared = re.fullmatch(
            r'"?sep=([ -!#-~\t])"?[,;\t]*', "".join(self._text[:1]), re.IGNORECASE
        )
        #: The delimiter that a first line such as `sep=;` gives to Excel.
        self.declared = declared[1] if declared else None
        self.first_line = 2 if declared else 1
        self._rows: dict[str, list[Row]] = {}

    @property
    def text(self) -> str:
        return "\n".join(self._text[self.first_line - 1 :])

    def rows(self, delimiter: str) -> list[Row]:
        if delimiter not in self._rows:
            data, _ = whole_records(self.text.encode() + b"\n", delimiter)
            records = Records(data, delimiter, self.first_line)
            rows, line, start = [], self.first_line, 0
            for end, cells in zip(records.ends, records.cells(keep_empty=True), strict=True):
                after = line + data.count(b"\n", start, end + 1)
                rows.append(Row(cells.values[: MOST_COLUMNS + 1].to_pylist(), line, after))
                line, start = after, end + 1
            self._rows[delimiter] = [row for row in rows if any(row.cells)]
        return self._rows[delimiter]

    def line(self, number: int) -> str:
        return self._text[number - 1]

    def place(self, line: int) -> Offset:
        return Offset(sum(map(len, self._lines[: line - 1])), line, self._found)

    def skip_title(self, rows: Sequence[Row], remedy: str = "") -> None:
        if rows:
            first, last = rows[0].line, rows[-1].next_line - 1
            lines = f"line {first}" if first == last else f"lines {first} to {last}"
            shown = excerpt(self.line(first))
            self.notices.warn(
                "Skipped %s of %s as a title (%s).%s", lines, self.path, shown, remedy
            )


def bare_lines(text: str) -> list[str]:
    """The lines that are not blank, each quoted value reduced to one letter."""
    lines = (line.strip(BLANKS) for line in _QUOTED.sub("q", text).split("\n"))
    return [line for line in lines if line]


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text) is not None


def ambiguous(path: Path, one: str, other: str) -> InputError:
    return InputError(
        f"The values in {path} could be separated by {one!r} or by {other!r}. "
        "Say which with --delimiter."
    )
