"""Reading and writing PostgreSQL, against psql's bare COPY."""

import shutil
import statistics
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.csv

from bench import datasets
from bench.harness import Bench, Measured, UnavailableError, print_table

# The command line, which also prints when its read ended, and how long it took to publish.
_TIMED = """
import time; start = time.perf_counter()
import logging, sys
from streamclust.cli import main
from streamclust.sinks.table import TableSink

def note(record):
    if record.getMessage().startswith("Read "):
        print(time.perf_counter() - start)
    return True

def publish(*arguments, untimed=TableSink.publish):
    start = time.perf_counter()
    untimed(*arguments)
    print(time.perf_counter() - start)

logging.getLogger("streamclust").addFilter(note)
TableSink.publish = publish
sys.exit(main(sys.argv[1:]))
"""


def run(bench: Bench) -> None:
    url = bench.setting("STREAMCLUST_TEST_POSTGRES")
    if shutil.which("psql") is None:
        raise UnavailableError("psql is not installed")
    small, large = bench.rows(1_000_000), bench.rows(10_000_000)
    labels, writes = bench.folder / "labels.tsv", list[float]()

    def psql(*commands: str) -> Measured:
        options = [part for command in commands for part in ("-c", command)]
        return bench.process("psql", url, "-Xq", "-v", "ON_ERROR_STOP=1", *options)

    with _schema(url) as (connection, schema):
        wide, output, bare = (f"{schema}.{name}" for name in ("wide", "labels", "bare"))

        def fit() -> Measured:
            """A whole job, timed to the end of its read."""
            source = (url, "--table", wide, "--job", bench.fresh("job"))
            options = ("-r", 2.6, "--max-scans", 2, "--output-table", output)
            done = bench.python(_TIMED, "fit", *source, *options)
            read, write = map(float, done.stdout.split()[:2])
            writes.append(write)
            return replace(done, seconds=read)

        def bare_write() -> Measured:
            connection.execute(f"DROP TABLE IF EXISTS {bare}")
            psql(rf"\copy {output} TO '{labels}'")
            return psql(
                f"BEGIN; CREATE TABLE {bare} (id bigint, cluster int)",
                rf"\copy {bare} FROM '{labels}'",
                f"ALTER TABLE {bare} ADD PRIMARY KEY (id); COMMIT",
            )

        _load(bench, connection, wide, small)
        [at_small] = bench.compare(fit)
        _load(bench, connection, wide, large)
        writes.clear()
        read, bare_read, bare_written = bench.compare(
            fit, lambda: psql(rf"\copy {wide} TO '/dev/null'"), bare_write
        )
        write = replace(read, seconds=statistics.median(writes))
        labels.unlink()

    print_table(
        f"{large:,} big-mushroom rows of 22 text columns",
        ["Work", "streamclust (s)", "psql (s)", "Ratio", "Target"],
        [
            [
                work,
                f"{ours.seconds:.1f}",
                f"{theirs.seconds:.1f}",
                f"{ours.seconds / theirs.seconds:.2f}",
                f"at most {target}",
            ]
            for work, ours, theirs, target in (
                ("Start, read, encode and spool / COPY to nowhere", read, bare_read, 2),
                ("Replace the labels / COPY and index", write, bare_written, 3),
            )
        ],
    )
    print_table(
        "Peak memory of a whole two-scan job, labels written back",
        [f"{small:,} rows (MB)", f"{large:,} rows (MB)", "Ratio", "Target"],
        [
            [
                f"{at_small.megabytes:.0f}",
                f"{read.megabytes:.0f}",
                f"{read.megabytes / at_small.megabytes:.2f}",
                "at most 1.15",
            ]
        ],
    )


@contextmanager
def _schema(url: str) -> Iterator[tuple[Any, str]]:
    import psycopg

    name = f"streamclust_bench_{uuid.uuid4().hex[:8]}"
    with psycopg.connect(url, autocommit=True) as connection:
        connection.execute(f"CREATE SCHEMA {name}")
        try:
            yield connection, name
        finally:
            connection.execute(f"DROP SCHEMA {name} CASCADE")


def _load(bench: Bench, connection: Any, table: str, rows: int) -> None:
    columns = ", ".join(
        f'"{name}" text' for name in datasets.big_mushroom(bench.data, 1).schema.names
    )
    connection.execute(f"DROP TABLE IF EXISTS {table}")
    # It is only read, and reads the same without a log.
    connection.execute(f"CREATE UNLOGGED TABLE {table} (id bigint, {columns})")
    for part, size in datasets.parts(rows):
        first = part * datasets.ROW_GROUP
        some = datasets.big_mushroom(bench.data, size, part=part)
        text: Any = pa.BufferOutputStream()
        pyarrow.csv.write_csv(some.add_column(0, "id", pa.array(range(first, first + size))), text)
        with connection.cursor().copy(f"COPY {table} FROM STDIN CSV HEADER") as copy:
            copy.write(memoryview(text.getvalue()))
    connection.execute(f"ALTER TABLE {table} ADD PRIMARY KEY (id)")
    connection.execute(f"VACUUM ANALYZE {table}")
