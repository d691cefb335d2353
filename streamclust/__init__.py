"""Out-of-core clustering for huge transactional and categorical tables.

The names in `__all__` are the public API, and every submodule but `sklearn` is private. Each name
is imported on first use, so that `streamclust --help` and `status` need no heavy library.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamclust.correlation_search import Correlation, Correlations, correlations
    from streamclust.errors import (
        InputError,
        JobDamagedError,
        JobLockedError,
        MemoryBudgetError,
        PausedError,
        StreamclustError,
    )
    from streamclust.explain.compare import Comparison
    from streamclust.explain.description import Description
    from streamclust.explain.examples import Example
    from streamclust.explain.profiles import Cluster, ColumnMean, Item
    from streamclust.job import Job
    from streamclust.methods.base import Method
    from streamclust.methods.clope import Clope
    from streamclust.methods.entropy import MinCEntropy
    from streamclust.methods.forward import ForwardSearch
    from streamclust.methods.subcad import Subcad
    from streamclust.model import Model
    from streamclust.oneshot import Clustering, cluster
    from streamclust.sources.cursor import Batch, Cursor
    from streamclust.sources.source import Source
    from streamclust.status import Status
    from streamclust.store.manifest import Scan

__version__ = "0.1.0"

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
    "Item",
    "Job",
    "JobDamagedError",
    "JobLockedError",
    "MemoryBudgetError",
    "Method",
    "MinCEntropy",
    "Model",
    "PausedError",
    "Scan",
    "Source",
    "Status",
    "StreamclustError",
    "Subcad",
    "cluster",
    "correlations",
]

_HOMES = {
    "Batch": "sources.cursor",
    "Clope": "methods.clope",
    "Cluster": "explain.profiles",
    "Clustering": "oneshot",
    "ColumnMean": "explain.profiles",
    "Comparison": "explain.compare",
    "Correlation": "correlation_search",
    "Correlations": "correlation_search",
    "Cursor": "sources.cursor",
    "Description": "explain.description",
    "Example": "explain.examples",
    "ForwardSearch": "methods.forward",
    "InputError": "errors",
    "Item": "explain.profiles",
    "Job": "job",
    "JobDamagedError": "errors",
    "JobLockedError": "errors",
    "MemoryBudgetError": "errors",
    "Method": "methods.base",
    "MinCEntropy": "methods.entropy",
    "Model": "model",
    "PausedError": "errors",
    "Scan": "store.manifest",
    "Source": "sources.source",
    "Status": "status",
    "StreamclustError": "errors",
    "Subcad": "methods.subcad",
    "cluster": "oneshot",
    "correlations": "correlation_search",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
