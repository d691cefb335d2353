"""What all database cursors share: the order of a read, its positions, and its retries."""

import logging
import threading
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from collections.abc import Set as AbstractSet
from contextlib import AbstractContextManager, closing
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import pyarrow as pa
import xxhash

from streamclust.db.address import Address
from streamclust.db.failures import StoppedError, TransientError
from streamclust.db.tables import DIALECT, SQL_TYPE, Table, find_table
from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.names import listing, resolve
from streamclust.runtime.resources import Resources
from streamclust.runtime.spill import serialized
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.database.boundaries import whole_runs
from streamclust.sources.database.relation import Column, Relation, Select, Term

if TYPE_CHECKING:
    from streamclust.db.server import Server

Chunks = Generator[pa.RecordBatch, None, None]
_Batches = Generator[Batch, None, None]

#: Seconds before each new attempt. In all, they outlast a restart or a failover.
BACK_OFF = (0.1, 0.5, 1, 2, 4, 8, 15, 30, 30, 30)

_log = logging.getLogger("streamclust")


class DatabaseCursor(Cursor):
    """Reads the rows with a NULL in their key, then the others in key order.

    A position holds the last key delivered (`after`), whether text is in its column's own
    collation or in byte order (`collated`), and the number of rows so far (`rows`).
    """

    dialect: ClassVar[str]
    #: Set by a caller that always reads by a key, whose positions outlast changes to the file.
    keyed = False
    #: Set for a job or a model whose items have MariaDB's six digits of each FLOAT.
    rounds_floats = False

    def __init__(
        self,
        address: Address,
        table: str | None,
        query: str | None,
        resources: Resources,
        stop: threading.Event | None = None,
    ) -> None:
        self._address = address
        self._resources = resources
        self._stop = stop or threading.Event()
        self._query = query or ""
        #: The table or view that is read, or None for a query.
        self.table: Table | None = None
        self.name = address.location if query is None else f"the query on {address.location}"
        try:
            if query is None:
                self.table = find_table(table, self._tables(table), address.location)
                self.name = f"table {str(self.table)!r} of {address.location}"
            self._relation = self._describe()
            counts = Counter(column.name for column in self._relation.columns)
            if repeated := [name for name, count in counts.items() if count > 1]:
                raise InputError(
                    f"There are several columns called {listing(repeated)} in {self.name}. "
                    "Give each a name of its own with AS."
                )
        except BaseException:
            self.close()
            raise
        self.primary_key = self._relation.primary_key

    @abstractmethod
    def _tables(self, wanted: str | None) -> list[Table]:
        """The tables and views, at least those that `wanted` could mean."""

    @abstractmethod
    def _describe(self) -> Relation:
        """Look up `self.table`, or else `self._query`."""

    @abstractmethod
    def _term(self, column: Column, collated: bool) -> Term:
        """How to sort by a key column. Text goes in byte order unless `collated`."""

    @abstractmethod
    def _fetch(self, select: Select) -> Chunks:
        """Stream a statement's rows in chunks, none empty, whose sizes depend on the rows alone."""

    def _condition(self, where: str) -> str:
        """The user's condition as this database must be given it."""
        return where

    def keep_records(self, named: AbstractSet[str]) -> None:
        """Give as records, not as text, the columns whose fields are `named`, if it has any."""

    def restrict(self, where: str) -> None:
        """Have the database leave out the rows that do not meet a condition. It checks it now."""
        # The line break ends a comment on the last line.
        condition = f"({self._condition(where)}\n)"
        self._relation = replace(self._relation, where=f"{condition} AND 1 = 0")
        try:
            list(self._fetch(Select(self._relation.columns[:1])))
        except BaseException as error:
            self.close()
            if isinstance(error, InputError):
                raise InputError(
                    f"{error._with_flags} Check --where; the columns are "
                    f"{listing(self.schema.names)}."
                ) from error
            raise
        self._relation = replace(self._relation, where=condition, rows=None)

    @cached_property
    def schema(self) -> pa.Schema:
        return pa.schema(self._field(column) for column in self._relation.columns)

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        wanted = self._columns(self.schema.names if columns is None else columns)
        order = self._columns(key or self.primary_key)
        if not order and self._relation.row_id is not None:
            order = [self._relation.row_id]
        self._stop.clear()
        if order and not self._resources.sample_rows:
            return self._read_in_order(wanted, order, position)
        return self._read_as_stored(wanted)

    def fingerprint(self) -> list[int | str] | None:
        """Rows are renumbered when a file is compacted, so row numbers hold only for one state."""
        by_row_id = not (self.keyed or self.primary_key) and self._relation.row_id is not None
        if not by_row_id or self._file_state is None:
            return None
        return [*self._file_state, *filter(None, [self._relation.where])]

    @cached_property
    def _file_state(self) -> list[int] | None:
        """Taken once: a read is one statement, which later writes cannot disturb."""
        path = self._address.path
        if path is None:
            return None
        files = (path.with_name(path.name + suffix) for suffix in ("", "-wal", ".wal"))
        stats = [file.stat() for file in files if file.exists()]
        return [n for stat in stats if stat.st_size for n in (stat.st_size, stat.st_mtime_ns)]

    def appends(self, key: Sequence[str]) -> bool:
        return bool(key)

    def interrupt(self) -> None:
        self._stop.set()

    def close(self) -> None:
        self.interrupt()

    def _field(self, column: Column) -> "pa.Field[pa.DataType]":
        metadata = {DIALECT: self.dialect.encode(), SQL_TYPE: column.sql_type.encode()}
        return pa.field(column.name, column.type, metadata=metadata if column.sql_type else None)

    def _columns(self, names: Sequence[str]) -> list[Column]:
        known = {column.name: column for column in self._relation.columns}
        return [known[resolve(n, list(known), kind="column", where=self.name)] for n in names]

    def _check_stop(self) -> None:
        if self._stop.is_set():
            raise StoppedError

    def _read_in_order(
        self, wanted: list[Column], order: list[Column], position: Position
    ) -> Iterator[Batch]:
        # Byte order is the same everywhere, but an index serves only its own collation.
        collated = position["collated"] if position else order[0].name in self._relation.indexed
        terms = [self._term(column, collated) for column in order]
        mark_columns = [term.mark for term in terms]
        tie_columns = [term.tie or term.mark for term in terms]
        selected = list(dict.fromkeys([*wanted, *mark_columns, *tie_columns]))
        marks = [selected.index(column) for column in mark_columns]
        ties = [selected.index(column) for column in tie_columns]
        shown = [selected.index(column) for column in wanted]

        def deliver(select: Select, marks: list[int], ties: list[int]) -> Iterator[Batch]:
            nonlocal position
            rows = position["rows"] if position else 0
            with closing(self._fetch(select)) as chunks:
                for data, after in whole_runs(chunks, marks, ties, self._resources.scratch):
                    self._check_stop()
                    rows += len(data)
                    if after is not None:
                        position = {"after": after, "collated": collated, "rows": rows}
                    reopen = None if after is None else position
                    yield Batch(data.select(shown), reopen, self._progress(rows))

        def attempt() -> _Batches:
            if position is None and any(column.nullable for column in order):
                yield from deliver(Select(selected, terms, null_keys=True), [], [])
            after = position["after"] if position else []
            yield from deliver(Select(selected, terms, after=after), marks, ties)

        return self._with_retries(attempt)

    def _read_as_stored(self, wanted: list[Column]) -> Iterator[Batch]:
        """With no order to seek in, a retry skips what was delivered, if it is still the same."""
        selected = wanted or [self._relation.columns[0]]
        delivered, digest = 0, xxhash.xxh3_128_digest(b"")

        def attempt() -> _Batches:
            nonlocal delivered, digest
            rows, seen = 0, xxhash.xxh3_128()
            with closing(self._fetch(Select(selected))) as chunks:
                for chunk in chunks:
                    self._check_stop()
                    seen.update(serialized(chunk))
                    rows += len(chunk)
                    if rows <= delivered:
                        if rows == delivered and seen.digest() != digest:
                            break
                    elif rows - len(chunk) < delivered:
                        break
                    else:
                        delivered, digest = rows, seen.digest()
                        yield Batch(chunk.select(range(len(wanted))), None, self._progress(rows))
            if seen.digest() != digest:
                raise StreamclustError(
                    f"The connection was lost while reading {self.name}, and with no key its "
                    "rows came back in another order. Run it again, with --key if it has one."
                )

        return self._with_retries(attempt)

    def _with_retries(self, attempt: Callable[[], _Batches]) -> Iterator[Batch]:
        failures = 0
        while True:
            try:
                with closing(attempt()) as batches:
                    for batch in batches:
                        failures = 0
                        yield batch
                return
            except StreamclustError as error:
                self._check_stop()
                if not isinstance(error, TransientError) or failures == len(BACK_OFF):
                    raise
                _log.warning("%s Trying again in %g s.", error, BACK_OFF[failures])
            self._stop.wait(BACK_OFF[failures])
            self._check_stop()
            failures += 1

    def _progress(self, rows: int) -> float | None:
        total = self._relation.rows
        return min(1.0, rows / total) if total else None


class ServerCursor(DatabaseCursor):
    """Holds a connection only while it reads, so none goes stale during a long job."""

    def __init__(
        self,
        server: "Server",
        table: str | None,
        query: str | None,
        resources: Resources,
        stop: threading.Event | None = None,
    ) -> None:
        self._server = server
        super().__init__(server.address, table, query, resources, stop)

    def _errors(self) -> AbstractContextManager[None]:
        return self._server.errors(f"read {self.name}")
