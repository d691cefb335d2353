"""An account of a clustering as JSON values and as Arrow tables."""

from dataclasses import asdict
from typing import Any, Literal

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.explain.account import Account
from streamclust.explain.clusters import Cluster
from streamclust.explain.compare import Comparison
from streamclust.explain.worth import Profile
from streamclust.runtime.names import listing

Name = Literal[
    "clusters", "items", "columns", "typical", "comparison", "profile", "rates", "odd", "tree"
]

_TEXT, _TEXTS, _COUNT, _REAL = pa.string(), pa.list_(pa.string()), pa.int64(), pa.float64()
_FIGURES = ("sum", "mean", "median")
#: The fields after `cluster`. The key of a row has the source's own columns.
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
    "profile": {
        **dict.fromkeys(("column", "kind"), _TEXT),
        "count": _COUNT,
        **dict.fromkeys((*_FIGURES, *(f"overall_{name}" for name in _FIGURES)), _REAL),
    },
    "rates": {"column": _TEXT, "value": _TEXT, "count": _COUNT, "rate": _REAL, "overall": _REAL},
    "odd": {"key": None, "reasons": _TEXTS, "score": _REAL},
    "tree": {
        **dict.fromkeys(("left", "right"), pa.list_(pa.int32())),
        "rows": _COUNT,
        **dict.fromkeys(("cost", "kept"), _REAL),
    },
}
#: For each table that must be asked for: the field that holds it, and how to ask.
_OPTIONAL = {
    "comparison": ("comparison", "compare=COLUMN"),
    "profile": ("profile", "profile=COLUMNS"),
    "rates": ("profile", "profile=COLUMNS"),
    "odd": ("odd", "odd=N"),
    "tree": ("tree", "tree=True"),
}


def table_of(account: Account, name: str, top: int | None) -> pa.Table:
    if name not in _FIELDS:
        raise InputError(f"There is no table {name!r}; choose from {listing(_FIELDS)}.")
    if name in _OPTIONAL:
        part, how = _OPTIONAL[name]
        if (account.profile or None if part == "profile" else getattr(account, part)) is None:
            raise InputError(f"There is no {part}. Ask for one with describe({how}).")
    rows = _rows(account, name, top)
    fields = {"cluster": pa.int32(), **_FIELDS[name]}
    if name == "clusters" and account._stability is not None:
        fields["stability"] = _REAL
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
        more = {"counts": crossed(account.comparison), "baseline": account.comparison.baseline}
        found["comparison"] = vars(account.comparison) | more
    if account.profile:
        found["profile"] = [_profile_dict(each, top) for each in account.profile]
    if account.odd is not None:
        found["odd"] = [asdict(row) for row in account.odd]
    if account.tree is not None:
        found["tree"] = [vars(m) | {"left": [*m.left], "right": [*m.right]} for m in account.tree]
    return found


def _profile_dict(profile: Profile, top: int | None) -> dict[str, Any]:
    values = list(profile.rates or ())[:top]

    def figures(each: Profile) -> dict[str, Any]:
        found: dict[str, Any] = {"count": each.count}
        if each.kind != "categories":
            found |= {name: getattr(each, name) for name in _FIGURES}
        if (rates := profile._whole.rates) is not None:
            found["rates"] = {value: (each.rates or rates)[value] for value in values}
        return found

    head = {name: getattr(profile, name) for name in ("cluster", "column", "kind", "lines")}
    return head | figures(profile) | {"overall": figures(profile._whole)}


def _cluster_dict(account: Account, cluster: Cluster, top: int | None) -> dict[str, Any]:
    found = {name: getattr(cluster, name) for name in ("cluster", "name", "n", "s", "w", "share")}
    if account._stability is not None:
        found["stability"] = cluster.stability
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
        return crossed(account.comparison) if account.comparison else []
    if name == "odd":
        return [vars(row) for row in account.odd or ()]
    if name == "tree":
        return [vars(step) | {"cluster": step.left[0]} for step in account.tree or ()]
    if name == "profile":
        return [
            vars(each) | {f"overall_{name}": getattr(each._whole, name) for name in _FIGURES}
            for each in account.profile
            if each.kind != "categories"
        ]
    if name == "rates":
        return [
            {"cluster": each.cluster, "column": each.column, "value": value, "rate": rate}
            | {"count": round(rate * each.count), "overall": (each._whole.rates or {})[value]}
            for each in account.profile
            for value, rate in list((each.rates or {}).items())[:top]
        ]
    return [
        {"cluster": cluster.cluster, **vars(part)}
        for cluster in account.clusters
        for part in (cluster.items(top) if name == "items" else cluster.columns[:top])
    ]
