"""`predict_one` beside a one-row `predict`, on real rows that the model was not fitted on.

Each row is labelled once by each, and the labels must agree. The frames for `predict` are made
beforehand. Times are medians, so they leave out the first call, which indexes the items.
"""

import csv
import logging
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
import pyarrow as pa

import streamclust as sc
from bench import real
from bench.harness import Bench, print_table

_ROWS, _MOST_FITTED = 200, 20_000

Case = tuple[str, sc.Model, list[Any], Callable[[Any], Any]]


def run(bench: Bench) -> None:
    logging.getLogger("streamclust").setLevel(logging.ERROR)
    lines = []
    for name, model, rows, as_source in _cases(bench):
        one, labels = _timed(model.predict_one, rows)
        sources = [*map(as_source, rows)]
        whole, tables = _timed(lambda s, m=model: m.predict(s).read_all(), sources)
        same = sum(t["cluster"][0].as_py() == n for t, n in zip(tables, labels, strict=True))
        times = f"{whole * 1e6:,.0f}", f"{one * 1e6:.0f}", f"{whole / one:.0f}"
        lines.append([name, *times, f"{same} of {len(rows)}"])
    header = ["Model", "predict, µs", "predict_one, µs", "Ratio", "Same label"]
    print_table("One row at a time", header, lines)


def _timed(label: Callable[[Any], Any], rows: list[Any]) -> tuple[float, list[Any]]:
    times, found = [], []
    for row in rows:
        start = time.perf_counter()
        found.append(label(row))
        times.append(time.perf_counter() - start)
    return statistics.median(times), found


def _cases(bench: Bench) -> Iterator[Case]:
    def listed(basket: list[str]) -> list[list[str]]:
        return [basket]

    def table(row: dict[str, Any]) -> pa.Table:
        return pa.Table.from_pylist([row])

    for name, baskets in real.baskets(bench.data).items():
        fitted, new = baskets[:-_ROWS][:_MOST_FITTED], baskets[-_ROWS:]
        yield f"{name}, baskets", sc.cluster(fitted, sc.MinCEntropy(clusters=10)).model, new, listed
    yield f"{name}, CLOPE", sc.cluster(fitted, sc.Clope(1.2, max_clusters=100)).model, new, listed

    path = bench.data / "telco.csv"
    frame, options = pd.read_csv(path), {"key": "customerID", "exclude": "Churn"}
    model = sc.cluster(frame[:-_ROWS], sc.MinCEntropy(clusters=5), **options).model
    yield "Telco, dicts", model, frame[-_ROWS:].to_dict("records"), table
    with path.open(newline="") as file:
        yield "Telco, dicts of text", model, [*csv.DictReader(file)][-_ROWS:], table

    frame = pd.read_csv(bench.data / "mushrooms.csv").sample(frac=1, random_state=0)
    for method in (sc.Clope(2.6), sc.Subcad(clusters=5), sc.ForwardSearch()):
        model = sc.cluster(frame[:-_ROWS], method, exclude="type").model
        yield f"Mushrooms, {method.name}", model, frame[-_ROWS:].to_dict("records"), table
