"""Finding a table's columns in a data file that may predate their names, types or existence."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from streamclust.runtime import arrays as cols


@dataclass(frozen=True)
class Column:
    """A column, a field of a struct, or the elements, keys or values of a list or a map."""

    name: str
    type: Any
    #: Outlasts a change of name.
    key: str
    #: What it is called in files, or None if only its number can tell.
    stored_as: Sequence[str] | None
    #: Its number in files that number their columns, if the table goes by those.
    number: int | None = None
    #: Its value in files that predate it.
    default: Any = None
    children: Sequence["Column"] = ()

    def among(self, stored: Iterable[Any]) -> Any:
        """The field of a file that holds it, or None."""
        fields = list(stored)
        if self.number is not None and is_numbered(fields):
            return next((each for each in fields if _number(each) == self.number), None)
        names = self.stored_as or ()
        exact = [each for each in fields if each.name in names]
        folded = [each for each in fields if each.name.lower() in map(str.lower, names)]
        return next(iter(exact or folded), None)

    @property
    def has_fields(self) -> bool:
        return pa.types.is_struct(self.type) or any(each.has_fields for each in self.children)

    def reshaped(self, array: Any) -> Any:
        """Stored values with the fields that the column's structs have now."""
        if not self.has_fields or array.null_count == len(array):
            return cols.convert(array, self.type)
        array = pa.concat_arrays([array])  # A copy starts at offset 0.
        if pa.types.is_struct(self.type):
            inner = [
                child.reshaped(array.field(found.name))
                if (found := child.among(array.type))
                else child.filled(child.default, len(array))
                for child in self.children
            ]
            fields = list(self.type)
            return pa.StructArray.from_arrays(inner, fields=fields, mask=array.is_null())
        stored = [array.keys, array.items] if pa.types.is_map(self.type) else [array.values]
        inner = [child.reshaped(each) for child, each in zip(self.children, stored, strict=True)]
        kind: Any = pa.MapArray if pa.types.is_map(self.type) else pa.ListArray
        offsets = array.offsets.cast(pa.int32())
        return kind.from_arrays(offsets, *inner, type=self.type, mask=array.is_null())

    def filled(self, value: Any, rows: int) -> Any:
        if value is None:
            return pa.nulls(rows, self.type)
        return pa.array([value], self.type).take(pa.array(np.zeros(rows, np.int32)))


def nested(kind: str, children: Sequence[Column]) -> pa.DataType:
    """The type of a "struct", a "list" or a "map"."""
    if kind == "struct":
        return pa.struct([(each.name, each.type) for each in children])
    build: Any = pa.list_ if kind == "list" else pa.map_
    built: pa.DataType = build(*(each.type for each in children))
    return built


def is_numbered(stored: Iterable[Any]) -> bool:
    return any(_number(each) is not None for each in stored)


def _number(stored: Any) -> int | None:
    number = (stored.metadata or {}).get(b"PARQUET:field_id")
    return None if number is None else int(number)
