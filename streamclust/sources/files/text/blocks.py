"""Reading a text file in blocks of whole records."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from streamclust.errors import InputError
from streamclust.sources.files.text.charsets import Charset, Checker, open_text
from streamclust.sources.files.text.notices import Notices
from streamclust.sources.files.text.records import Records, whole_records, with_lf

BLOCK_BYTES = 1 << 20
LONGEST_RECORD = 16 << 20


@dataclass(frozen=True)
class Offset:
    """The start of a record."""

    #: Bytes before it, once unpacked and transcoded.
    offset: int
    line: int
    #: The encoding that the bytes so far have turned out to be in.
    found: str | None


@dataclass(frozen=True)
class Block:
    records: Records
    after: Offset
    #: Bytes read from the disk so far.
    consumed: int


def blocks(
    path: Path,
    charset: Charset,
    delimiter: str,
    place: Offset,
    width: int,
    notices: Notices,
    stop: threading.Event,
) -> Iterator[Block]:
    # Each column of a block has a fixed cost, which wide tables spread over more bytes.
    size = BLOCK_BYTES * min(8, 1 + width // 128)
    checker = Checker(path, charset, place.found, notices)
    pending = b""
    with open_text(path, charset) as stream:
        stream.skip(place.offset, stop)
        while True:
            more = stream.read(min(max(size, len(pending)), LONGEST_RECORD + 2 - len(pending)))
            pending += more
            raw = whole_lines(pending) if more else pending
            lines = checker.utf8(with_lf(raw), place.line)
            data, may_close = whole_records(lines, delimiter)
            records = Records(data, delimiter, place.line)
            is_open = data is not lines and records.lines < lines.count(b"\n")
            if is_open:
                raw = b"".join(raw.splitlines(keepends=True)[: records.lines])
            pending = pending[len(raw) :]
            place = Offset(place.offset + len(raw), place.line + records.lines, checker.found)
            if data:
                yield Block(records, place, stream.consumed)
            is_too_long = len(pending) > LONGEST_RECORD
            if is_open and (is_too_long or not more or not may_close):
                raise unclosed(path, place.line)
            if is_too_long:
                raise too_long(path, place.line)
            if not more:
                return


def whole_lines(data: bytes) -> bytes:
    """A CR at the very end may be half of a CRLF, so it ends no line yet."""
    return data[: max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1]


def unclosed(path: Path, line: int) -> InputError:
    return InputError(
        f"A quote that opens on line {line} of {path} does not close at the end of a value. "
        'Close it, and write any quote inside a quoted value twice ("").'
    )


def too_long(path: Path, line: int) -> InputError:
    return InputError(
        f"Line {line} of {path} is longer than the limit of {LONGEST_RECORD >> 20} MiB. "
        "Check that it is delimited text with one row a line."
    )
