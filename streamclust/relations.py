"""Only bench/suites/care.py imports this old name. Delete it once that uses `streamclust`."""

from streamclust.correlation_search import correlations

__all__ = ["correlations"]
