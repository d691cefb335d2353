"""Linear relations among a table's numeric columns: CARE's two scans, its job and its results."""

from streamclust.relations.api import correlations
from streamclust.relations.findings import Correlation, Correlations
from streamclust.relations.state import KIND, stored, summary

__all__ = [
    "KIND",
    "Correlation",
    "Correlations",
    "correlations",
    "stored",
    "summary",
]
