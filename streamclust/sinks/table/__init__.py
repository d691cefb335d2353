"""Labels to a database table. A driver is imported only when its database is reached."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property

import pyarrow as pa

from streamclust.db.address import Address
from streamclust.db.failures import StoppedError, TransientError
from streamclust.db.marks import job_tag
from streamclust.errors import StreamclustError
from streamclust.runtime.resources import Resources
from streamclust.sinks.base import Sink
from streamclust.sinks.table.additions import Objections
from streamclust.sinks.table.labels import Labels, PassingError
from streamclust.sinks.table.writer import Request, Writer

__all__ = ["TableSink"]


class TableSink(Sink):
    """The table `[SCHEMA.]NAME` in the database `data`, which may be a file yet to be made.

    `source_table` is the table that was clustered, if it is in the same database. An error
    whose attribute `transient` is true, such as a lost connection, is worth another try.

    The table's mark names `job`. Replacing another job's labels, or dropping what somebody has
    added to the table, is a warning, and with `guard` an `InputError`.
    """

    def __init__(
        self,
        data: object,
        name: str,
        *,
        resources: Resources,
        source_table: str | None = None,
        job: str | None = None,
        guard: bool = False,
    ) -> None:
        super().__init__()
        self._data = data
        objections = Objections(self.warnings, guard, is_job=job is not None)
        self._request = Request(
            name, source_table, resources, threading.Event(), job_tag(job), objections
        )

    @cached_property
    def name(self) -> str:  # type: ignore[override]
        return f"table {self._request.name!r} of {Address.of(self._data).location}"

    def check(self) -> None:
        with self._writer() as writer:
            writer.check()

    def rehearse(self, labels: pa.Schema, key: tuple[str, ...]) -> None:
        no_rows = Labels(pa.RecordBatchReader.from_batches(labels, []), key, self._request.stop)
        # A table that is busy now may well be free when the labels are ready.
        with suppress(TransientError), self._writer() as writer:
            writer.rehearse(no_rows)

    def publish(self, labels: pa.RecordBatchReader, key: tuple[str, ...]) -> None:
        try:
            with self._writer() as writer:
                writer.publish(Labels(labels, key, self._request.stop))
            return
        except PassingError as passing:
            error = passing.error
        raise error

    def interrupt(self) -> None:
        """End a `publish` on another thread, also while the database sorts or waits for a lock."""
        self._request.stop.set()

    @contextmanager
    def _writer(self) -> Iterator[Writer]:
        self._request.stop.clear()
        try:
            yield self._choose_writer(Address.of(self._data))
        except StreamclustError:
            if self._request.stop.is_set():
                raise StoppedError from None
            raise

    def _choose_writer(self, address: Address) -> Writer:
        if address.dialect == "sqlite":
            from streamclust.sinks.table.sqlite import SqliteWriter

            return SqliteWriter(address, self._request)
        if address.dialect == "duckdb":
            from streamclust.sinks.table.duckdb_file import DuckdbWriter

            return DuckdbWriter(address, self._request)

        from streamclust.db.server import Server

        server = Server(address, "STREAMCLUST_OUTPUT_PASSWORD", "STREAMCLUST_PASSWORD")
        if server.driver == "psycopg":
            from streamclust.db.postgres import is_full_postgres
            from streamclust.sinks.table.postgres import PostgresWriter

            if is_full_postgres(server, self._request.stop):
                return PostgresWriter(server, self._request)
        if server.driver == "pymysql":
            from streamclust.sinks.table.mysql import MysqlWriter

            return MysqlWriter(server, self._request)

        from streamclust.sinks.table.generic import GenericWriter

        return GenericWriter(server, self._request)
