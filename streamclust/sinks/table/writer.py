"""What the writers of all databases share: which table may be replaced."""

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import xxhash

from streamclust.db.address import Address
from streamclust.db.tables import OWN_PREFIX, Table, find_table, split_name
from streamclust.errors import InputError
from streamclust.runtime.locks import holders
from streamclust.runtime.names import resolve, suggestion
from streamclust.runtime.resources import Resources
from streamclust.sinks.table.labels import Labels

if TYPE_CHECKING:
    from streamclust.db.server import Server

#: Seconds to wait for readers before the swap. New readers queue up behind it meanwhile.
LOCK_SECONDS = 5


@dataclass(frozen=True)
class Request:
    name: str
    source_table: str | None
    resources: Resources
    stop: threading.Event


class Writer(ABC):
    def __init__(self, address: Address, request: Request) -> None:
        self.address = address
        self.request = request
        self.doing = f"write table {request.name!r} of {address.location}"

    @abstractmethod
    def check(self) -> None: ...

    @abstractmethod
    def publish(self, labels: Labels) -> None: ...

    def refusal(self, reason: str) -> InputError:
        return InputError(f"Cannot {self.doing}: {reason}")

    def target(self, tables: Sequence[Table], schemas: Sequence[str], default: str | None) -> Table:
        """The table to write, `owned` if it exists. Raises if it is not ours to replace."""
        schema, name = split_name(self.request.name)
        if not name.strip() or "\0" in name:
            raise self.refusal("that is not a name that a table can have.")
        if schema is not None:
            schema = resolve(schema, schemas, kind="schema", where=self.address.location)
        near = [each for each in tables if (each.schema == schema if schema else each.visible)]
        # Some databases ignore case, and in the others such twins would be a trap.
        twins = [each for each in near if each.name.casefold() == name.casefold()]
        if not twins:
            if not (schema := schema or default):
                raise self.refusal("the connection has no default schema. Write SCHEMA.NAME.")
            return Table(schema, name, schema == default)
        table = next((each for each in twins if each.name == name), twins[0])
        if table == self._source(tables):
            raise self.refusal("it is the table that is clustered. Choose another name.")
        if table.view or not table.owned:
            raise self.refusal(
                f"{str(table)!r} exists, and streamclust did not create it, so it was left as it "
                "is. Choose another name, or drop it yourself."
            )
        return table

    def _source(self, tables: Sequence[Table]) -> Table | None:
        if self.request.source_table is None:
            return None
        try:
            return find_table(self.request.source_table, tables, self.address.location)
        except InputError:
            return None


class ServerWriter(Writer):
    def __init__(self, server: "Server", request: Request) -> None:
        super().__init__(server.address, request)
        self.server = server

    def errors(self) -> AbstractContextManager[None]:
        return self.server.errors(self.doing)


class FileWriter(Writer):
    def check(self) -> None:
        if not self._is_new():
            self.check_existing()

    @abstractmethod
    def check_existing(self) -> None: ...

    @contextmanager
    def making_file(self) -> Iterator[None]:
        """Remove the file again if it was made for a write that failed."""
        path = self.address.path
        new = self._is_new()
        assert path is not None
        # DuckDB does not take an empty file for a new one. For SQLite it is a database already,
        # to which somebody may be connected.
        if new and self.address.dialect == "duckdb":
            path.unlink(missing_ok=True)
        made = not path.exists()
        try:
            yield
        except BaseException:
            if made and not holders(path):
                path.unlink(missing_ok=True)
            raise

    def _is_new(self) -> bool:
        path = self.address.path
        if path is None:
            raise self.refusal("it is in memory. Give --output-url a file.")
        folder = path.parent
        if not folder.is_dir():
            near = suggestion(folder.name, [each.name for each in folder.parent.glob("*/")])
            raise self.refusal(f"there is no folder {folder}.{near}")
        for needed in (folder, path):
            if needed.exists() and not os.access(needed, os.W_OK):
                raise self.refusal(f"{needed} is not writable.")
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            self.target([], ["main"], "main")
            return True
        self.address.require_file()
        return False


def own_name(role: str, table: Table) -> str:
    """A name for something that serves `table`, short enough for any database."""
    return f"{OWN_PREFIX}{role}_{xxhash.xxh3_64_hexdigest(table.name.encode())[:12]}"
