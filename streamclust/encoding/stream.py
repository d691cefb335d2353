"""The row stream: the one way from a cursor to encoded rows.

Fits, appends, predictions, comparisons, CARE and Dask's tasks all draw from it, so a value is the
same item wherever it came from.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Self

import pyarrow as pa

from streamclust.encoding import screening
from streamclust.encoding.encoder import Encoded, Encoder
from streamclust.encoding.head import Head
from streamclust.encoding.items import Items
from streamclust.encoding.keys import with_keys
from streamclust.encoding.numbers import NumberReader
from streamclust.encoding.reading import batches_of
from streamclust.encoding.roles import Roles
from streamclust.errors import StreamclustError
from streamclust.runtime.control import Control
from streamclust.sources.cursor import Batch, Cursor, Position

#: A batch is encoded so many cells at a time, which bounds the memory that this takes.
_CELLS_AT_ONCE = 1 << 21


class RowStream:
    """Iterate over it once, inside a `with` block. Another thread reads ahead.

    Args:
        known: The items whose codes are taken already.
        position, beyond: Where to begin: so many rows after a position of the cursor.
        rows: How many rows came before that, for messages and progress.
        keep: Filters each batch.
        skip_null_keys: Whether to leave out the rows that have no key, and count them.
        may_drop: Whether to stop encoding a column that turns out to be an identifier.
        order_by: The columns that a database sorts by, if they are not the key.
        numbers: Reads the numeric columns, if plain numbers are not enough.
        piece_rows: The most rows to yield at once, for a caller to whom a row is much work.
        threads: How many may decode files.
    """

    def __init__(
        self,
        cursor: Cursor,
        roles: Roles,
        memory: int,
        control: Control,
        *,
        known: Items | None = None,
        position: Position = None,
        beyond: int = 0,
        rows: int = 0,
        keep: Callable[[pa.RecordBatch], pa.RecordBatch] | None = None,
        skip_null_keys: bool = False,
        may_drop: bool = False,
        order_by: Sequence[str] = (),
        numbers: NumberReader | None = None,
        piece_rows: int | None = None,
        threads: int = 1,
    ) -> None:
        self.roles, self.position, self.beyond, self.rows = roles, position, beyond, rows
        #: An estimate of the rows that there will be.
        self.total: int | None = None
        #: Whether the last rows came from a batch that has a position.
        self.has_position = False
        #: Whether the cursor has raised an error. All the rows before it were yielded.
        self.broken = False
        #: The rows without a key that this stream has left out, up to `position`.
        self.skipped = 0
        self._skips: deque[int] = deque()
        self._cursor, self._memory, self._control = cursor, memory, control
        self._known, self._numbers = known, numbers
        self._keep, self._may_drop, self._piece_rows = keep, may_drop, piece_rows
        key = order_by or roles.key
        self._open = ExitStack()
        self._batches: Iterator[Batch] = self._open.enter_context(
            closing(batches_of(cursor, roles, key, position, control, threads))
        )
        if skip_null_keys:
            self._batches = map(self._with_keys, self._batches)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    @cached_property
    def encoder(self) -> Encoder:
        """Made late, since a look at the `head` may still take columns out of the roles."""
        return Encoder(self.roles, self._memory, self._known, self._numbers)

    @property
    def at_position(self) -> bool:
        """Whether `position` alone leads to the rows that are still to come."""
        return self.has_position and not self.beyond

    def head(self, rows: int, scratch: Path | None) -> Head:
        """The first batches, with at least so many rows if there are. They are still to come."""
        head = self._open.enter_context(closing(Head(rows, scratch)))
        while head.rows < rows and (batch := next(self._batches, None)) is not None:
            head.add(batch)
        self._batches = chain(head.drain(), self._batches)
        return head

    def settle(self, before: Roles | None, told: str | None, scratch: Path | None) -> None:
        """Decide from the first rows how the numbers are written, where they are text."""
        roles, schema = self.roles, self._cursor.schema
        seen = {}
        if screening.in_text(roles, schema):
            seen = screening.look_at_numbers(roles, self.head(screening.HEAD_ROWS, scratch))
        roles.written = screening.notations(roles, seen, schema, before, told)

    def __iter__(self) -> Iterator[Encoded]:
        to_skip = self.beyond
        while (batch := self._next()) is not None:
            data = self._keep(batch.data) if self._keep else batch.data
            data, to_skip = data[to_skip:], max(0, to_skip - len(data))
            step = self._piece_rows or max(1, _CELLS_AT_ONCE // max(1, data.num_columns))
            for start in range(0, max(1, len(data)), step):
                piece = data.slice(start, step)
                part = self._encode(piece) if len(piece) else None
                self.rows, self.beyond = self.rows + len(piece), self.beyond + len(piece)
                self.has_position = batch.position is not None
                if start + step >= len(data):
                    self._passed(batch, to_skip)
                if part is not None:
                    yield part
            self._control.check()

    def _with_keys(self, batch: Batch) -> Batch:
        """Done before the `head` is judged, but counted only once the batch has been passed."""
        data = with_keys(batch.data, self.roles.key, ["", *self.roles.missing])
        self._skips.append(len(batch.data) - len(data))
        return replace(batch, data=data)

    def _next(self) -> Batch | None:
        try:
            return next(self._batches, None)
        except StreamclustError:
            self.broken = True
            raise

    def _encode(self, piece: pa.RecordBatch) -> Encoded:
        vocabulary = self.encoder.vocabulary
        before = len(vocabulary)
        part = self.encoder.encode(piece, self._cursor.schema, self.rows)
        if self._may_drop and len(vocabulary) > before:
            screening.drop_overgrown(self.roles, vocabulary)
        return part

    def _passed(self, batch: Batch, still_to_skip: int) -> None:
        if self._skips:
            self.skipped += self._skips.popleft()
        if batch.position is not None:
            self.position, self.beyond = batch.position, still_to_skip
        if batch.progress:
            self.total = max(self.rows, round(self.rows / batch.progress))
