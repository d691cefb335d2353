"""What a piece of work may use, and a DuckDB connection that keeps to it."""

import os
import resource
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import duckdb

DEFAULT_MEMORY = 1_000_000_000

# The interpreter, Arrow's batches, and what DuckDB holds beyond its own limit.
_BESIDE_DUCKDB = 500 << 20
_LEAST_FOR_DUCKDB = 160 << 20
# The interpreter, the segments in flight, and the vocabulary.
_BESIDE_FEATURES = 250 << 20
# A thread that parses a very wide table takes this much, and so does the interpreter.
_FOR_A_STREAM = 125_000_000


def processors() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def peak() -> int:
    """The most bytes that this process has held so far."""
    most = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return most if sys.platform == "darwin" else most * 1024


def give_back() -> None:
    """Return freed memory to the system: what one allocator keeps, no other can use."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    pa.system_memory_pool().release_unused()


@dataclass(frozen=True)
class Resources:
    #: Bytes for the whole process.
    memory: int = DEFAULT_MEMORY
    threads: int = field(default_factory=processors)
    #: A folder to spill to, which may not exist yet. Without one, nothing is spilled.
    scratch: Path | None = None
    #: A Dask scheduler's address, or a client.
    scheduler: Any = None
    #: Set if only about so many rows are wanted, in any order, which spares a database a sort.
    sample_rows: int | None = None

    def for_task(self) -> "Resources":
        """What one task on a worker may use."""
        return Resources(self.memory, threads=1)

    @property
    def streams(self) -> int:
        """How many threads may each hold a few batches of rows."""
        return max(1, min(self.threads, self.memory // _FOR_A_STREAM - 1))

    @property
    def for_features(self) -> int:
        """Bytes for the cluster features. A checkpoint briefly needs about as many again."""
        return max(self.memory // 4, (self.memory - _BESIDE_FEATURES) // 2)

    def duckdb(
        self, path: Path | None = None, *, write: bool = False
    ) -> "duckdb.DuckDBPyConnection":
        """Connect to a database file, or to a private one in memory."""
        import duckdb

        limit = max(_LEAST_FOR_DUCKDB, (self.memory - _BESIDE_DUCKDB) * 3 // 4)
        config: dict[str, str | bool | int | float | list[str]] = {
            "memory_limit": f"{limit >> 20}MiB",
            # Each thread of a sort needs its own buffers.
            "threads": max(1, min(self.threads, limit >> 27)),
            "temp_directory": str(self.scratch or ""),
            "autoinstall_known_extensions": False,
        }
        if path is None:
            connection = duckdb.connect(":memory:", config=config)
            # In a notebook, DuckDB would draw a bar of its own on standard output.
            connection.execute("SET enable_progress_bar = false").fetchall()
            return connection
        return duckdb.connect(str(path), read_only=not write, config=config)


#: For looking at a model that has already been made to fit.
UNBOUNDED = Resources(memory=1 << 50)
