"""An account of a clustering as JSON values and as Arrow tables."""

from dataclasses import asdict
from typing import Any, Literal

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.explain.account import Account
from streamclust.explain.clusters import Cluster
from streamclust.explain.compare import Comparison
from streamclust.runtime.names import listing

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
    "columns": {
        "column": _TEXT,
        **dict.fromkeys(("mean", "sd", "overall", "deviation"), _REAL),
        **dict.fromkeys(("kind", "text"), _TEXT),
    },
    "typical": {"key": None, "items": _TEXTS},
    "comparison": {"value": _TEXT, "count": _COUNT},
}


def table_of(account: Account, name: str, top: int | None) -> pa.Table:
    if name not in _FIELDS:
        raise InputError(f"There is no table {name!r}; choose from {listing(_FIELDS)}.")
    rows = _rows(account, name, top)
    fields = {"cluster": pa.int32(), **_FIELDS[name]}
    return pa.table({f: pa.array([row[f] for row in rows], kind) for f, kind in fields.items()})


def as_dict(account: Account, top: int | None) -> dict[str, Any]:
    found: dict[str, Any] = {
        "rows": account.rows,
        "unclustered": account.unclustered,
        "method": account._profiles.model.settings["method"],
        "summary": account.summary,
        "details": account.details,
        "warnings": account.warnings,
        "clusters": [_cluster_dict(account, cluster, top) for cluster in account.clusters],
    }
    if "borderline" in account.details:
        found["borderline"] = [asdict(row) for row in account.borderline]
        found["outliers"] = [asdict(row) for row in account.outliers]
    if account.comparison:
        found["comparison"] = vars(account.comparison) | {"counts": crossed(account.comparison)}
    return found


def _cluster_dict(account: Account, cluster: Cluster, top: int | None) -> dict[str, Any]:
    found = {name: getattr(cluster, name) for name in ("cluster", "name", "n", "s", "w", "share")}
    found["items"] = [dict(vars(item)) for item in cluster.items(top)]
    if cluster.subspace is not None:
        found["subspace"] = list(cluster.subspace)
    if cluster.columns:
        found["columns"] = [asdict(column) for column in cluster.columns[:top]]
    rows = account.typical.get(cluster.cluster, ())
    return found | {"typical": [{"key": row.key, "items": row.items} for row in rows]}


def crossed(comparison: Comparison) -> list[dict[str, Any]]:
    return [
        {"cluster": cluster, "value": value, "count": count}
        for cluster, counts in comparison.counts.items()
        for value, count in counts.items()
    ]


def _rows(account: Account, name: str, top: int | None) -> list[dict[str, Any]]:
    if name == "clusters":
        return [vars(cluster) for cluster in account.clusters]
    if name == "typical":
        return [vars(row) for rows in account.typical.values() for row in rows]
    if name == "comparison":
        if account.comparison is None:
            raise InputError("There is no comparison. Ask for one with describe(compare=COLUMN).")
        return crossed(account.comparison)
    return [
        {"cluster": cluster.cluster, **vars(part)}
        for cluster in account.clusters
        for part in (cluster.items(top) if name == "items" else cluster.columns[:top])
    ]
