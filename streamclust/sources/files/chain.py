"""The cursor over files of any format that has a cursor for one file."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.files.fileset import File, digests, moved_on
from streamclust.sources.memory.streams import conform


class Origin(Protocol):
    """Where some files were found."""

    name: str

    def fingerprint(self) -> str: ...


class Chain(Cursor):
    """Reads the files in turn, in common types and with the columns that their folders give.

    A file's own cursor needs only a schema, and batches with its own positions and progress.
    """

    def __init__(
        self,
        origin: Origin,
        files: Sequence[File],
        cursors: Sequence[Cursor],
        types: Mapping[str, pa.DataType] | None = None,
    ) -> None:
        """`types` are those to give some columns in place of their own."""
        self.name, self.basket_column = origin.name, cursors[0].basket_column
        self._origin, self._files, self._cursors = origin, files, cursors
        fields: dict[str, pa.Field[Any]] = {}
        for file, cursor in zip(files, cursors, strict=True):
            own = {field.name: field for field in cursor.schema}
            own |= {name: pa.field(name, pa.string()) for name in _constants(file, cursor)}
            if fields:
                cols.check_same(files[0].path, list(fields), file.path, list(own))
            for name, field in own.items():
                first = fields.get(name, field)
                kind = (types or {}).get(name) or cols.common(first.type, field.type)
                if kind is None:
                    raise InputError(
                        f"The schemas of {file.path} and the files before it disagree: the column "
                        f"{name!r} is {field.type} in it and {first.type} in them. Write it with "
                        "one type."
                    )
                fields[name] = first.with_type(kind)
        self._schema = pa.schema(fields.values())

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def fingerprint(self) -> Any:
        return self._origin.fingerprint()

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        names = self._schema.names if columns is None else list(columns)
        kinds = [self._schema.field(name).type for name in names]
        marks = digests(self._files)[1:]
        first = position["file"] if position else 0
        if position and marks[first : first + 1] != [position["digest"]]:
            raise moved_on(self.name)
        sizes = [file.size for file in self._files]
        done, total = sum(sizes[:first]), max(1, sum(sizes))
        for at in range(first, len(sizes)):
            file, cursor = self._files[at], self._cursors[at]
            file.check_unchanged()
            constants = _constants(file, cursor)
            stored = [name for name in names if name not in constants]
            place = position["place"] if position and at == first else None
            for batch in cursor.read(stored, key=key, position=place):
                rows = len(batch.data)
                found = dict(zip(stored, batch.data.columns, strict=True))
                found |= {name: cols.repeated(text, rows) for name, text in constants.items()}
                arrays = [conform(found[n], kind) for n, kind in zip(names, kinds, strict=True)]
                yield Batch(
                    cols.record_batch(arrays, names, rows),
                    {"file": at, "digest": marks[at], "place": batch.position},
                    (done + min(1, batch.progress or 0) * file.size) / total,
                )
            done += file.size

    def interrupt(self) -> None:
        for cursor in self._cursors:
            cursor.interrupt()


def _constants(file: File, cursor: Cursor) -> dict[str, str | None]:
    given = {} if cursor.basket_column else file.partition
    return {name: text for name, text in given.items() if name not in cursor.schema.names}
