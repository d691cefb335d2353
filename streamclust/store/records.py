"""Dataclasses from their JSON form."""

import dataclasses
import functools
import types
import typing
from typing import Any, TypeVar

T = TypeVar("T")

_hints = functools.cache(typing.get_type_hints)


def load(kind: type[T], value: Any) -> T:
    """The inverse of `dataclasses.asdict`. Fields that the JSON lacks take their defaults."""
    loaded: T = _load(kind, value)
    return loaded


def _load(kind: Any, value: Any) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if value is None:
        return None
    if dataclasses.is_dataclass(kind) and isinstance(kind, type):
        hints = _hints(kind)
        return kind(**{name: _load(hints[name], value[name]) for name in hints if name in value})
    if origin is types.UnionType:
        return _load(arguments[0], value)
    if origin in (list, tuple):
        return origin(_load(arguments[0], each) for each in value)
    if origin is dict:
        return {name: _load(arguments[1], each) for name, each in value.items()}
    return value
