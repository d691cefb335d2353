"""The forward-only cursor that every source implements."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import pyarrow as pa

MOST_COLUMNS = 10_000

#: The metadata of a field that its source declares to hold categories, whatever they look like.
CATEGORY: dict[Any, Any] = {b"streamclust.role": b"category"}

#: Any JSON value. Only the cursor that made it knows what it means.
Position = Any


@dataclass(frozen=True)
class Batch:
    """Some rows from a `Cursor`, and the position from which a later read gives those after them.

    Args:
        data: The rows, as an Arrow record batch.
        position: Any JSON value that the cursor's `read` understands, or None if a read cannot
            resume here. Do not change it once it has been handed out.
        progress: An estimate of the share of the source read so far, for the progress bar.

    Example:
        >>> import pyarrow as pa
        >>> batch = sc.Batch(pa.record_batch({"colour": ["red", "blue"]}), position={"row": 2})
        >>> len(batch.data), batch.position
        (2, {'row': 2})
    """

    data: pa.RecordBatch
    position: Position = None
    progress: float | None = None


class Cursor(ABC):
    """Reads a table once, front to back, a `Batch` at a time. Get one from `Source.cursor`.

    To cluster a source of your own, implement `schema` and `read` and pass an instance to
    `Source`. The other members have defaults. A job calls `read` on a thread of its own.

    Attributes:
        name: What messages call the source. It must hold no password.
        primary_key: Columns known to be unique and never NULL. They are the key unless the
            `Source` names another.
        basket_column: For a source that is nothing but baskets, the list column that holds them.

    Example:
        >>> import pyarrow as pa
        >>> class Colours(sc.Cursor):
        ...     schema = pa.schema({"colour": pa.string()})
        ...
        ...     def read(self, columns=None, *, key=(), position=None):
        ...         for page in range(position or 0, 2):
        ...             yield sc.Batch(pa.record_batch({"colour": ["red", "blue"]}), page + 1)
        >>> sc.cluster(Colours(), sc.Clope(1.5)).labels.tolist()
        [0, 1, 0, 1]
    """

    name: str = "the source"
    primary_key: tuple[str, ...] = ()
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
        """Read the rows, from the start or from where an earlier read had got to.

        Args:
            columns: The columns to read, or None for all.
            key: The columns by which a database table is ordered. They are among `columns`, and
                their values may repeat. A source with an order of its own, such as a file, keeps
                that order.
            position: The `position` of the last batch that is not wanted again, or None.

        Returns:
            An iterator of `Batch`.

        Example:
            >>> import pyarrow as pa
            >>> source = sc.Source(pa.table({"id": [1, 2], "colour": ["red", "blue"]}))
            >>> with source.cursor() as cursor:
            ...     [batch.data.to_pydict() for batch in cursor.read(["colour"])]
            [{'colour': ['red', 'blue']}]
        """

    def fingerprint(self) -> Any:
        """Identify this version of the source, so that a job does not resume in a different one.

        Returns:
            A JSON value that changes whenever earlier positions lose their meaning, or None (the
            default) if there is no such value.

        Example:
            >>> import pyarrow as pa
            >>> source = sc.Source(pa.table({"id": [1, 2], "colour": ["red", "blue"]}))
            >>> with source.cursor() as first, source.cursor() as second:
            ...     first.fingerprint() == second.fingerprint()
            True
        """
        return None

    def appends(self, key: Sequence[str]) -> bool:
        """Say whether an `append_only` run can skip the rows that it has already read.

        Args:
            key: The job's key columns.

        Returns:
            True if a read from a finished read's last position gives just the rows added since.
            The default is False.

        Example:
            >>> import pyarrow as pa
            >>> source = sc.Source(pa.table({"id": [1, 2], "colour": ["red", "blue"]}))
            >>> with source.cursor() as cursor:
            ...     cursor.appends(["id"])
            False
        """
        return False

    def interrupt(self) -> None:  # noqa: B027 - optional for sources that never block for long
        """Make a `read` that is waiting on another thread end soon, by raising if need be.

        A job calls this when it pauses. By default it does nothing.

        Example:
            >>> import threading
            >>> class Feed(sc.Cursor):
            ...     def __init__(self):
            ...         self.stopped = threading.Event()  # `read` checks this while it waits
            ...
            ...     def interrupt(self):
            ...         self.stopped.set()
        """

    def close(self) -> None:  # noqa: B027 - optional for sources that hold nothing open
        """Release files and connections. Leaving a `with` block does so too.

        A job never closes a cursor that you passed to `Source` yourself.

        Example:
            >>> cursor = sc.Source([["tea", "milk"]]).cursor()
            >>> cursor.close()
        """

    def __iter__(self) -> Iterator[Batch]:
        return self.read(key=self.primary_key)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()
