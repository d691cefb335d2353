"""SQL over files and data in memory: --where and --query, which DuckDB evaluates."""
