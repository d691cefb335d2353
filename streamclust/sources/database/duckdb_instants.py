"""Takes instants out of DuckDB in UTC, while its session keeps its own time zone."""

from typing import Any

import pyarrow as pa

from streamclust.db.tables import quote

_IN_UTC = {
    "timestamp with time zone": "make_timestamp(epoch_us({}))",
    "timestamptz_ns": "make_timestamp_ns(epoch_ns({}))",
}


def in_utc(kind: Any) -> Any:
    """An Arrow type without the session's zone, which is only a label on it."""
    if pa.types.is_timestamp(kind) and kind.tz:
        return pa.timestamp(kind.unit, "UTC")
    if pa.types.is_list(kind):
        return pa.list_(kind.value_field.with_type(in_utc(kind.value_type)))
    if pa.types.is_struct(kind):
        return pa.struct([field.with_type(in_utc(field.type)) for field in kind])
    return kind


def as_text(value: str, kind: Any) -> str:
    return f"CAST({with_utc_text(value, kind)} AS VARCHAR)"


def with_utc_text(value: str, kind: Any, depth: int = 0) -> str:
    """SQL for the value, with each instant in it as the text that a session in UTC gives."""

    def inner(part: str, of: Any) -> str:
        return with_utc_text(part, of, depth + 1)

    if not _has_instants(kind):
        return value
    if kind.id in _IN_UTC:
        text = f"CAST({_IN_UTC[kind.id].format(value)} AS VARCHAR) || '+00'"
        return f"coalesce({text}, CAST({value} AS VARCHAR))"  # infinity has no epoch
    parts, each = _parts(kind), f"each_{depth}"
    if kind.id in ("list", "array"):
        return f"list_transform({value}, lambda {each}: {inner(each, parts[0][1])})"
    if kind.id == "map":
        pair = ", ".join(inner(f"{each}.{name}", of) for name, of in parts)
        return f"map_from_entries(list_transform(map_entries({value}), lambda {each}: ({pair})))"
    if kind.id == "union":
        names = [quote(name, "'") for name, _ in parts[1:]]
        members = (
            as_text(f"union_extract({value}, {name})", of)
            for name, (_, of) in zip(names, parts[1:], strict=True)
        )
        return f"coalesce({', '.join(members)}, CAST({value} AS VARCHAR))"
    fields = ", ".join(
        f"{quote(name)} := " * bool(name) + inner(f"struct_extract_at({value}, {at})", of)
        for at, (name, of) in enumerate(parts, 1)
    )
    packing = "struct_pack" if parts[0][0] else "row"
    return f"CASE WHEN {value} IS NOT NULL THEN {packing}({fields}) END"


def _has_instants(kind: Any) -> bool:
    return kind.id in _IN_UTC or any(_has_instants(of) for _, of in _parts(kind))


def _parts(kind: Any) -> list[tuple[str, Any]]:
    if kind.id in ("list", "array"):
        return list(kind.children[:1])
    return list(kind.children) if kind.id in ("struct", "tuple", "map", "union") else []
