"""Whole jobs against Weka's CLOPE, kmodes and MiniBatchKMeans, on a million rows."""

import os
import shutil
import subprocess
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet as pq
from sklearn.metrics import adjusted_rand_score

from bench import tables
from bench.harness import Bench, Measured, print_table, seconds

ROWS = 1_000_000
WEKA_SECONDS = 300

_KMODES = """
import sys
import numpy as np
import pyarrow.parquet as pq
from kmodes.kmodes import KModes

names = pq.read_schema(sys.argv[1]).names[:-1]
table = pq.read_table(sys.argv[1], columns=names, read_dictionary=names).unify_dictionaries()
cells = np.column_stack([column.combine_chunks().indices.to_numpy() for column in table.columns])
np.save(sys.argv[2], KModes(5, random_state=0).fit_predict(cells))
"""

_KMEANS = """
import sys
import numpy as np
import pyarrow.parquet as pq
from scipy.sparse import csr_matrix
from sklearn.cluster import MiniBatchKMeans
from sklearn.preprocessing import normalize

baskets = pq.read_table(sys.argv[1], columns=["items"])["items"].combine_chunks()
items = np.array(baskets.values)
matrix = csr_matrix((np.ones(len(items), np.float32), items, np.array(baskets.offsets)))
matrix.sum_duplicates()
np.save(sys.argv[2], MiniBatchKMeans(20, random_state=0).fit_predict(normalize(matrix.sign())))
"""


def run(bench: Bench) -> None:
    wide, baskets = tables.subspaces(bench, ROWS), tables.baskets(bench, ROWS)
    theirs = bench.folder / "peer.npy"
    lines = []
    contests = [
        ("MiniBatchKMeans", _KMEANS, bench.repeats, baskets, ["--item items -k 20"]),
        (
            "kmodes",
            _KMODES,
            1,
            wide,
            [f"--exclude segment --method {m} -k 5" for m in ("subcad", "entropy")],
        ),
    ]
    for peer, code, repeats, path, contenders in contests:
        truth = pq.read_table(path, columns=["segment"])["segment"]
        other = sorted(
            (bench.python(code, path, theirs) for _ in range(repeats)), key=lambda m: m.seconds
        )[repeats // 2]
        for options in contenders:
            (ours,) = bench.compare(partial(bench.fit, path, *options.split()))
            found = pq.read_table(bench.labels)["cluster"], np.load(theirs)
            scores = ", ".join(f"{adjusted_rand_score(truth, labels):.3f}" for labels in found)
            lines.append([f"`{options}`", peer, *_times(ours, other), scores])
    lines.append(_against_weka(bench))
    header = ["streamclust", "Peer", "Ours (s)", "Peer (s)", "Speed-up", "ARI: ours, peer's"]
    print_table(f"Whole processes on {bench.rows(ROWS):,} rows", header, lines)


def _times(ours: Measured, other: Measured) -> list[str]:
    return [f"{ours.seconds:.2f}", f"{other.seconds:.1f}", f"{other.seconds / ours.seconds:.1f}"]


def _against_weka(bench: Bench) -> list[str]:
    jar = Path(os.environ.get("WEKA_JAR", "/usr/share/java/weka.jar"))
    if not (jar.exists() and shutil.which("java")):
        return [
            "`-r 2.6`",
            "Weka: not installed (apt-get install weka, or set WEKA_JAR)",
            "",
            "",
            "",
            "",
        ]
    path = tables.mushroom(bench, ROWS)
    table, arff = pq.read_table(path), bench.fresh("mushroom.arff")
    with arff.open("wb") as file:
        file.write(b"@relation mushroom\n")
        for name in table.column_names:
            values = sorted(set(table[name].unique().to_pylist()) - {"?"})
            file.write(f"@attribute {name} {{{','.join(values)}}}\n".encode())
        file.write(b"@data\n")
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
        pyarrow.csv.write_csv(table, file, options)
    (ours,) = bench.compare(partial(bench.fit, path, "--missing", "?", "-r", 2.6, "--tolerance", 0))
    weka = [
        "java",
        "-Xmx8g",
        "-cp",
        str(jar),
        "weka.clusterers.CLOPE",
        "-t",
        str(arff),
        "-R",
        "2.6",
    ]
    try:
        taken = seconds(
            partial(subprocess.run, weka, check=True, capture_output=True, timeout=WEKA_SECONDS)
        )
        theirs = [f"{taken:.1f}", f"{taken / ours.seconds:.1f}"]
    except subprocess.TimeoutExpired:
        theirs = [f"stopped at {WEKA_SECONDS}", f"over {WEKA_SECONDS / ours.seconds:.0f}"]
    return ["`-r 2.6`", "Weka CLOPE", f"{ours.seconds:.2f}", *theirs, ""]
