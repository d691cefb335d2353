"""The public tables and baskets, and measures of clusters that no method here maximises."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.metrics import adjusted_rand_score

import streamclust as sc

Labels = NDArray[Any]
Baskets = list[list[str]]


def labelled(data: Path) -> Iterator[tuple[str, pd.DataFrame, Labels]]:
    """The tables that have numbers: each one's name, columns and classes."""
    for path in sorted((data / "labelled").glob("*.parquet")):
        frame = pd.read_parquet(path)
        yield path.stem, frame, frame.pop("class").to_numpy()


def penguins(data: Path) -> tuple[str, pd.DataFrame, Labels]:
    frame = pd.read_csv(data / "penguins.csv")
    return "penguins", frame, frame.pop("species").to_numpy()


def telco(data: Path) -> pd.DataFrame:
    frame = pd.read_csv(data / "telco.csv", na_values=" ").drop(columns="Churn")
    return frame.loc[:, frame.nunique() < len(frame)]


def retail(data: Path) -> Baskets:
    return [line.split() for line in (data / "retail.dat").read_text().splitlines()]


def baskets(data: Path) -> dict[str, Baskets]:
    lines = pd.read_csv(data / "online_retail.csv.gz", dtype=str)
    groceries = (data / "groceries.csv").read_text().splitlines()

    def by(key: str) -> Baskets:
        return [sorted(set(items)) for _, items in lines.groupby(key)["StockCode"]]

    return {
        "Groceries": [list(filter(None, line.split(","))) for line in groceries],
        "Customers": by("CustomerID"),
        "Invoices": by("InvoiceNo"),
        "retail.dat": retail(data),
    }


def predicted(model: sc.Model, rows: Baskets) -> Labels:
    return model.predict(rows).read_all()["cluster"].to_numpy()


def on_halves(rows: Baskets, k: int, seed: int = 0) -> tuple[float, float]:
    """Agreement, the ARI between fits of two halves, and the first half's completion.

    That is the bits gained over a single cluster for each hidden item, when half the items of a
    held-out basket are hidden and the rest place it.
    """
    rng = np.random.default_rng(seed)
    rows = [rows[i] for i in rng.permutation(len(rows))]
    halves = rows[::2], rows[1::2]
    fits = [sc.cluster(half, sc.MinCEntropy(clusters=k, seed=seed)) for half in halves]
    agreement = adjusted_rand_score(*(predicted(fit.model, rows) for fit in fits))

    codes = {item: code for code, item in enumerate(sorted({i for row in rows for i in row}))}
    counts = np.zeros((k, len(codes)))
    for row, label in zip(halves[0], fits[0].labels, strict=True):
        counts[label, [codes[item] for item in row]] += 1
    overall = (counts.sum(axis=0) + 0.5) / (counts.sum() + 0.5 * len(codes))
    lifts = (counts / overall + len(codes)) / (counts.sum(axis=1, keepdims=True) + len(codes))
    held = [rng.permutation(row).tolist() for row in halves[1]]
    placed = predicted(fits[0].model, [row[len(row) // 2 :] for row in held])
    hidden = [
        lifts[label, codes[item]]
        for row, label in zip(held, placed, strict=True)
        for item in row[: len(row) // 2]
        if label >= 0
    ]
    return float(agreement), float(np.log2(hidden).mean())
