"""The cursor over one snapshot of a table."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import xxhash

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.runtime.storage.address import ObjectAddress
from streamclust.runtime.storage.client import Version
from streamclust.runtime.storage.failures import MissingError
from streamclust.runtime.storage.objects import ObjectPath
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.files.fileset import File, NotAppendedError, moved_on
from streamclust.sources.files.gathering import gathered
from streamclust.sources.files.lake.columns import is_numbered
from streamclust.sources.files.lake.parts import LakePart, footer_of
from streamclust.sources.files.lake.snapshots import (
    DataFile,
    ExpiredError,
    Mark,
    Table,
    UnsupportedError,
    parts_below,
)
from streamclust.sources.files.parquet import ParquetCursor, ParquetPart, pack_stamps, unpack_stamps

log = logging.getLogger("streamclust")


class LakeCursor(ParquetCursor):
    """Commits that come later change neither its rows nor its fingerprint.

    A position has the `table`, the `snapshot` that finished reads have covered and the packed list
    of its files, `read`. In mid-read it also has the `file` reached among those that remain, the
    `row` in it, and the `digest` of the snapshot that is being read.
    """

    def __init__(
        self, name: str, table: Table, mark: Mark, takes: Callable[[DataFile], bool]
    ) -> None:
        self.name, self._table, self._mark, self._takes = name, table, mark, takes
        snapshot = table.snapshot(mark)
        self._columns = snapshot.columns
        self._live = self._named(snapshot.files)
        self._schema = cols.plain_schema(pa.schema([(c.name, c.type) for c in self._columns]), name)
        self._digest = _digest(_stamps(self._live))
        self._group_rows = {}

    @property
    def is_empty(self) -> bool:
        return not self._live

    def fingerprint(self) -> Any:
        return {"table": self._table.identity, "snapshot": list(self._mark), "files": self._digest}

    def as_in(self, fingerprint: object) -> Cursor:
        """The table as it was under a fingerprint that holds its own, or else as it is."""
        if isinstance(fingerprint, list):
            each = (self.as_in(inner) for inner in fingerprint)
            return next((cursor for cursor in each if cursor is not self), self)
        if not isinstance(fingerprint, dict) or fingerprint.get("table") != self._table.identity:
            return self
        if fingerprint["snapshot"] == list(self._mark):
            return self
        try:
            earlier = LakeCursor(self.name, self._table, fingerprint["snapshot"], self._takes)
            earlier._wholes(earlier._live)
        except ExpiredError as error:
            log.warning("%s So the read that began there cannot go on.", error)
            return self
        log.warning(
            "%s has changed since this read began. It goes on with the rows of that time, and the "
            "next run takes in the changes.",
            self.name,
        )
        return earlier

    def appends(self, key: Sequence[str]) -> bool:
        return True

    def parts(self) -> list[ParquetPart]:
        return [
            replace(whole, groups=run, rows=sum(sizes[run.start : run.stop]), first=first)
            for whole in self._wholes(self._live)
            for sizes in [self._group_rows[whole.file.name]]
            for run in self._runs(whole.file)
            for first in [sum(sizes[: run.start])]
        ]

    def end(self) -> Position:
        read = pack_stamps(_stamps(self._live))
        return {"table": self._table.identity, "snapshot": list(self._mark), "read": read}

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        return gathered(self._batches(columns, key, position or {"read": None}))

    def _batches(
        self, columns: Sequence[str] | None, key: Sequence[str], position: Position
    ) -> Iterator[tuple[Batch, bool]]:
        """Each with whether it is all of its file."""
        if position.get("digest", self._digest) != self._digest:
            raise moved_on(self.name)
        wholes = self._added(position) if position["read"] else self._wholes(self._live)
        first, row = position.get("file", 0), position.get("row", 0)
        before, total = sum(each.rows for each in wholes[:first]), sum(each.rows for each in wholes)
        for at, whole in enumerate(wholes[first:], first):
            with self._needing(whole.data):
                for data, done in whole.live(columns, key, row):
                    within = {"file": at, "row": done, "digest": self._digest}
                    after = position | within if before + done < total else self.end()
                    yield Batch(data, after, (before + done) / total), len(data) == whole.rows
            before, row = before + whole.rows, 0
        if not total and position["read"]:
            # After a compaction alone, the position moves on while the history still shows it.
            names = self._schema.names if columns is None else columns
            arrays = [pa.nulls(0, self._schema.field(name).type) for name in names]
            yield Batch(cols.record_batch(arrays, names, 0), self.end(), 1.0), False

    def _added(self, position: Position) -> list[LakePart]:
        """The files that first held the rows that came after a position."""
        if position.get("table") != self._table.identity:
            raise NotAppendedError(f"{self.name} is not the table that was last read.")
        old = unpack_stamps(position["read"])
        if old.items() <= _stamps(self._live).items():
            return self._wholes({n: file for n, file in self._live.items() if n not in old})
        since = position["snapshot"]
        try:
            return self._wholes(self._added_around_compactions(old, since))
        except ExpiredError as error:
            raise NotAppendedError(
                f"{self._table.expired(since)} Without it, nothing tells new rows from old ones "
                "that were rewritten."
            ) from error
        except UnsupportedError as error:
            raise NotAppendedError(f"Some of the history of {self.name} cannot be read.") from error

    def _added_around_compactions(self, old: dict[str, str], since: Mark) -> dict[str, DataFile]:
        """Between two compactions, the files of a table that only grows all stay."""
        added: dict[str, DataFile] = {}

        def grown_to(files: dict[str, DataFile]) -> None:
            if not old.items() <= _stamps(files).items():
                raise NotAppendedError(
                    f"Rows of {self.name} have been deleted, updated or overwritten since it was "
                    "last read."
                )
            added.update({name: file for name, file in files.items() if name not in old})

        for before, after in self._table.compactions(since, self._mark):
            if before[0] != since[0]:
                grown_to(self._named(self._table.snapshot(before).files))
            since, old = after, _stamps(self._named(self._table.snapshot(after).files))
        grown_to(self._live)
        return added

    def _named(self, files: Sequence[DataFile]) -> dict[str, DataFile]:
        """By names that stay the same when the table moves."""
        root = self._table.root
        return {
            "/".join(parts_below(file.place, root) or [str(file.place)]): file
            for file in filter(self._takes, files)
        }

    def _wholes(self, files: dict[str, DataFile]) -> list[LakePart]:
        """Read every footer, so that a bad file is found before any work is done."""
        versions = [
            Version(each.place, each.size)
            for each in files.values()
            if isinstance(each.place, ObjectAddress)
        ]
        objects, wholes = iter(ObjectPath.in_turn(versions)), []
        schemas: dict[bytes, pa.Schema] = {}
        for name, data in files.items():
            with self._needing(data):
                if isinstance(data.place, Path):
                    file = File.at(data.place, name)
                else:
                    file = File.of_object(next(objects), name)
                stored, sizes = footer_of(file.path)
            if not is_numbered(stored) and any(c.stored_as is None for c in self._columns):
                raise self._table.unsupported(
                    f"files such as {file.path}, without column ids or a name mapping"
                )
            stored = stored.remove_metadata()
            stored = schemas.setdefault(stored.serialize().to_pybytes(), stored)
            self._group_rows[name] = sizes
            whole = (file, range(len(sizes)), sum(sizes), self._schema, ())
            wholes.append(LakePart(*whole, data, self._columns, stored, 0))
        return wholes

    @contextmanager
    def _needing(self, file: DataFile) -> Iterator[None]:
        try:
            yield
        except MissingError as error:
            raise self._table.expired(self._mark, error.what) from None
        except InputError:
            if isinstance(file.place, Path) and not file.place.exists():
                raise self._table.expired(self._mark, file.place) from None
            raise


def _stamps(files: dict[str, DataFile]) -> dict[str, str]:
    """A data file is never rewritten, so only its deletes can change."""
    return {
        name: _digest([str(each) for each in file.deletes]) if file.deletes else ""
        for name, file in files.items()
    }


def _digest(value: object) -> str:
    return xxhash.xxh3_64_hexdigest(ascii(value).encode())
