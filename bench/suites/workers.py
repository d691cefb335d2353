"""Jobs on a local Dask cluster, with one and with two one-thread workers.

The client's share is of the processor time of the job with one worker, and includes the scheduler.
What an idle cluster uses of the client's process in as long is taken off.
The speed-up to expect takes that share as work that no worker relieves. The method's start is the
client's, but takes no longer on more rows, so the figure without it holds for a very large table.
"""

import time
from collections import Counter
from pathlib import Path

import psutil
import pyarrow.parquet as pq
from distributed import Client
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from bench import order_lines, tables
from bench.harness import Bench, print_table, seconds
from bench.local_dask import local_cluster
from streamclust.runtime.control import Control, Progress

ROWS, LINES, MANY_WORKERS = 10_000_000, 41_000_000, 50
_IDLE_SECONDS = 3


def run(bench: Bench) -> None:
    _lines(bench)
    _methods(bench)


def _lines(bench: Bench) -> None:
    path = order_lines.table(bench, LINES, "shuffled", text=True)
    source, runs, labels = sc.Source(path, key="invoice", item="product"), [], []
    for workers in (1, 2):
        with local_cluster(workers) as cluster, Client(cluster, set_as_default=False) as client:
            client.run(_import_engine)
            output = f"{bench.fresh('parts')}/"
            job = sc.Job(bench.fresh("job"), source, scheduler=client, output=output)
            runs.append(_timed(job, client))
            labels.append(pq.read_table(output))
    (one, by_stage, theirs), (two, _, _) = runs
    lines = []
    for name, own in (
        ("The whole job", by_stage.total()),
        ("Without the method's start", by_stage.total() - by_stage["start"]),
    ):
        share = own / (own + theirs)
        expected = (f"{1 / (share + (1 - share) / n):.2f}" for n in (2, MANY_WORKERS))
        lines.append([name, f"{own:.2f}", f"{theirs:.2f}", f"{share:.1%}", *expected])
    title = (
        f"{bench.rows(LINES):,} shuffled lines: {one:.1f} s with one worker and {two:.1f} s "
        f"with two, a speed-up of {one / two:.2f} (target: 1.7); "
        f"{'the same' if labels[0] == labels[1] else 'NOT the same'} labels"
    )
    header = [
        "",
        "Client (s)",
        "Worker (s)",
        "Client's share",
        "Expected of 2",
        f"Of {MANY_WORKERS}",
    ]
    print_table(title, header, lines)
    stages = [[stage, f"{spent:.2f}"] for stage, spent in by_stage.items()]
    print_table("The client's processor time", ["Stage", "Seconds"], stages)


def _timed(job: sc.Job, client: Client) -> tuple[float, Counter[str], float]:
    """The seconds that it took, the client's processor time by stage, and the workers'."""
    control, by_stage = Control(), Counter[str]()
    idle = -time.process_time()
    time.sleep(_IDLE_SECONDS)
    idle = (idle + time.process_time()) / _IDLE_SECONDS

    def clock() -> float:
        return time.process_time() - idle * time.perf_counter()

    stage, since = "read", clock()

    def tell(progress: Progress) -> None:
        nonlocal stage, since
        by_stage[stage] += clock() - since
        stage, since = progress.stage, clock()

    before = sum(client.run(time.process_time).values())
    with control.telling(tell):
        taken = seconds(lambda: job._run(control))
    tell(Progress("done"))
    return taken, by_stage, sum(client.run(time.process_time).values()) - before


def _methods(bench: Bench) -> None:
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
    import streamclust.engine.driver  # noqa: F401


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
