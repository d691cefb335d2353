"""Whether the clusters of planted and public data are right, beside other tools."""

import csv
import gzip
from collections import defaultdict
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from kmodes.kmodes import KModes
from numpy.typing import NDArray
from scipy import sparse
from sklearn.cluster import KMeans, MiniBatchKMeans
from sklearn.metrics import adjusted_rand_score, mutual_info_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.preprocessing import normalize
from stepmix.stepmix import StepMix
from stepmix.utils import get_mixed_descriptor

import streamclust as sc
from bench import datasets, real, tables
from bench.harness import Bench, print_table

Labels = NDArray[Any]

SIZES = (100_000, 1_000_000, 10_000_000)
# The peers hold the table in memory, and kmodes takes minutes on more rows than this.
MOST_FOR_KMEANS, MOST_FOR_KMODES = 1_000_000, 20_000


def run(bench: Bench) -> None:
    planted_baskets(bench)
    small_segment(bench)
    clope_with_noise(bench)
    planted_subspaces(bench)
    planted_numbers(bench)
    labelled_tables(bench)
    tables_with_numbers(bench)
    real_baskets(bench)
    chosen_numbers(bench)
    halves(bench)


def column(path: Path, name: str) -> Labels:
    return pq.read_table(path, columns=[name])[name].to_numpy()


def fitted(bench: Bench, source: Path, *options: object) -> Labels:
    bench.fit(source, *options)
    return column(bench.labels, "cluster")


def accuracy(truth: Labels, labels: Labels) -> str:
    return f"{contingency_matrix(truth, labels).max(axis=0).sum() / len(truth):.4f}"


def ari(truth: Labels, labels: Labels) -> str:
    return f"{adjusted_rand_score(truth, labels):.4f}"


def presence(path: Path) -> sparse.csr_matrix:
    """A file's `items` as a matrix of zeros and ones."""
    baskets = pq.read_table(path, columns=["items"])["items"].combine_chunks()
    codes = pc.dictionary_encode(baskets.flatten()).indices.to_numpy()
    matrix = sparse.csr_matrix((np.ones(len(codes)), codes.copy(), np.array(baskets.offsets)))
    matrix.sum_duplicates()
    return matrix.sign()


def kmeans(matrix: sparse.csr_matrix, k: int) -> Labels:
    return MiniBatchKMeans(k, random_state=0).fit_predict(normalize(matrix))


def kmodes(table: pa.Table, k: int) -> Labels:
    cells = np.column_stack([np.array(values.to_pylist()) for values in table.columns])
    return KModes(k, random_state=0).fit_predict(cells)


def baskets_file(
    bench: Bench, rows: int, segments: int, noise: float, *, in_order: bool = False
) -> Path:
    def make(part: int, size: int) -> pa.Table:
        if not in_order:
            return datasets.planted_baskets(size, segments=segments, noise=noise, part=part)
        # Each part holds the segments that fall in its stretch of the sorted table.
        stretch = (part * datasets.ROW_GROUP + np.arange(size)) * segments // rows
        shares = np.bincount(stretch, minlength=segments) / size
        table = datasets.planted_baskets(
            size, segments=segments, noise=noise, shares=shares, part=part
        )
        return table.sort_by("segment")

    return bench.parquet(f"baskets-{segments}-{noise}{'-sorted' * in_order}", rows, make)


def planted_baskets(bench: Bench) -> None:
    lines = []
    for rows in map(bench.rows, SIZES):
        for segments, in_order in ((20, False), (20, True), (5, False), (50, False)):
            for noise in (0.05, 0.2, 0.4):
                path = baskets_file(bench, rows, segments, noise, in_order=in_order)
                truth, labels = column(path, "segment"), fitted(bench, path, "--item", "items")
                peer = "not run"
                if rows <= MOST_FOR_KMEANS:
                    peer = ari(truth, kmeans(presence(path), segments))
                table = [f"{rows:,}", segments, f"{noise:.0%}", "sorted" if in_order else "random"]
                lines.append([*table, labels.max() + 1, ari(truth, labels), peer])
    header = ["Rows", "Segments", "Noise", "Order", "k chosen", "ARI", "MiniBatchKMeans given k"]
    print_table("Planted baskets with no settings (target: ARI 0.97)", header, lines)


