"""Reads a cursor ahead, and stops reading the columns that are left out on the way."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import closing

import pyarrow as pa

from streamclust.encoding.roles import Roles
from streamclust.runtime.control import Control
from streamclust.runtime.threads import ALLOWED
from streamclust.sources.cursor import Batch, Cursor, Position

#: Reopening may cost a database another sort, and its single view of the table. So it is done
#: only to be rid of this share of the bytes.
_WORTH_REOPENING = 0.25


def batches_of(
    cursor: Cursor,
    roles: Roles,
    key: Sequence[str],
    position: Position,
    control: Control,
    threads: int = 1,
) -> Generator[Batch, None, None]:
    """The rows after `position`, with at least the columns that `roles` need when they come.

    The cursor is opened for the first batch. It is reopened only at a position that it gave, and
    after its last read has been closed, so one that can be read only once is.
    """
    while True:
        read = _Read([*dict.fromkeys([*key, *roles.needed()])])
        opened = cursor.read(read.columns, key=key, position=position)
        judged = None
        with closing(control.ahead(read.batches(opened, threads), cursor.interrupt)) as batches:
            for batch in batches:
                yield batch
                if judged != len(roles.left_out):
                    judged = len(roles.left_out)
                    read.unwanted = frozenset(read.columns).difference(key, roles.needed())
        if (position := read.ended_at) is None:
            return


class _Read:
    """One opening of a cursor. `batches` runs on the thread that reads ahead."""

    def __init__(self, columns: list[str]) -> None:
        self.columns = columns
        self.unwanted: frozenset[str] = frozenset()
        #: Where it stopped, if there are rows left.
        self.ended_at: Position = None

    def batches(self, opened: Iterable[Batch], threads: int) -> Iterator[Batch]:
        ALLOWED.set(threads)
        batches, last = iter(opened), None
        try:
            for batch in batches:
                # Ending only once another batch has come lets a finished read say its last words.
                if last is not None and self._is_wasteful(batch.data):
                    self.ended_at = last
                    return
                last = batch.position
                yield batch
        finally:
            getattr(batches, "close", lambda: None)()

    def _is_wasteful(self, data: pa.RecordBatch) -> bool:
        unwanted = self.unwanted
        if not 0 < len(unwanted) < len(self.columns):
            return False
        waste = data.select(list(unwanted)).get_total_buffer_size()
        return waste > _WORTH_REOPENING * data.get_total_buffer_size()
