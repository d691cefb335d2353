"""The forward-only cursor that every source implements."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pyarrow as pa

MOST_COLUMNS = 10_000

#: Any JSON value. Only the cursor that made it knows what it means.
Position = Any


@dataclass(frozen=True)
class Batch:
    """Some rows, and where to reopen in order to get exactly the rows after them."""

    data: pa.RecordBatch
    #: None if the read cannot be reopened here. Never changed once handed out.
    position: Position = None
    #: An estimate of the share of the source read so far, for the progress bar.
    progress: float | None = None


class Cursor(ABC):
    """Reads a table once, front to back, in flat memory.

    To cluster a source of your own, implement `schema` and `read` and pass an instance to
    `Source`. The other members have defaults. A job calls `read` on a thread of its own.
    """

    #: What messages call the source. It must hold no password.
    name: str = "the source"
    #: Columns known to be unique and never NULL; the key when the user names none.
    primary_key: tuple[str, ...] = ()
    #: The list column of a source that is nothing but baskets.
    basket_column: str | None = None

    @property
    @abstractmethod
    def schema(self) -> pa.Schema:
        """The columns. A batch may hold one dictionary-encoded although its type here is plain."""

    @abstractmethod
    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        """Yield the named columns, or all, from the start or from a batch's `position`.

        A source with an order of its own, such as a file, keeps it. A database table comes in
        the order of `key`, whose columns are among `columns` and whose values may repeat.
        """

    def fingerprint(self) -> Any:
        """A JSON value that changes when earlier positions lose their meaning, else None."""
        return None

    def appends(self, key: Sequence[str]) -> bool:
        """Whether reading from a finished read's last position gives the rows added since."""
        return False

    def interrupt(self) -> None:  # noqa: B027 - optional for sources that never block for long
        """Make a `read` that is waiting on another thread end soon, by raising if need be."""

    def close(self) -> None:  # noqa: B027 - optional for sources that hold nothing open
        """Release files and connections."""

    def __iter__(self) -> Iterator[Batch]:
        return self.read(key=self.primary_key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()
