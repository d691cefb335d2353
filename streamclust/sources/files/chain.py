"""The cursor over files of any format that has a cursor for one file."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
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

        def read_file(at: int, place: Position) -> Iterator[Batch]:
            cursor = self._cursors[at]
            constants = _constants(self._files[at], cursor)
            stored = [name for name in names if name not in constants]
            for batch in cursor.read(stored, key=key, position=place):
                rows = len(batch.data)
                found = dict(zip(stored, batch.data.columns, strict=True))
                found |= {name: cols.repeated(text, rows) for name, text in constants.items()}
                arrays = [conform(found[n], kind) for n, kind in zip(names, kinds, strict=True)]
                yield replace(batch, data=cols.record_batch(arrays, names, rows))

        yield from in_turn(self.name, self._files, position, read_file)

    def interrupt(self) -> None:
        for cursor in self._cursors:
            cursor.interrupt()


def in_turn(
    name: str,
    files: Sequence[File],
    position: Position,
    read_file: Callable[[int, Position], Iterator[Batch]],
) -> Iterator[Batch]:
    """Turn the positions and the progress within each file into those among them all."""
    marks = digests(files)[1:]
    first = position["file"] if position else 0
    if position and marks[first : first + 1] != [position["digest"]]:
        raise moved_on(name)
    done, total = sum(file.size for file in files[:first]), sum(file.size for file in files)
    for at, file in enumerate(files[first:], first):
        file.check_unchanged()
        for batch in read_file(at, position["place"] if position and at == first else None):
            after = {"file": at, "digest": marks[at], "place": batch.position}
            consumed = min(1, batch.progress or 0) * file.size
            yield Batch(batch.data, after, (done + consumed) / max(1, total))
        done += file.size


def _constants(file: File, cursor: Cursor) -> dict[str, str | None]:
    given = {} if cursor.basket_column else file.partition
    return {name: text for name, text in given.items() if name not in cursor.schema.names}
