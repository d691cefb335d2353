"""CARE: the planted equations of the paper's Table V, and the search against a NumPy loop."""

import itertools
import math
import threading
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from bench.harness import Bench, print_table, seconds
from streamclust import correlations
from streamclust.encoding.numbers import Floats, Numbers
from streamclust.methods.care.sample import Sample
from streamclust.methods.care.search import Search, SearchState
from streamclust.methods.care.settings import SearchSettings
from streamclust.runtime.resources import processors

#: The rows, of 120, on which each equation holds, and its coefficients.
TABLE_V = [
    (range(60), {"x50": 1, "x20": -1, "x60": 0.5}),
    (range(29, 90), {"x40": 1, "x30": -1, "x80": 0.8, "x10": -0.5}),
    (range(49, 110), {"x15": 1, "x25": -1, "x45": 1.5, "x95": -0.3}),
]


def table_v(rows: int, *, seed: int = 0, part: int = 0) -> pa.Table:
    """100 normal columns. On its rows, each equation gives its first column, with noise 0.1."""
    rng = np.random.default_rng([seed, part])
    columns = {f"x{number}": rng.normal(size=rows) for number in range(1, 101)}
    for span, equation in TABLE_V:
        on = slice(span.start * rows // 120, span.stop * rows // 120)
        first, *others = equation
        value = -sum(equation[name] * columns[name][on] for name in others)
        columns[first][on] = value + rng.normal(0, 0.1, on.stop - on.start)
    return pa.table(columns)


def coefficient_error(findings: Sequence[dict[str, Any]]) -> float:
    """The worst over Table V, or infinity unless its three equations are the three strongest."""
    strongest = {frozenset(each["columns"]): each for each in findings[:3]}
    errors = []
    for _, equation in TABLE_V:
        if not (finding := strongest.get(frozenset(equation))):
            return math.inf
        found = dict(zip(finding["columns"], finding["coefficients"], strict=True))
        first = found[next(iter(equation))]
        errors += [abs(found[name] / first - true) for name, true in equation.items()]
    return float(max(errors))


def numpy_loop(values: Floats, sets: Iterable[Sequence[int]], settings: SearchSettings) -> int:
    """The paper's test with a single deletion step, which is less work than the search does."""
    passed, keep = 0, math.ceil(settings.delta * values.shape[1])
    for columns in sets:
        x = values[list(columns)]
        variances, vectors = np.linalg.eigh(np.cov(x))
        if variances[0] > settings.epsilon * variances.sum():
            squares = (vectors.T @ x) ** 2
            kept = np.argpartition(squares[0] / squares[1:].sum(axis=0), keep)[:keep]
            variances = np.linalg.eigvalsh(np.cov(x[:, kept]))
        passed += variances[0] <= settings.epsilon * variances.sum()
    return int(passed)


def _speed() -> None:
    values, settings = (
        np.array([*table_v(120).select(range(50)).to_pydict().values()]),
        SearchSettings(),
    )
    search = Search(Sample.of(Numbers(values, {}), np.corrcoef(values), 120), settings)
    sets = (s for size in settings.sizes(50) for s in itertools.combinations(range(50), size))
    standard = (values - values.mean(axis=1)[:, None]) / values.std(axis=1)[:, None]
    plain = seconds(lambda: numpy_loop(standard, sets, settings))
    rows = [["NumPy loop", f"{plain:.2f}", "1"]]
    for threads in sorted({1, processors()}):
        steps = search.run(SearchState(), threads, threading.Event())
        ours = seconds(lambda steps=steps: list(steps))  # type: ignore[misc]
        rows.append([f"search, --threads {threads}", f"{ours:.2f}", f"{plain / ours:.0f}"])
    title = f"The same {search.total:,} sets of 50 columns by 120 rows (target: 20 times)"
    print_table(title, ["", "seconds", "times as fast"], rows)


def _recovery(bench: Bench) -> None:
    rows = []
    for count, target in ((120, 0.15), (bench.rows(1_000_000), 0.02)):
        path = bench.parquet("table-v", count, lambda part, size: table_v(size, part=part))
        done = bench.streamclust("correlations", path, "--json")
        findings = done.json["correlations"]
        figures = f"{coefficient_error(findings):.4f}", target, f"{done.seconds:.1f}"
        rows.append([f"{count:,}", len(findings), *figures, f"{done.megabytes:.0f}"])
    header = ["rows", "findings", "worst coefficient error", "target", "seconds", "peak MB"]
    print_table("Table V among 100 columns, whole command", header, rows)


def run(bench: Bench) -> None:
    _speed()
    _recovery(bench)
    wages = correlations(bench.data / "CPS1985.csv")
    print_table("CPS1985.csv", ["equation", "support"], [[f, f"{f.support:.4f}"] for f in wages])
