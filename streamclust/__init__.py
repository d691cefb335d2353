"""Out-of-core clustering for huge transactional and categorical tables.

The names in `__all__` are the public API, and every submodule but `sklearn` is private. Each name
is imported on first use, so that `streamclust --help` and `status` need no heavy library.
"""

import importlib
from typing import TYPE_CHECKING, Any

from streamclust.runtime.version import VERSION

if TYPE_CHECKING:
    from streamclust.care import Correlations, correlations
    from streamclust.engine.care.findings import Correlation
    from streamclust.engine.status import Status
    from streamclust.errors import (
        InputError,
        JobDamagedError,
        JobLockedError,
        MemoryBudgetError,
        PausedError,
        StreamclustError,
    )
    from streamclust.explain.clusters import Cluster, ColumnMean, Item
    from streamclust.explain.compare import Comparison
    from streamclust.explain.examples import Example
    from streamclust.explain.inspection import Inspection
    from streamclust.explain.odd import OddRow
    from streamclust.explain.tree import Merge
    from streamclust.explain.worth import Profile
    from streamclust.job import Job
    from streamclust.methods.base import Method
    from streamclust.methods.clope import Clope
    from streamclust.methods.entropy import MinCEntropy
    from streamclust.methods.forward import ForwardSearch
    from streamclust.methods.subcad import Subcad
    from streamclust.model import Description, Model
    from streamclust.oneshot import Clustering, cluster, inspect
    from streamclust.sources.cursor import Batch, Cursor
    from streamclust.sources.source import Source
    from streamclust.store.manifest import Scan

__version__ = VERSION

__all__ = [
    "Batch",
    "Clope",
    "Cluster",
    "Clustering",
    "ColumnMean",
    "Comparison",
    "Correlation",
    "Correlations",
    "Cursor",
    "Description",
    "Example",
    "ForwardSearch",
    "InputError",
    "Inspection",
    "Item",
    "Job",
    "JobDamagedError",
    "JobLockedError",
    "MemoryBudgetError",
    "Merge",
    "Method",
    "MinCEntropy",
    "Model",
    "OddRow",
    "PausedError",
    "Profile",
    "Scan",
    "Source",
    "Status",
    "StreamclustError",
    "Subcad",
    "cluster",
    "correlations",
    "inspect",
]

_HOMES = {
    "care": "Correlations correlations",
    "engine.care.findings": "Correlation",
    "engine.status": "Status",
    "errors": "InputError JobDamagedError JobLockedError MemoryBudgetError PausedError "
    "StreamclustError",
    "explain.clusters": "Cluster ColumnMean Item",
    "explain.compare": "Comparison",
    "explain.examples": "Example",
    "explain.inspection": "Inspection",
    "explain.odd": "OddRow",
    "explain.tree": "Merge",
    "explain.worth": "Profile",
    "job": "Job",
    "methods.base": "Method",
    "methods.clope": "Clope",
    "methods.entropy": "MinCEntropy",
    "methods.forward": "ForwardSearch",
    "methods.subcad": "Subcad",
    "model": "Description Model",
    "oneshot": "Clustering cluster inspect",
    "sources.cursor": "Batch Cursor",
    "sources.source": "Source",
    "store.manifest": "Scan",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
