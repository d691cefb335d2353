"""Out-of-core clustering for huge transactional and categorical tables."""

__version__ = "0.1.0"
