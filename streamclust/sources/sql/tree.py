"""The parts of DuckDB's syntax tree that have one form in version 1 and another in version 2."""

from collections.abc import Sequence
from typing import Any

#: A part of the tree, as JSON.
Node = dict[str, Any]

_KINDS = {"VARCHAR": "STRING", "DECIMAL": "NUMERIC", "DOUBLE": "NUMERIC"}


def arguments(call: Node) -> list[Node]:
    """Those of a function, or the operands that an operator lists."""
    return [*(each["expression"] for each in call.get("arguments", ())), *call.get("children", ())]


def set_call(call: Node, name: str, given: Sequence[Node]) -> None:
    """Make it a call of another function."""
    call["function_name"] = name
    if "arguments" in call:
        call["qualified_name"] = {"path": [name]}
        call["arguments"] = [{"name": "", "expression": each} for each in given]
    else:
        call["children"] = list(given)


def literal(node: Node) -> tuple[str, str]:
    """A constant's kind, such as STRING, INTEGER or NUMERIC, and the text of the first two."""
    if node["class"] != "CONSTANT":
        return "", ""
    if "literal" in node:
        return node["literal"]["kind"], node["literal"].get("text", "")
    kind, value = node["value"]["type"]["id"], node["value"].get("value", "")
    if "INT" in kind:
        is_huge = isinstance(value, dict)
        return "INTEGER", str((value["upper"] << 64) + value["lower"] if is_huge else value)
    return _KINDS.get(kind, kind), str(value)


def set_text(constant: Node, text: str) -> None:
    if "literal" in constant:
        constant["literal"]["text"] = text
    else:
        constant["value"]["value"] = text


def cast_type(cast: Node) -> str:
    """In lower case, and perhaps as the user spelled it."""
    if "type_expr" in cast:
        return str(cast["type_expr"].get("type_name", "")).lower()
    kind = cast["cast_type"]
    unbound = (kind.get("type_info") or {}).get("expr") or {}
    return str(unbound.get("type_name", kind["id"])).lower()


def table_name(table: Node) -> str:
    """With any schema and catalog before it."""
    if "qualified_name" in table:
        return ".".join(table["qualified_name"]["path"])
    return ".".join(
        filter(None, (table[f"{part}_name"] for part in ("catalog", "schema", "table")))
    )
