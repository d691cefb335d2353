"""Stability, the calibration of confidence, and odd rows beside IsolationForest."""

import logging
import time
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

import streamclust as sc
from bench import datasets, real
from bench.harness import Bench, print_table
from streamclust.engine.confidence import Confidence
from streamclust.explain.odd import odd_rows
from streamclust.explain.profiles import Profiles
from streamclust.explain.stability import stabilities
from streamclust.runtime.control import Control
from streamclust.runtime.resources import Resources
from streamclust.store.folder import JobFolder
from streamclust.store.model_state import numbered
from streamclust.store.result import ResultReader

FITS, SHUFFLED, SEEDS = 10, 20, 3
LEVELS = (0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1)


def run(bench: Bench) -> None:
    logging.getLogger("streamclust").setLevel(logging.ERROR)
    _stability(bench)
    _confidence(bench)
    _odd(bench)


def rightly_placed(clusters: NDArray[Any], segments: NDArray[Any]) -> NDArray[np.bool_]:
    """Whether each row is of its cluster's commonest segment."""
    crossed = np.zeros((clusters.max() + 1, segments.max() + 1))
    np.add.at(crossed, (clusters, segments), 1)
    return crossed.argmax(axis=1)[clusters] == segments


def with_shuffled_rows(frame: pd.DataFrame, seed: int) -> pd.DataFrame:
    """With rows at the end in which each column's value is that of another random row."""
    rng = np.random.default_rng(seed)
    made = {name: rng.choice(frame[name].to_numpy(), SHUFFLED) for name in frame}
    return pd.concat([frame, pd.DataFrame(made)], ignore_index=True)


def _fit(bench: Bench, data: Any, k: int | None, seed: int = 0, **shape: Any) -> ResultReader:
    folder = bench.fresh("job")
    sc.Job(folder, sc.Source(data, **shape), sc.MinCEntropy(clusters=k or "auto", seed=seed)).run()
    return ResultReader.of(JobFolder(folder))


def _stability(bench: Bench) -> None:
    baskets, lines = real.baskets(bench.data), []
    for name, table, k, shape in (
        ("Customers", pa.table({"items": baskets["Customers"]}), None, {"item": "items"}),
        ("Invoices", pa.table({"items": baskets["Invoices"]}), None, {"item": "items"}),
        ("Telco", pa.table(real.telco(bench.data)), None, {}),
        ("Telco, -k 5", pa.table(real.telco(bench.data)), 5, {}),
    ):
        reader, start = _fit(bench, table, k, **shape), time.perf_counter()
        ours = np.array([*stabilities(reader, Resources(), Control()).values()])
        seconds = time.perf_counter() - start
        theirs = _by_halves(table, reader.labels().read_all()["cluster"].to_numpy(), shape)
        figures = ours.mean(), theirs.mean(), np.abs(ours - theirs).mean()
        lines.append([name, len(ours), *(f"{each:.2f}" for each in figures), f"{seconds:.1f}"])
    header = ["Data", "Clusters", "Mean stability", f"By {FITS} fits", "Mean difference", "Seconds"]
    print_table("Stability beside independent fits of random halves", header, lines)

    rng, lines = np.random.default_rng(0), []
    cells = {
        "categories": rng.integers(4, size=(3_000, 10)).astype(str),
        "numbers": rng.normal(size=(3_000, 6)),
    }
    for name, data, k, shape in (
        (
            "Planted baskets, 20% noise",
            datasets.planted_baskets(10_000, noise=0.2),
            20,
            {"item": "items"},
        ),
        ("Planted subspaces", datasets.planted_subspaces(3_000), 5, {"exclude": "segment"}),
        ("Random baskets", [rng.choice(200, 8).tolist() for _ in range(3_000)], 4, {}),
        *(
            (f"Random {kind}", pd.DataFrame(each).add_prefix("c"), 4, {})
            for kind, each in cells.items()
        ),
    ):
        found = stabilities(_fit(bench, data, k, **shape), Resources(), Control()).values()
        lines.append([name, k, f"{min(found):.2f}", f"{max(found):.2f}"])
    print_table("Stability of known clusters", ["Data", "k", "Least", "Greatest"], lines)


