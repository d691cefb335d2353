"""Finds on a sample the way to read a source that suits it, and reads the sample that way."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import pyarrow as pa

from streamclust.encoding.encoder import Encoded, Encoder
from streamclust.encoding.head import Head
from streamclust.encoding.recogniser import identifier, recognise
from streamclust.encoding.recogniser.glimpse import Glimpse, rows_wanted
from streamclust.encoding.recogniser.headers import has_units, heads_baskets, starts_with_data
from streamclust.encoding.recogniser.lists import are_baskets
from streamclust.encoding.roles import Roles
from streamclust.encoding.screening import HEAD_ROWS
from streamclust.encoding.stream import RowStream
from streamclust.engine.loop import log
from streamclust.engine.predict import grouped
from streamclust.engine.screen import first_roles, give_roles
from streamclust.errors import InputError
from streamclust.methods.registry import method_class
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.runtime.scratch import with_scratch
from streamclust.runtime.text import moment
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.nested import NestedCursor, fields_named
from streamclust.sources.source import Source

#: A sample has the rows that a fit gives roles on, unless those have more cells than this.
_MOST_CELLS = 500_000
_MOST_BYTES = 64 << 20
#: A text file's layout shows in so many lines.
_LINES = 300
_SHOWN = 5


class _Sample(Cursor):
    """The first rows of a source, to be read as often as need be."""

    def __init__(self, source: Source, control: Control) -> None:
        self.source, self.rows, self.is_whole = source, 0, False
        self._batches: list[pa.RecordBatch] = []
        resources = Resources(sample_rows=HEAD_ROWS)
        with _overheard() as self.said, source._reading(resources, control) as cursor:
            self.name, self._schema = cursor.name, cursor.schema
            self.primary_key, self.basket_column = cursor.primary_key, cursor.basket_column
            paths = cursor.paths.values() if isinstance(cursor, NestedCursor) else ()
            opened = {path[0] for path in paths}
            #: Those to show, in which the fields that are named stand for their records.
            self.columns = [name for name in cursor.schema.names if name not in opened]
            names, size = list(dict.fromkeys(cursor.schema.names)), 0
            wanted = min(HEAD_ROWS, max(100, _MOST_CELLS // max(1, len(names))))
            with closing(control.ahead(cursor.read(names), cursor.interrupt)) as batches:
                for batch in batches:
                    self._batches.append(data := batch.data[: wanted - self.rows])
                    self.rows, size = self.rows + len(data), size + data.get_total_buffer_size()
                    if self.rows == wanted or size > _MOST_BYTES:
                        break
                else:
                    self.is_whole = True
            if not self.rows:
                raise InputError(source._no_rows(cursor))

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        return (Batch(b if columns is None else b.select(list(columns))) for b in self._batches)

    def glimpse(self) -> Glimpse:
        with closing(Head(rows_wanted(len(self.schema)), None)) as head:
            for batch in self.read():
                head.add(batch)
            return Glimpse.of(head, Roles(missing=list(self.source.missing), tidy=True).texts)

    def lines(self) -> list[list[str]]:
        """Those of a text file, as their cells."""
        data = self._batches[0][:_LINES]
        columns = [column.to_pylist() for column in data.columns]
        if self.basket_column:
            return columns[0]  # type: ignore[return-value]
        return [[str(cell or "") for cell in row] for row in zip(*columns, strict=True)]


@dataclass
class Preview:
    """How the source is best read. It also stands in for a run, while columns get their roles."""

    source: Source
    resources: Resources
    #: What was recognised, and then what a fit would say.
    notes: list[str] = field(default_factory=list)
    roles: Roles = field(default_factory=Roles)
    columns: list[str] = field(default_factory=list)
    sampled: int = 0
    is_whole: bool = False
    #: The first rows, each as its key and its items and numbers.
    rows: list[tuple[dict[str, object], list[str]]] = field(default_factory=list)

    def notice(self, message: str) -> None:
        """Keep what the roles do not say already."""
        if not message.startswith(("Left out ", "Used as ", "Numbers used as ")):
            self.notes.append(message)


def preview(source: Source, control: Control) -> Preview:
    if isinstance(source.data, Iterator | pa.RecordBatchReader):
        raise InputError(
            "This stream can be read only once, so a look at it would use it up. Pass a list or a "
            "table of its first rows."
        )
    seen: list[str] = []
    sample = _opened(source, control, seen)
    glimpse, source = sample.glimpse(), sample.source
    if advice := recognise(glimpse, source, sample):
        source = replace(source, **advice.options)
        if source.baskets != sample.source.baskets:
            sample, seen = _Sample(source, control), []
        elif fields_named(sample.schema, source._named):
            sample = _Sample(source, control)
        seen.append(advice.seen)
    unsaid = source.baskets and not (source.no_header or source.header_rows or source.query)
    if unsaid and source._is_text and heads_baskets(sample.lines()):
        source = replace(source, header_rows=1)
        sample = _Sample(source, control)
        seen.append("the first line looks like a heading")
    notes = [f"{clause[0].upper()}{clause[1:]}." for clause in seen]
    if not (source.key or sample.primary_key or source.baskets):
        source = _keyed(source, glimpse, sample, notes)
    named = {name.casefold() for name in source.key}
    if any(c.filled < glimpse.rows for c in glimpse.columns if c.name.casefold() in named):
        source = replace(source, skip_null_keys=True)
    if source.skip_null_keys and not sample.source.skip_null_keys:
        notes.append("Some rows have no key, and would be left out.")
    with with_scratch(Resources()) as resources:
        found = Preview(source, resources, [*notes, *sample.said], columns=sample.columns)
        found.sampled, found.is_whole = sample.rows, sample.is_whole
        try:
            _read(found, sample, control)
        except InputError as error:
            found.notes.append(f"A fit would stop: {error._with_flags}")
    return found


def _opened(source: Source, control: Control, seen: list[str]) -> _Sample:
    """A text file is opened without a header, or as baskets, if it has to be."""
    if source.baskets or source.query or source.where or not source._is_text:
        return _Sample(source, control)
    may_lack_header = not source.no_header and source.header_rows is None
    try:
        sample = _Sample(source, control)
    except InputError:
        with suppress(InputError):
            if may_lack_header:
                sample = _Sample(replace(source, no_header=True), control)
                if starts_with_data(sample.lines()):
                    seen.append("the first line looks like data, not a header")
                    return sample
        with suppress(InputError):
            sample = _Sample(replace(source, baskets=True, no_header=False), control)
            lengths = np.bincount([len(line) for line in sample.lines()])
            # A table with a few broken lines is still a table.
            if lengths.max() < 0.8 * lengths.sum() or are_baskets(sample.lines()):
                seen.append("each line looks like a basket")
                return sample
        raise
    if may_lack_header and starts_with_data([sample.schema.names, *sample.lines()]):
        with suppress(InputError):
            sample = _Sample(replace(source, no_header=True), control)
            seen.append("the first line looks like data, not a header")
    elif may_lack_header and has_units(sample.lines()):
        with suppress(InputError):
            longer = _Sample(replace(source, header_rows=2), control)
            if longer.lines()[:1] == sample.lines()[1:2]:
                seen.append("the second line looks like more header, such as units")
                return longer
    return sample


def _keyed(source: Source, glimpse: Glimpse, sample: _Sample, notes: list[str]) -> Source:
    """With an identifier as its key, if that is sure to be unique."""
    roles = (source.columns, source.exclude, source.numeric, source.categorical, source.bin)
    taken = {name.casefold() for names in roles for name in names}
    found = identifier(glimpse.columns)
    if found is None or found.name.casefold() in taken or source.item:
        return source
    if sample.is_whole:
        cells = [Roles(tidy=True).texts(batch.data[0]) for batch in sample.read([found.name])]
        if len(pa.concat_arrays(cells).drop_null().unique()) < sample.rows:
            return source
        notes.append(f"Each row has its own {found.name!r}, which can name it in the labels.")
        return replace(source, key=found.name)
    notes.append(f"If {found.name!r} is unique throughout, give it as --key to name the rows.")
    return source


def _read(found: Preview, sample: _Sample, control: Control) -> None:
    source, resources = found.source, found.resources
    roles = found.roles = first_roles(source, method_class("entropy")(), sample)
    with RowStream(
        sample, roles, resources.memory, control, skip_null_keys=source.skip_null_keys
    ) as stream:
        give_roles(found, stream, None, sample)
        encoder, parts = stream.encoder, iter(stream)
        if roles.lines:
            encoder = Encoder(replace(roles, lines=False), resources.memory)
            parts = grouped(stream, encoder, resources, control)
        found.rows = list(islice(_shown(parts, encoder), _SHOWN))


def _shown(
    parts: Iterator[Encoded], encoder: Encoder
) -> Iterator[tuple[dict[str, object], list[str]]]:
    done, columns = 0, encoder.roles.notations()
    for part in parts:
        items = encoder.items()
        for row in range(len(part)):
            held = list(items.names(np.array(part.items[row].as_py(), np.uint32)))
            for column, values in zip(
                columns, part.numbers.high if part.numbers else (), strict=False
            ):
                if not np.isnan(value := float(values[row])):
                    text = (
                        f"{value:.10g}" if column.kind == "numbers" else moment(value, column.kind)
                    )
                    held.append(f"{column.name}: {text}")
            yield (
                {"row": done + row}
                if part.keys is None
                else part.keys[row : row + 1].to_pylist()[0],
                held,
            )
        done += len(part)


@contextmanager
def _overheard() -> Iterator[list[str]]:
    """Holds back what a reader says, since this way of reading may not be the one that is kept."""
    said: list[str] = []

    def hold(record: logging.LogRecord) -> bool:
        ours = record.thread == caller or record.threadName == "streamclust"
        if ours and record.levelno >= logging.WARNING:
            said.append(record.getMessage())
        return not ours

    caller = threading.get_ident()
    log.addFilter(hold)
    try:
        yield said
    finally:
        log.removeFilter(hold)
