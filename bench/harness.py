"""Times whole processes, keeps generated files, and prints tables."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from bench import datasets

ROOT = Path(__file__).parents[1]

# A child's peak memory starts at its parent's size, so a small process starts and measures it.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
seconds = time.perf_counter() - start
with open(sys.argv[1], "w") as file:
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(seconds, peak, usage.ru_utime + usage.ru_stime, file=file)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class UnavailableError(Exception):
    """A suite lacks something that it needs; the message says what."""


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    stdout: str
    #: Seconds of all processors together.
    processor: float = 0.0

    @property
    def busy(self) -> str:
        """The share of two processors that it used."""
        return f"{self.processor / self.seconds / 2:.0%}"

    @property
    def json(self) -> Any:
        return json.loads(self.stdout)


@dataclass(frozen=True)
class Bench:
    #: Generated files stay here between runs.
    folder: Path
    #: Multiplies row counts, for a quick look. Figures are quoted at 1.
    scale: float = 1.0
    repeats: int = 3

    def rows(self, rows: int) -> int:
        return max(1_000, int(rows * self.scale))

    def setting(self, name: str) -> str:
        if not os.environ.get(name):
            raise UnavailableError(f"{name} is not set")
        return os.environ[name]

    @property
    def data(self) -> Path:
        return Path(self.setting("STREAMCLUST_DATA"))

    def parquet(self, name: str, rows: int, make: Callable[[int, int], pa.Table]) -> Path:
        """A kept file of `rows` rows, each row group made by `make(part, size)`."""
        path = self.folder / f"{name}-{rows}.parquet"
        if not path.exists():
            partial = path.with_suffix(".partial")
            tables: Iterator[pa.Table] = (make(*part) for part in datasets.parts(rows))
            datasets.write_parquet(partial, tables)
            partial.rename(path)
        return path

    def fresh(self, name: str) -> Path:
        """A path in the bench folder at which nothing exists."""
        path = self.folder / name
        shutil.rmtree(path, ignore_errors=True)
        path.unlink(missing_ok=True)
        return path

    def process(self, *command: object) -> Measured:
        with tempfile.NamedTemporaryFile("r", dir=self.folder) as usage:
            launch = [sys.executable, "-S", "-c", _LAUNCHER, usage.name, *map(str, command)]
            done = subprocess.run(launch, capture_output=True, text=True, check=False, cwd=ROOT)
            if done.returncode:
                raise RuntimeError(f"{command} exited with {done.returncode}:\n{done.stderr}")
            seconds, peak, processor = map(float, usage.read().split())
        return Measured(seconds, peak / 1e6, done.stdout, processor)

    def python(self, code: str, *arguments: object) -> Measured:
        return self.process(sys.executable, "-c", code, *arguments)

    def streamclust(self, *arguments: object) -> Measured:
        return self.process(sys.executable, "-m", "streamclust", *arguments)

    def fit(self, source: object, *options: object) -> Measured:
        """A whole first fit as a user runs it. Its labels are left at `labels`."""
        job, output = self.fresh("job"), self.fresh(self.labels.name)
        return self.streamclust("fit", source, "--job", job, "--output", output, "--json", *options)

    @property
    def labels(self) -> Path:
        return self.folder / "labels.parquet"

    def compare(self, *runs: Callable[[], Measured]) -> list[Measured]:
        """The median of each run. They take turns, so that a busy moment hits them alike."""
        rounds = [[run() for run in runs] for _ in range(self.repeats)]
        by_run = [sorted(each, key=lambda m: m.seconds) for each in zip(*rounds, strict=True)]
        return [each[len(each) // 2] for each in by_run]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print as Markdown, ready for the docs."""
    lines = [list(header), *[[str(cell) for cell in row] for row in rows]]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|", flush=True)