def small_segment(bench: Bench) -> None:
    shares, lines = np.array([0.01, *[0.99 / 19] * 19]), []
    for noise in (0.05, 0.2):
        path = bench.parquet(
            f"baskets-small-segment-{noise}",
            bench.rows(1_000_000),
            lambda part, size, noise=noise: datasets.planted_baskets(
                size, noise=noise, shares=shares, part=part
            ),
        )
        small = column(path, "segment") == 0
        for name, labels in (
            ("No settings", fitted(bench, path, "--item", "items")),
            ("MiniBatchKMeans given k", kmeans(presence(path), 20)),
        ):
            home = labels == np.bincount(labels[small]).argmax()
            lines.append(
                [name, f"{noise:.0%}", f"{home[small].mean():.3f}", f"{small[home].mean():.3f}"]
            )
    header = ["Method", "Noise", "Recall", "Precision"]
    print_table("A segment of 1% of the rows, against the cluster with most of it", header, lines)


def clope_with_noise(bench: Bench) -> None:
    path = baskets_file(bench, bench.rows(1_000_000), 20, 0.05)
    options = "-r 1.5 --min-support 0.001 -k 20"
    labels = fitted(bench, path, "--item", "items", *options.split())
    line = [options, f"{len(labels):,}", ari(column(path, "segment"), labels)]
    print_table("CLOPE at 5% noise (target: ARI 0.95)", ["Settings", "Rows", "ARI"], [line])


def planted_subspaces(bench: Bench) -> None:
    path = tables.subspaces(bench, 1_000_000)
    truth, lines = column(path, "segment"), []
    planted = {frozenset(f"c{j}" for j in columns) for columns in datasets.subspace_design()[0]}
    for options in ("--method entropy -k 5", "--method entropy -k auto", "--method subcad -k 5"):
        labels = fitted(bench, path, "--exclude", "segment", *options.split())
        clusters = bench.streamclust("describe", bench.folder / "job", "--json").json["clusters"]
        exact = len(planted & {frozenset(cluster["subspace"]) for cluster in clusters})
        lines.append([options, f"{len(truth):,}", accuracy(truth, labels), f"{exact} of 5"])
    few = pq.read_table(path).slice(0, MOST_FOR_KMODES).drop_columns("segment")
    lines.append(["kmodes", f"{len(few):,}", accuracy(truth[: len(few)], kmodes(few, 5)), "none"])
    header = ["Method", "Rows", "Accuracy", "Exact subspaces"]
    print_table("Planted subspaces (target: accuracy 0.99, all exact)", header, lines)


def records(path: Path) -> list[list[str]]:
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", newline="") as file:
        return [record for record in csv.reader(file) if record]


def labelled_tables(bench: Bench) -> None:
    cancer = records(bench.data / "breast-cancer-wisconsin.data")
    # In each, the class comes first.
    labelled = {
        "Soybean": [[r[-1], *r[:-1]] for r in records(bench.data / "soybean-small.data")],
        "Breast cancer": [[r[-1], *r[1:-1]] for r in cancer if "?" not in r],
        "Votes": records(bench.data / "house-votes-84.data"),
        "Mushroom": records(bench.data / "mushrooms.csv")[1:],
    }
    lines = []
    for name, rows in labelled.items():
        truth, *columns = np.array(rows).T
        table, k = pa.table({f"c{j}": cells for j, cells in enumerate(columns)}), len(set(truth))
        pq.write_table(table, path := bench.fresh("labelled.parquet"))
        methods = ([], ["--objective", "quadratic"], ["--method", "subcad"])
        found = [*(fitted(bench, path, "-k", k, *options) for options in methods), kmodes(table, k)]
        chosen = fitted(bench, path)
        auto = f"{accuracy(truth, chosen)} (k = {chosen.max() + 1})"
        lines.append([name, k, *(accuracy(truth, labels) for labels in found), auto])
    header = ["Table", "k", "Default", "Quadratic", "SUBCAD", "kmodes", "No settings"]
    title = "Accuracy on labelled tables (targets: default at least kmodes; SUBCAD 0.93 on soybean)"
    print_table(title, header, lines)


def bits(matrix: sparse.csr_matrix, labels: Labels) -> float:
    """The mutual information of cluster and item over all occurrences."""
    return float(
        mutual_info_score(np.repeat(labels, np.diff(matrix.indptr)), matrix.indices) / np.log(2)
    )


