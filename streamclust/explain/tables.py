"""A description as Arrow tables."""

from typing import TYPE_CHECKING, Any, Literal

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.explain.compare import Comparison
from streamclust.names import listing

if TYPE_CHECKING:
    from streamclust.explain.description import Description

Name = Literal["clusters", "items", "columns", "typical", "comparison"]

_TEXT, _TEXTS, _COUNT, _REAL = pa.string(), pa.list_(pa.string()), pa.int64(), pa.float64()
#: The fields after `cluster`. The key of a typical row has the source's own columns.
_FIELDS: dict[str, dict[str, Any]] = {
    "clusters": {
        "name": _TEXT,
        **dict.fromkeys(("n", "s", "w"), _COUNT),
        "share": _REAL,
        "subspace": _TEXTS,
    },
    "items": {"item": _TEXT, "count": _COUNT, "share": _REAL, "lift": _REAL},
    "columns": {"column": _TEXT, **dict.fromkeys(("mean", "sd", "overall", "deviation"), _REAL)},
    "typical": {"key": None, "items": _TEXTS},
    "comparison": {"value": _TEXT, "count": _COUNT},
}


def table_of(description: "Description", name: str, top: int | None) -> pa.Table:
    if name not in _FIELDS:
        raise InputError(f"There is no table {name!r}; choose from {listing(_FIELDS)}.")
    rows = _rows(description, name, top)
    fields = {"cluster": pa.int32(), **_FIELDS[name]}
    return pa.table({f: pa.array([row[f] for row in rows], kind) for f, kind in fields.items()})


def crossed(comparison: Comparison) -> list[dict[str, Any]]:
    return [
        {"cluster": cluster, "value": value, "count": count}
        for cluster, counts in comparison.counts.items()
        for value, count in counts.items()
    ]


def _rows(description: "Description", name: str, top: int | None) -> list[dict[str, Any]]:
    if name == "clusters":
        return [vars(cluster) for cluster in description.clusters]
    if name == "typical":
        return [vars(row) for rows in description.typical.values() for row in rows]
    if name == "comparison":
        if description.comparison is None:
            raise InputError("There is no comparison. Ask for one with describe(compare=COLUMN).")
        return crossed(description.comparison)
    return [
        {"cluster": cluster.cluster, **vars(part)}
        for cluster in description.clusters
        for part in (cluster.items(top) if name == "items" else cluster.columns[:top])
    ]
