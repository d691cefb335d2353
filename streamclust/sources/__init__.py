"""Cursors over Parquet, databases, text files and in-memory data."""
