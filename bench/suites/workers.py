"""Jobs on a local Dask cluster, with one and with two one-thread workers."""

from pathlib import Path

import psutil
import pyarrow.parquet as pq
from distributed import Client
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from bench import tables
from bench.harness import Bench, print_table, seconds
from bench.local_dask import local_cluster

ROWS = 10_000_000


def run(bench: Bench) -> None:
    baskets, wide = tables.baskets(bench, ROWS), tables.subspaces(bench, ROWS)
    jobs = [
        ("Planted baskets, no settings", sc.Source(baskets, item="items"), sc.MinCEntropy()),
        ("Planted subspaces, SUBCAD", sc.Source(wide, exclude="segment"), sc.Subcad(clusters=5)),
        (
            "Big mushroom, CLOPE",
            sc.Source(tables.mushroom(bench, ROWS), missing="?"),
            sc.Clope(2.6),
        ),
    ]
    lines = []
    for name, source, method in jobs:
        taken, labels = [], []
        for workers in (1, 2):
            with local_cluster(workers) as cluster, Client(cluster, set_as_default=False) as client:
                client.run(_import_engine)
                job = sc.Job(bench.fresh("job"), source, method, scheduler=client)
                taken.append(seconds(job.run))
                labels.append(job.labels().read_all()["cluster"])
                status = job.status()
                traffic = _traffic(sc.Job(bench.fresh("traffic"), source, method, scheduler=client))
        if isinstance(method, sc.Clope):
            alone = sc.Job(bench.fresh("job"), source, method).run().scans[-1].objective
            quality = f"profit {status.scans[-1].objective / alone - 1:+.2%}"
        else:
            truth = pq.read_table(source.data, columns=["segment"])["segment"]
            quality = f"ARI {adjusted_rand_score(truth, labels[1]):.3f}"
        same = "yes" if labels[0] == labels[1] else "NO"
        lines.append(
            [
                name,
                quality,
                same,
                f"{taken[0]:.1f}, {taken[1]:.1f}",
                f"{taken[0] / taken[1]:.2f}",
                *traffic,
            ]
        )
    header = [
        "Job",
        "Quality",
        "Same labels",
        "One, two workers (s)",
        "Speed-up",
        "Network a scan (kB)",
        "Model file (kB)",
    ]
    print_table(f"{status.rows:,} rows; profit is against the sequential run's", header, lines)


def _import_engine() -> None:
    import streamclust.engine.dask.tasks  # noqa: F401


def _traffic(job: sc.Job) -> list[str]:
    """All bytes on loopback in the second scan, and the size of the model that each task reads."""
    job.scan()
    (model,) = Path(job.path, "data").glob("model-*")
    size, before = model.stat().st_size, _loopback_bytes()
    job.scan()
    return [f"{(_loopback_bytes() - before) / 1e3:,.0f}", f"{size / 1e3:,.0f}"]


def _loopback_bytes() -> int:
    interfaces = psutil.net_io_counters(pernic=True)
    return int(
        sum(counts.bytes_sent for name, counts in interfaces.items() if name.startswith("lo"))
    )
