"""Real workers that lack streamclust, or have another."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from shutil import copytree, ignore_patterns
from threading import Thread

import pytest
from distributed import Client

import streamclust as sc
from bench.local_dask import local_cluster
from tests.jobs import fitted, keyed_baskets, parquet

WORKER = """
import asyncio, sys
from distributed import Worker

async def main():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "dashboard": False}
    async with Worker(sys.argv[1], nthreads=1, **local) as worker:
        await worker.finished()

exec(sys.argv[2])
asyncio.run(main())
"""


@pytest.fixture(scope="module")
def client():
    with local_cluster(0) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture
def source(tmp_path):
    return sc.Source(parquet(tmp_path / "rows.parquet", keyed_baskets(100)), item="items")


@contextmanager
def worker(client, setup):
    command = [sys.executable, "-P", "-c", WORKER, client.scheduler.address, setup]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()
    while client.nthreads():
        time.sleep(0.02)


def test_a_worker_without_it_is_named_whether_it_joins_late_or_is_there(
    tmp_path, client, source, caplog
):
    failures = []

    def fit():
        with pytest.raises(sc.StreamclustError) as raised:
            fitted(tmp_path / "job", source, scheduler=client)
        failures.append(str(raised.value))

    (waiting := Thread(target=fit, daemon=True)).start()
    while waiting.is_alive() and "no workers yet" not in caplog.text:
        time.sleep(0.02)
    with worker(client, "sys.modules['streamclust'] = None"):
        waiting.join(120)
        fit()
        [address] = client.nthreads()
    assert len(failures) == 2
    assert all(f"worker at {address} has no streamclust that" in said for said in failures)
    assert fitted(tmp_path / "job", source).status().rows == 100


def test_another_version_is_refused_and_so_is_other_code(tmp_path, client, source):
    copy = tmp_path / "site" / "streamclust"
    copytree(Path(sc.__file__).parent, copy, ignore=ignore_patterns("__pycache__", "*.so"))
    with (copy / "runtime" / "version.py").open("a") as file:
        file.write("VERSION = '0.0.9'\n")
    model = fitted(tmp_path / "alone", source).model
    with worker(client, f"sys.path.insert(0, {str(copy.parent)!r})"):
        client.wait_for_workers(1, timeout=120)
        with pytest.raises(sc.StreamclustError, match=r"has streamclust 0\.0\.9 .* this client"):
            fitted(tmp_path / "job", source, scheduler=client)
        client.run(exec, f"import streamclust; streamclust.__version__ = {sc.__version__!r}", {})
        with pytest.raises(sc.StreamclustError, match=f"has streamclust {sc.__version__} .code"):
            model.predict(source, scheduler=client)
