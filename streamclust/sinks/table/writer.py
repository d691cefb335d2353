"""What the writers of all databases share: which table may be replaced."""

import os
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import xxhash

from streamclust.db.address import Address
from streamclust.db.failures import StoppedError
from streamclust.db.marks import Mark
from streamclust.db.tables import OWN_PREFIX, Table, find_table, quote, split_name
from streamclust.errors import InputError
from streamclust.runtime.locks import holders
from streamclust.runtime.names import resolve, suggestion
from streamclust.runtime.resources import Resources
from streamclust.sinks.table.additions import Addition, Objections, added_columns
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
    job: str | None
    objections: Objections


class Writer(ABC):
    def __init__(self, address: Address, request: Request) -> None:
        self.address = address
        self.request = request
        self.place = f"table {request.name!r} of {address.location}"
        self.doing = f"write {self.place}"

    @abstractmethod
    def check(self) -> None: ...

    @abstractmethod
    def rehearse(self, labels: Labels) -> None:
        """Run the statements of `publish` on labels with no rows, and leave no trace."""

    @abstractmethod
    def publish(self, labels: Labels) -> None: ...

    def refusal(self, reason: str) -> InputError:
        return InputError(f"Cannot {self.doing}: {reason}")

    def cause(self, error: InputError) -> str:
        return error._with_flags.removeprefix(f"Could not {self.doing}: ")[:-1]

    def lacks_index(self, table: Table, cause: str) -> None:
        self.request.objections.warn(f"The labels in {str(table)!r} lack an index: {cause}.")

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
        if table.view or table.mark is None:
            raise self.refusal(
                f"{str(table)!r} exists, and streamclust did not create it, so it was left as it "
                "is. Choose another name, or drop it yourself."
            )
        if table.mark.job and table.mark.job != self.request.job:
            self.request.objections.to_job(self.place, table.mark.job)
        return table

    def mark(self, labels: Labels) -> Mark:
        extras = [name for name in labels.names if name not in (*labels.key, "cluster")]
        return Mark(self.request.job, tuple(extras))

    def keepable(
        self,
        table: Table,
        columns: Sequence[str],
        additions: Sequence[Addition],
        *,
        inserted: Sequence[str] = (),
        new: Sequence[str] = (),
    ) -> list[Addition]:
        """Object to losing the added columns and all else that cannot stay. Return the rest.

        `inserted` are columns that were added before `cluster`; `new` are the new labels' own.
        """
        if table.mark is None:
            return []
        added = [*inserted, *added_columns(columns, table.mark)]
        leaving = {name.lower() for name in columns} - {name.lower() for name in new or columns}
        gone = leaving | {name.lower() for name in added}
        kept = [each for each in additions if each.statements and gone.isdisjoint(each.uses)]
        lost = [f"the column {name!r}" for name in added]
        lost += [each.what for each in additions if each not in kept]
        self.request.objections.to_losing(self.place, dict.fromkeys(lost, ""))
        return kept

    def restore(
        self, additions: Iterable[Addition], run: Callable[[Sequence[str]], None]
    ) -> list[Addition]:
        """Put additions on the new labels, and return those that fit.

        `run` raises an `InputError` for one that does not.
        """
        kept, lost = [], {}
        for each in additions:
            try:
                run(each.statements)
                kept.append(each)
            except InputError as error:
                if self.request.stop.is_set():
                    raise StoppedError from None
                lost[each.what] = self.cause(error)
                if self.request.objections.guard:
                    break
        self.request.objections.to_losing(self.place, lost)
        return kept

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

    def rehearse(self, labels: Labels) -> None:
        """In a file of its own, as the real one may be open for reading."""
        if not self._is_new():
            self.check_existing(labels.names)
        name = quote(split_name(self.request.name)[1])
        assert self.address.path is not None
        scratch = self.request.resources.scratch
        near = scratch if scratch and scratch.is_dir() else self.address.path.parent
        with tempfile.TemporaryDirectory(prefix=".streamclust-", dir=near) as folder:
            address = replace(self.address, path=Path(folder, "trial"))
            trial = type(self)(address, replace(self.request, name=name))
            trial.doing = self.doing
            trial.publish(labels)

    @abstractmethod
    def check_existing(self, columns: Sequence[str] = ()) -> None:
        """`columns` are those of the new labels, if they are known."""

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
