"""The cursor over delimited text files."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.runtime.threads import ALLOWED, in_order
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.files.chain import in_turn
from streamclust.sources.files.fileset import File, FileSet
from streamclust.sources.files.text.baskets import (
    BasketLayout,
    BasketParser,
    basket_delimiter,
    basket_layout,
)
from streamclust.sources.files.text.blocks import Block, Offset, blocks
from streamclust.sources.files.text.header import TableLayout, same_layout, table_layout
from streamclust.sources.files.text.notices import Notices
from streamclust.sources.files.text.options import TextOptions
from streamclust.sources.files.text.sample import Sample
from streamclust.sources.files.text.tables import TableParser

Parser = TableParser | BasketParser


class _Postponed(Notices):
    """Keeps what is said on another thread, until the lines before have had their say."""

    def __init__(self) -> None:
        super().__init__()
        self._kept: list[tuple[int, str, tuple[object, ...]]] = []

    def pass_to(self, notices: Notices) -> None:
        while self._kept:
            notices._say(*self._kept.pop(0))

    def _say(self, level: int, template: str, values: tuple[object, ...]) -> None:
        self._kept.append((level, template, values))


class TextCursor(Cursor):
    """Each file has its own encoding, delimiter and order of columns."""

    def __init__(
        self, fileset: FileSet, files: Sequence[File], options: TextOptions, notices: Notices
    ) -> None:
        self.name = fileset.name
        self._fileset = fileset
        self._options = options.checked()
        self._notices = notices
        self._stop = threading.Event()
        self._layouts: dict[File, TableLayout | BasketLayout] = {}
        if options.baskets:
            self.basket_column = cols.BASKET_COLUMN
            self._schema = self._survey_baskets(files)
        else:
            self._schema = self._survey_tables(files)

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def fingerprint(self) -> Any:
        return self._fileset.fingerprint()

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        names = self._schema.names if columns is None else list(columns)
        self._stop.clear()
        # A source may be opened several times for one read, and speaks up again after it.
        self._notices = self._notices.hand_over()
        files = list(self._layouts)
        yield from in_turn(
            self.name,
            files,
            position,
            lambda at, place: self._read_file(files[at], place, names, key),
        )

    def interrupt(self) -> None:
        self._stop.set()

    def _read_file(
        self, file: File, place: Position, names: Sequence[str], key: Sequence[str]
    ) -> Iterator[Batch]:
        layout = self._layouts[file]
        constants = {}
        if isinstance(layout, TableLayout):
            constants = {n: text for n, text in file.partition.items() if n not in layout.names}
        stored = [name for name in names if name not in constants]

        def parsed(block: Block) -> tuple[pa.RecordBatch, Block, Parser, _Postponed]:
            said = _Postponed()
            parser: Parser
            if isinstance(layout, TableLayout):
                parser = TableParser(file.path, layout, said)
            else:
                parser = BasketParser(file.path, layout, said)
            arrays, rows = parser.parse(block.records, stored, key)
            found = dict(zip(stored, arrays, strict=True))
            found |= {name: cols.repeated(text, rows) for name, text in constants.items()}
            return (
                cols.record_batch([found[name] for name in names], names, rows),
                block,
                parser,
                said,
            )

        start, width, last = Offset(**place) if place else layout.start, len(self._schema), None
        cut = blocks(
            file.path, layout.charset, layout.delimiter, start, width, self._notices, self._stop
        )
        with closing(in_order((partial(parsed, block) for block in cut), ALLOWED.get())) as each:
            for data, block, parser, said in each:
                said.pass_to(self._notices)
                if len(data):
                    last = parser, said
                    yield Batch(data, asdict(block.after), block.consumed / max(1, file.size))
        if last:
            last[0].finish()
            last[1].pass_to(self._notices)

    def _sample(self, file: File) -> Sample:
        return Sample(file.path, self._options.encoding, self._notices)

    def _survey_baskets(self, files: Sequence[File]) -> pa.Schema:
        shown = (basket_delimiter(self._sample(file)) for file in files)
        usual = self._options.delimiter or next(filter(None, shown), None)
        for file in files:
            self._layouts[file] = basket_layout(self._sample(file), self._options, usual)
        return cols.BASKETS

    def _survey_tables(self, files: Sequence[File]) -> pa.Schema:
        expected: list[str] = []
        blank = []
        layout = None
        for file in files:
            sample = self._sample(file)
            layout = same_layout(sample, layout) or table_layout(sample, self._options)
            if layout is None:
                blank.append(file)
                continue
            layout = replace(layout, names=_respelled(layout.names, expected))
            names = [name for name in layout.names if name is not None]
            names += [name for name in file.partition if name not in names]
            if self._layouts:
                cols.check_same(next(iter(self._layouts)).path, expected, file.path, names)
            expected = expected or names
            self._layouts[file] = layout
        if not self._layouts:
            raise InputError(f"{self.name} is empty: it has neither a header nor rows.")
        if blank:
            self._notices.warn("Skipped empty files, such as %s.", blank[0].path)
        return pa.schema(dict.fromkeys(expected, pa.string()))


def _respelled(names: Sequence[str | None], expected: Sequence[str]) -> tuple[str | None, ...]:
    """Give a name that differs from the first file's only in case that file's spelling."""
    absent, added = set(expected).difference(names), set(names).difference(expected)
    twins = {name.casefold(): name for name in expected if name in absent}
    return tuple(twins.pop(n.casefold(), n) if n and n in added else n for n in names)
