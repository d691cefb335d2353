"""One module a benchmark. Each has a docstring and `run(bench)`."""
