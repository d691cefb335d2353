"""Addresses, connections, names and failures of databases, for sources and sinks alike."""
