"""Dataclasses to and from their JSON form, which may keep older names and a flatter shape."""

import dataclasses
import functools
import types
import typing
from typing import Any, TypeVar

T = TypeVar("T")

#: The metadata of a field whose own fields are stored in its place.
INLINE = {"stored": None}

_hints = functools.cache(typing.get_type_hints)


def stored_as(name: str) -> dict[str, str]:
    """The metadata of a field that has another name on disk."""
    return {"stored": name}


def dump(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        stored: dict[str, Any] = {}
        for name, key in _keys(type(value)):  # type: ignore[arg-type]
            each = dump(getattr(value, name))
            stored |= each if key is None else {key: each}
        return stored
    if isinstance(value, dict):
        return {name: dump(each) for name, each in value.items()}
    return [dump(each) for each in value] if isinstance(value, list | tuple) else value


def load(kind: type[T], value: Any) -> T:
    """The inverse of `dump`. Fields that the JSON lacks take their defaults."""
    loaded: T = _load(kind, value)
    return loaded


@functools.cache
def _keys(kind: type) -> list[tuple[str, str | None]]:
    return [(f.name, f.metadata.get("stored", f.name)) for f in dataclasses.fields(kind)]


def _load(kind: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if value is None:
        return None
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        present = {None: value} | value
        hints, keys = _hints(kind), _keys(kind)
        return kind(**{n: _load(hints[n], present[key]) for n, key in keys if key in present})
    if origin is types.UnionType:
        return _load(arguments[0], value)
    if origin in (list, tuple):
        return origin(_load(arguments[0], each) for each in value)
    if origin is dict:
        return {name: _load(arguments[1], each) for name, each in value.items()}
    return value