def _by_halves(table: pa.Table, labels: NDArray[Any], shape: dict[str, Any]) -> NDArray[Any]:
    """Each cluster's mean best Jaccard similarity, when whole jobs on halves label every row."""
    k, found = labels.max() + 1, []
    for seed in range(1, FITS + 1):
        half = np.sort(np.random.default_rng(seed).permutation(len(table))[::2])
        model = sc.cluster(table.take(half), sc.MinCEntropy(clusters=k, seed=seed), **shape).model
        shared = np.zeros((k + 1, k + 1))
        np.add.at(shared, (labels, model.predict(table).read_all()["cluster"].to_numpy()), 1)
        either = shared.sum(axis=0) + shared.sum(axis=1, keepdims=True) - shared
        found.append((shared / np.maximum(either, 1))[:k, :k].max(axis=1))
    return np.mean(found, axis=0)


def _confidence(bench: Bench) -> None:
    lines = []
    for seed, (rows, k) in enumerate([(20_000, 20), (200_000, 20), (50_000, 10), (50_000, 50)]):
        table = datasets.planted_baskets(rows, segments=k, noise=0.6, seed=seed)
        shares = _calibration(_fit(bench, table, k, seed, item="items"), table["segment"])
        lines.append([f"{rows:,} baskets, {k} segments", *shares])
    rng, segments = np.random.default_rng(0), np.arange(20_000) % 3

    def blurred(cells: NDArray[Any], share: float) -> NDArray[Any]:
        return np.where(rng.random(cells.shape) < share, rng.integers(3, size=cells.shape), cells)

    cells = blurred(np.tile(segments, (8, 1)), 0.55)
    for name, columns in (
        ("8 categories", cells),
        ("Each three times", np.tile(cells, (3, 1))),
        ("Each three times, 10% redrawn", blurred(np.tile(cells, (3, 1)), 0.1)),
    ):
        frame = pd.DataFrame(columns.T.astype(str)).add_prefix("c")
        lines.append([name, *_calibration(_fit(bench, frame, 3), segments)])
    title = "Rows that are right, of those within 0.05 of a confidence, if there are 100"
    print_table(title, ["Data", *map(str, LEVELS)], lines)


def _calibration(reader: ResultReader, segments: Any) -> list[str]:
    judge, parts = Confidence(reader.model), []
    for block in reader.rows.blocks(reader.model.codebook):
        slots = block.labels[block.start : block.start + len(block.rows)]
        clusters = numbered(reader.model.numbers, slots)
        parts.append((clusters, judge(block.rows, clusters, counted=True)))
    clusters, chances = map(np.concatenate, zip(*parts, strict=True))
    right = rightly_placed(clusters, np.asarray(segments))
    near = [np.abs(chances - level) <= 0.05 for level in LEVELS]
    return [f"{right[each].mean():.0%}" if each.sum() >= 100 else "" for each in near]


def _odd(bench: Bench) -> None:
    from sklearn.ensemble import IsolationForest

    telco, lines = real.telco(bench.data), []
    cases = [
        ("Telco", telco, None, {}),
        ("Telco, -k 5, binned", telco, 5, {"bin": list(telco.select_dtypes("number"))}),
        ("Mushroom", datasets.mushrooms(bench.data).drop_columns("type").to_pandas(), 10, {}),
        *((name, f, len({*c}), {}) for name, f, c in real.labelled(bench.data) if len(f) > 1_000),
    ]
    for name, frame, k, shape in cases:
        ours, theirs = [], []
        for seed in range(SEEDS if frame is telco else 1):
            table = with_shuffled_rows(frame, seed)
            reader = _fit(bench, table, k, seed, **shape)
            found = odd_rows(reader, Profiles(reader.model), 100, Resources(), Control())
            ours.append(sum(row.key["row"] >= len(frame) for row in found))
            coded = pd.get_dummies(table).astype(float)
            coded = coded.fillna(coded.median())
            usual = IsolationForest(random_state=seed).fit(coded).score_samples(coded)
            theirs.append(np.sum(np.argsort(usual)[:100] >= len(frame)))
        lines.append([name, f"{len(frame):,}", *(", ".join(map(str, n)) for n in (ours, theirs))])
    title = f"Of {SHUFFLED} rows with independent columns, how many are among the 100 oddest"
    print_table(title, ["Data", "Rows", "streamclust", "IsolationForest"], lines)
