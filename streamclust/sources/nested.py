"""The fields of records, and of lists of records, as columns with names such as `lines.sku`."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from collections.abc import Set as AbstractSet
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamclust.runtime import arrays as cols
from streamclust.sources.cursor import Batch, Cursor, Position

#: A column's name, and then those of the fields on the way down.
FieldPath = tuple[str, ...]


def field_paths(schema: pa.Schema) -> dict[str, FieldPath]:
    """The innermost fields by their dotted names, but for those that a column has."""

    def below(kind: Any, path: FieldPath) -> Iterator[FieldPath]:
        while cols.is_list(kind) or pa.types.is_map(kind):
            kind = kind.field(0).type
        if not pa.types.is_struct(kind):
            yield from [path][: len(path) > 1]
            return
        for field in kind:
            if kind.get_field_index(field.name) >= 0:  # else two have this name
                yield from below(field.type, (*path, field.name))

    taken = {name.casefold() for name in schema.names}
    paths = (path for field in schema for path in below(field.type, (field.name,)))
    return {name: path for path in paths if (name := ".".join(path)).casefold() not in taken}


def spelled_out(names: Iterable[str]) -> set[str]:
    """Every column that these options may mean, in any case. --item takes A,B as one value."""
    names = [*names]
    lines = (name for name in names if "," in name and not {"\r", "\n"} & set(name))
    parts = (part for line in csv.reader(lines, skipinitialspace=True) for part in line)
    return {name.strip().casefold() for name in (*names, *parts)}


def fields_named(schema: pa.Schema, names: set[str]) -> dict[str, FieldPath]:
    """Of the names from `spelled_out`, those of fields."""
    if not any("." in name for name in names):
        return {}
    return {name: path for name, path in field_paths(schema).items() if name.casefold() in names}


def wants_records(column: str, named: AbstractSet[str], *, is_list: bool) -> bool:
    """Whether a source that gives a column of records as text should keep them as they are.

    A list of such texts is used only where an option names it, so otherwise nothing is lost.
    """
    name = column.strip().casefold()
    return any(each.startswith(f"{name}.") for each in named) or (is_list and name not in named)


def picked(array: Any, path: Sequence[str]) -> Any:
    """A field's values in each row. All the lists on the way to it become one."""
    if pa.types.is_map(array.type):
        array = array.cast(pa.list_(array.type.field(0)))
    if not cols.is_list(array.type):
        if not path:
            return cols.convert(array, cols.plain(array.type))
        return picked(pc.struct_field(array, [array.type.get_field_index(path[0])]), path[1:])
    ends, values = _ends(array), picked(array.flatten(), path)
    if cols.is_list(values.type):
        ends, values = _ends(values)[ends], values.flatten()
    return pa.ListArray.from_arrays(pa.array(ends, pa.int32()), values, mask=array.is_null())


def _ends(lists: Any) -> Any:
    return np.concatenate([[0], np.cumsum(pc.list_value_length(lists).fill_null(0).to_numpy())])


class NestedCursor(Cursor):
    """Another cursor's rows and positions, with some fields as further columns."""

    def __init__(self, whole: Cursor, paths: dict[str, FieldPath], *, owned: bool = True) -> None:
        self.whole, self.paths, self._owned = whole, paths, owned
        self.name, self.primary_key = whole.name, whole.primary_key
        self._schema = whole.schema
        for name, (column, *path) in paths.items():
            kind = picked(pa.nulls(0, whole.schema.field(column).type), path).type
            self._schema = self._schema.append(pa.field(name, kind))

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        names = self._schema.names if columns is None else list(columns)
        paths = [self.paths.get(name, (name,)) for name in names]
        needed = list(dict.fromkeys(path[0] for path in paths))
        # A database cannot resume after a key that it does not know.
        is_own = not any(name in self.paths for name in key)
        for batch in self.whole.read(needed, key=key if is_own else (), position=position):
            data = batch.data
            arrays = [picked(data[top], path) if path else data[top] for top, *path in paths]
            yield Batch(cols.record_batch(arrays, names, len(data)), batch.position, batch.progress)

    def fingerprint(self) -> Any:
        return self.whole.fingerprint()

    def appends(self, key: Sequence[str]) -> bool:
        return self.whole.appends([name for name in key if name not in self.paths])

    def parts(self) -> "list[NestedPart]":
        """For workers, if the other cursor has parts."""
        whole: Any = self.whole
        return [NestedPart(part, self.paths, part.rows) for part in whole.parts()]

    def end(self) -> Position:
        whole: Any = self.whole
        return whole.end()

    def interrupt(self) -> None:
        self.whole.interrupt()

    def close(self) -> None:
        if self._owned:
            self.whole.close()


@dataclass(frozen=True)
class NestedPart:
    whole: Any
    paths: dict[str, FieldPath]
    rows: int

    def cursor(self) -> Cursor:
        return NestedCursor(self.whole.cursor(), self.paths)
