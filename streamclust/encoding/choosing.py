"""The rules that give columns their roles, from a source's options and its schema."""

from streamclust.encoding.roles import roles_like

__all__ = ["roles_like"]
