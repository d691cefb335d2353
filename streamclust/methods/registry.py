"""The methods by name. Each is imported only when it is wanted."""

import importlib
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from streamclust.errors import InputError

if TYPE_CHECKING:
    from streamclust.methods.base import Method

CLASSES = {
    "clope": "Clope",
    "subcad": "Subcad",
    "entropy": "MinCEntropy",
    "forward": "ForwardSearch",
}


def method_class(name: str) -> "type[Method]":
    if name not in CLASSES:
        from streamclust.methods.base import Method

        if name in Method._named:
            return Method._named[name]
        raise InputError(
            f"There is no method {name!r}; choose from {', '.join(CLASSES)}. If it is a subclass "
            "of your own, use Python, and import that class first."
        )
    found: type[Method] = getattr(
        importlib.import_module(f"streamclust.methods.{name}"), CLASSES[name]
    )
    return found


def method_from(settings: dict[str, Any]) -> "Method":
    """Rebuild a method from settings that hold its own among others."""
    kind = method_class(settings["method"])
    return kind(**{f.name: settings[f.name] for f in fields(kind) if f.name in settings})