def real_baskets(bench: Bench) -> None:
    header, *order_lines = records(bench.data / "online_retail.csv.gz")
    invoices = defaultdict(list)
    for line in order_lines:
        invoices[line[header.index("InvoiceNo")]].append(line[header.index("StockCode")])
    sets = {
        "groceries.csv": [list(filter(None, r)) for r in records(bench.data / "groceries.csv")],
        "retail.dat": [record[0].split() for record in records(bench.data / "retail.dat")],
        "online_retail.csv.gz": list(invoices.values()),
    }
    methods = ("-k 20", "-k 20 --objective quadratic", "-r 1.5 --max-clusters 20")
    lines = []
    for name, baskets in sets.items():
        pq.write_table(pa.table({"items": baskets}), path := bench.fresh("real.parquet"))
        matrix = presence(path)
        found = [bits(matrix, fitted(bench, path, "--item", "items", *m.split())) for m in methods]
        peer = bits(matrix, kmeans(matrix, 20))
        lines.append(
            [name, *(f"{value:.3f}" for value in (*found, peer)), f"{found[0] / peer:.2f}"]
        )
    header = ["Baskets", "Default", "Quadratic", "CLOPE", "MiniBatchKMeans", "Default / k-means"]
    print_table("Bits shared by cluster and item at k = 20 (target: ratio 1.05)", header, lines)


def planted_numbers(bench: Bench) -> None:
    path = bench.parquet(
        "mixed", bench.rows(1_000_000), lambda part, size: datasets.planted_mixed(size, part=part)
    )
    labels = sc.cluster(path, exclude="segment").labels
    line = [f"{len(labels):,}", 8, labels.max() + 1, ari(column(path, "segment"), labels)]
    title = "Ten numbers and ten categories with no settings (target: ARI 0.97)"
    print_table(title, ["Rows", "Segments", "k chosen", "ARI"], [line])


def peers(frame: pd.DataFrame, k: int) -> list[Labels]:
    """k-means on scaled and one-hot columns, StepMix, and kmodes on fifths of the numbers."""
    numbers = frame.select_dtypes("number")
    scaled = (numbers - numbers.mean()) / numbers.std(ddof=0)
    names = frame.columns.difference(numbers.columns)
    codes = pd.DataFrame({name: pd.factorize(frame[name])[0] for name in names}, frame.index)
    one_hot = [codes[name] == code for name in codes for code in range(codes[name].max() + 1)]
    points = np.column_stack([scaled.fillna(0), *one_hot])
    kinds = {"gaussian_nan": list(scaled)} | ({"categorical_nan": list(codes)} if one_hot else {})
    cells, model = get_mixed_descriptor(scaled.join(codes.where(codes >= 0)), **kinds)
    mixture = StepMix(k, measurement=model, n_init=3, random_state=0, progress_bar=0)
    fifths = (5 * numbers.rank(pct=True)).fillna(-1).clip(upper=4).astype(int)
    return [
        KMeans(k, n_init=10, random_state=0).fit_predict(points),
        mixture.fit(cells).predict(cells),
        KModes(k, n_init=3, random_state=0).fit_predict(fifths.join(codes).to_numpy()),
    ]


def tables_with_numbers(bench: Bench) -> None:
    lines, scores = [], []
    for name, frame, truth in [*real.labelled(bench.data), real.penguins(bench.data)]:
        k, chosen = len(set(truth)), sc.cluster(frame).labels
        found = [sc.cluster(frame, sc.MinCEntropy(clusters=k)).labels, chosen, *peers(frame, k)]
        scores.append([adjusted_rand_score(truth, labels) for labels in found])
        lines.append([name, k, chosen.max() + 1, *(f"{score:.3f}" for score in scores[-1])])
    lines.insert(-1, ["Mean", "", "", *(f"{mean:.3f}" for mean in np.mean(scores[:-1], axis=0))])
    header = ["Table", "k", "k chosen", "Given k", "No settings", "k-means", "StepMix", "kmodes"]
    title = "ARI with numbers (targets: 1.1 times k-means; no settings 0.8 of that; penguins 0.8)"
    print_table(title, header, lines)


def chosen_numbers(bench: Bench) -> None:
    lines = []
    for name, rows in (real.baskets(bench.data) | {"telco.csv": real.telco(bench.data)}).items():
        found = [sc.cluster(rows, sc.MinCEntropy(seed=seed)).labels for seed in range(3)]
        agreement = np.mean([adjusted_rand_score(*pair) for pair in combinations(found, 2)])
        lines.append([name, ", ".join(str(each.max() + 1) for each in found), f"{agreement:.2f}"])
    title = "Three seeds with no settings (target: within 2, and at most 12 unless ARI is 0.8)"
    print_table(title, ["Data", "k chosen", "ARI between seeds"], lines)


def halves(bench: Bench) -> None:
    ks = (4, 12, 24)
    lines = [
        [name, *("{:.2f} / {:.3f}".format(*real.on_halves(rows, k)) for k in ks)]
        for name, rows in real.baskets(bench.data).items()
    ]
    print_table("Agreement between halves / completion", ["Baskets", *map(str, ks)], lines)
