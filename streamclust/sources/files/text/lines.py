"""Reading a text file in which every line stands by itself."""

import threading
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime.arrays import BATCH_ROWS
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.files.fileset import File
from streamclust.sources.files.text.blocks import LONGEST_RECORD, Offset, whole_lines
from streamclust.sources.files.text.charsets import Checker, charset_of, open_text
from streamclust.sources.files.text.notices import Notices
from streamclust.sources.files.text.records import with_lf

BLOCK_BYTES = 1 << 20
#: A short line may stand for a row of thousands of columns, so bytes alone bound nothing.
_BLOCK_CELLS = 1 << 20
_START = Offset(0, 1, None)


@dataclass(frozen=True)
class Lines:
    #: UTF-8, in which each line ends in LF.
    data: bytes
    #: The number of the first.
    first: int
    after: Offset
    #: Bytes read from the disk so far.
    consumed: int

    def numbered(self) -> Iterator[tuple[int, str]]:
        """Those that are not blank, trimmed."""
        lines = (line.strip(" \t\0\x1a\ufeff") for line in self.data.decode().split("\n"))
        return ((number, line) for number, line in enumerate(lines, self.first) if line)


class LineFile:
    def __init__(self, file: File, encoding: str | None, notices: Notices) -> None:
        self.path, self.size, self.notices = file.path, file.size, notices
        self._charset = charset_of(file.path, encoding, notices)
        self.stop = threading.Event()
        #: The cells that a line may stand for. It may be raised in the course of a read.
        self.width = 1

    def blocks(self, place: Offset = _START) -> Iterator[Lines]:
        checker = Checker(self.path, self._charset, place.found, self.notices)
        pending = b""
        with open_text(self.path, self._charset) as stream:
            stream.skip(place.offset, self.stop)
            while True:
                more = stream.read(max(BLOCK_BYTES, len(pending)))
                pending += more
                whole = whole_lines(pending) if more else pending
                pending = pending[len(whole) :]
                for raw, count in self._cut(whole):
                    data, first = checker.utf8(with_lf(raw), place.line), place.line
                    place = Offset(place.offset + len(raw), first + count, checker.found)
                    yield Lines(data, first, place, stream.consumed)
                if len(pending) > LONGEST_RECORD:
                    raise self.fault(
                        place.line,
                        f"is longer than the limit of {LONGEST_RECORD >> 20} MiB",
                        "Check that the file has one row a line.",
                    )
                if not more:
                    return

    def fault(self, line: int, what: str, remedy: str = "Correct or remove it.") -> InputError:
        return InputError(f"Line {line} of {self.path} {what}. {remedy}")

    def _cut(self, whole: bytes) -> Iterator[tuple[bytes, int]]:
        """In runs of not too many lines, each with their number."""
        codes = np.frombuffer(whole, np.uint8)
        is_end = codes == ord("\n")
        if b"\r" in whole:
            is_end[:-1] |= (codes[:-1] == ord("\r")) & ~is_end[1:]
        is_end[-1:] = True
        ends, start = np.flatnonzero(is_end) + 1, 0
        while len(ends):
            run, ends = np.split(ends, [max(1, min(BATCH_ROWS, _BLOCK_CELLS // self.width))])
            yield whole[start : run[-1]], len(run)
            start = run[-1]


class LineCursor(Cursor):
    """One file, of which a subclass parses blocks of lines."""

    def __init__(self, file: LineFile, schema: pa.Schema) -> None:
        self._file, self._schema = file, schema

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    @abstractmethod
    def _parse(self, lines: Lines, names: Sequence[str]) -> pa.RecordBatch: ...

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        names = self._schema.names if columns is None else list(columns)
        self._file.stop.clear()
        for lines in self._file.blocks(Offset(**position) if position else _START):
            if len(data := self._parse(lines, names)):
                yield Batch(data, asdict(lines.after), lines.consumed / max(1, self._file.size))

    def interrupt(self) -> None:
        self._file.stop.set()
