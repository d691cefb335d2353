"""What the JSON values at one place in the rows have been, and the type that holds them all."""

import json
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pyarrow as pa

from streamclust.sources.scalars import kind_of, text_of, type_for

#: An object with more keys than this is a table of its own and no record, so it stays JSON text.
_MOST_FIELDS = 1_000


class Shape:
    def __init__(self) -> None:
        self.kinds: set[str] = set()
        self.fields: dict[str, Shape] | None = None
        #: Set once there was a list. From then on a value that is none stands for a list of one.
        self.items: Shape | None = None
        self._is_opaque = False

    def learn(self, value: Any) -> None:
        if value is None or self._is_opaque:
            return
        if type(value) is list and self.items is None:
            self.items = Shape()
            self.items.kinds, self.items.fields = self.kinds, self.fields
            self.kinds, self.fields = set(), None
        if self.items is not None:
            for each in value if type(value) is list else [value]:
                self.items.learn(each)
            return
        if type(value) is dict:
            self.fields = self.fields or {}
            learn_fields(self.fields, value)
        else:
            self.kinds.add(kind_of(value))
        if self.fields is not None and (self.kinds or len(self.fields) > _MOST_FIELDS):
            self.kinds, self.fields, self._is_opaque = {"dict"}, None, True

    def type(self, unknown: pa.DataType) -> pa.DataType:
        """`unknown` is that of a place that has held only null."""
        if self.items is not None:
            return pa.list_(self.items.type(unknown))
        if self.fields is not None:
            return pa.struct([(name, each.type(unknown)) for name, each in self.fields.items()])
        return type_for(self.kinds) if self.kinds else unknown

    def leaves(self, path: str) -> Iterator[tuple[str, "Shape"]]:
        if self.items is not None:
            yield from self.items.leaves(path)
        elif self.fields:
            for name, each in self.fields.items():
                yield from each.leaves(f"{path}.{name}")
        else:
            yield path, self

    def array(self, values: list[Any]) -> Any:
        """Of values that it has learnt."""
        if self.items or self.is_text or self.fields is not None:
            values = [*map(self._fitted, values)]
        return pa.array(values, self.type(pa.string()), from_pandas=True)

    def _fitted(self, value: Any) -> Any:
        if value is None:
            return None
        if self.items is not None:
            return [*map(self.items._fitted, value if type(value) is list else [value])]
        if self.fields is not None:
            return {name: self.fields[name]._fitted(each) for name, each in value.items()}
        if type(value) in (dict, list):
            return json.dumps(value, ensure_ascii=False, sort_keys=True)
        if type(value) is str or value != value:
            return value
        return text_of(value) if self.is_text else value

    @cached_property
    def is_text(self) -> bool:
        """To be asked only once it has learnt all."""
        return bool(self.kinds) and type_for(self.kinds) == pa.string()


def learn_fields(fields: dict[str, Shape], record: dict[str, Any]) -> None:
    for name, value in record.items():
        if name not in fields:
            fields[name] = Shape()
        fields[name].learn(value)
