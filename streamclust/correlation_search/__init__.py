"""`sc.correlations`: the two scans around CARE's search, their job, and the findings."""

from streamclust.correlation_search.api import correlations
from streamclust.correlation_search.findings import Correlation, Correlations
from streamclust.correlation_search.state import KIND, stored, summary

__all__ = [
    "KIND",
    "Correlation",
    "Correlations",
    "correlations",
    "stored",
    "summary",
]
