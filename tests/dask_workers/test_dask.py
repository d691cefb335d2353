"""Jobs on a real Dask cluster on loopback."""

import os
import shutil
import signal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client
from sklearn.metrics import adjusted_rand_score

import streamclust as sc
from bench.datasets import big_mushroom
from bench.local_dask import local_cluster
from streamclust.engine.dask.scan import wave_size
from streamclust.engine.scan import carry
from streamclust.runtime.control import Control
from tests.encoding.test_lines import lines_of
from tests.encoding.test_shapes import shape
from tests.halting import go_on, halted
from tests.jobs import (
    Impatient,
    clusters_of,
    fitted,
    grouped_table,
    keyed_baskets,
    parquet,
    stage_of,
)
from tests.nights.test_skipping import spooled
from tests.test_mixed_rows import METHOD, customers, german, replaced

BASKETS = keyed_baskets(6_000, noise=0.05).sort_by("segment")


@pytest.fixture(scope="module")
def clients():
    """Of a cluster with one worker, and of one with two."""
    with local_cluster(1) as one, local_cluster(2) as two:
        yield [Client(cluster, set_as_default=False) for cluster in (one, two)]


def in_files(folder, table, files=5):
    size = -(-len(table) // files)
    for j in range(files):
        parquet(folder / f"{j:03}.parquet", table.slice(j * size, size))
    return folder


def check_features_count_the_labels(job, table):
    labels = clusters_of(job)
    for cluster in job.model.clusters:
        baskets = [
            set(basket) for basket in table["items"].filter(labels == cluster.cluster).to_pylist()
        ]
        items, counts = np.unique(
            [item for basket in baskets for item in basket], return_counts=True
        )
        assert (cluster.n, cluster.occ) == (
            len(baskets),
            dict(zip(map(str, items), counts, strict=True)),
        )


@pytest.mark.parametrize(
    "method",
    [
        sc.Clope(1.3),
        sc.Clope(2, max_clusters=40),
        sc.Clope(1.7, clusters=4),
        sc.MinCEntropy(),
        sc.MinCEntropy(clusters=4, objective="quadratic"),
    ],
    ids=repr,
)
def test_labels_do_not_depend_on_the_workers(tmp_path, clients, method):
    source = sc.Source(in_files(tmp_path / "rows", BASKETS), key="id", item="items")
    one, two = (
        fitted(tmp_path / f"job{j}", source, method, scheduler=c) for j, c in enumerate(clients)
    )
    assert one.labels().read_all() == two.labels().read_all()
    assert two.status().converged
    assert two.status().clusters <= method.max_clusters
    check_features_count_the_labels(two, BASKETS)
    if method == sc.MinCEntropy():
        assert (
            fitted(tmp_path / "alone", source, method).labels().read_all()
            == two.labels().read_all()
        )
    if method.clusters:
        assert adjusted_rand_score(BASKETS["segment"], clusters_of(two)) > 0.95


@pytest.mark.parametrize(
    "method",
    [
        sc.Clope(1.3),
        sc.Subcad(clusters=3),
        sc.MinCEntropy(clusters=3, starts=1, objective="quadratic"),
    ],
    ids=repr,
)
def test_workers_carry_a_refresh_as_the_client_would(tmp_path, clients, monkeypatch, method):
    table = grouped_table(600)
    source = sc.Source(in_files(tmp_path / "rows", table[:500], 2), key="id", exclude="segment")
    shared = fitted(tmp_path / "job", source, method, scheduler=clients[0], max_scans=2)
    alone = sc.Job.open(shutil.copytree(shared.path, tmp_path / "copy"), scheduler=clients[0])
    in_files(tmp_path / "rows", table[50:], 2)
    shared.run()
    monkeypatch.setattr("streamclust.engine.plans.refresh.carry_parts", carry)
    alone.run()
    assert shared.labels().read_all() == alone.labels().read_all()
    assert [c.occ for c in shared.model.clusters] == [c.occ for c in alone.model.clusters]


def test_workers_make_the_spool_and_sample_that_one_reader_would(tmp_path, clients):
    table = grouped_table(3_000).append_column("age", pa.array(np.arange(3_000) % 70))
    source = sc.Source(
        in_files(tmp_path / "rows", table), key="id", exclude="segment", bin="age", min_support=0.01
    )
    # The first scan places each row by the sample's clusters alone.
    alone = fitted(tmp_path / "alone", source, sc.Subcad(clusters=3), max_scans=1)
    shared = fitted(
        tmp_path / "shared", source, sc.Subcad(clusters=3), max_scans=1, scheduler=clients[1]
    )
    assert shared.labels().read_all() == alone.labels().read_all()
    assert [c.occ for c in shared.model.clusters] == [c.occ for c in alone.model.clusters]


def test_clope_comes_close_to_its_sequential_profit(tmp_path, clients, public_data):
    source = sc.Source(in_files(tmp_path / "rows", big_mushroom(public_data, 100_000)), missing="?")
    alone, shared = (
        fitted(tmp_path / str(bool(c)), source, sc.Clope(2.6), scheduler=c)
        for c in (None, clients[1])
    )
    assert shared.status().scans[-1].objective == pytest.approx(
        alone.status().scans[-1].objective, rel=0.02
    )


def test_pauses_change_nothing_even_if_the_cluster_is_gone(tmp_path, clients):
    source = sc.Source(in_files(tmp_path / "rows", BASKETS), key="id", item="items")
    whole = fitted(tmp_path / "whole", source, max_scans=3, scheduler=clients[1])
    job, stages = (
        sc.Job(tmp_path / "job", source, sc.Clope(1.5), max_scans=3, scheduler=clients[1]),
        set(),
    )
    while (status := job._run(Impatient())).state == "paused":
        stages.add(stage_of(status))
        job = sc.Job.open(job.path, scheduler=None if len(stages) % 2 else clients[0])
    assert {"read", "scan 1", "scan 2"} <= stages
    assert job.labels().read_all() == whole.labels().read_all()


def test_refresh_append_and_predict(tmp_path, clients, cli):
    folder = in_files(tmp_path / "rows", BASKETS)
    source, method = sc.Source(folder, key="id", item="items"), sc.MinCEntropy(clusters=4)
    before = clusters_of(fitted(tmp_path / "job", source, method, scheduler=clients[1]))
    for first, append_only in ((10_000, True), (20_000, False)):
        parquet(folder / f"new{first}.parquet", keyed_baskets(300, first=first, part=first))
        job = fitted(
            tmp_path / "job", source, method, scheduler=clients[1], append_only=append_only
        )
        assert job.status().runs[-1]["added"] == 300
        assert np.mean(clusters_of(job)[: len(before)] == before) > 0.99
    address = clients[1].scheduler.address
    assert (
        cli(
            "predict", job.path, folder, "--scheduler", address, "--output", tmp_path / "p.parquet"
        ).status
        == 0
    )
    assert pq.read_table(tmp_path / "p.parquet") == job.model.predict(folder).read_all()
    job.rename(1, "Ours"), job.merge(1, 0)
    alone, shared = (
        job.model.predict(folder, with_="name,confidence", scheduler=c).read_all()
        for c in (None, clients[1])
    )
    assert (shared == alone, pa.scalar("Ours") in alone["name"]) == (True, True)


def test_killing_a_worker_or_the_client_loses_nothing(tmp_path, clients, cli):
    folder = in_files(tmp_path / "rows", keyed_baskets(40_000, noise=0.01), files=20)
    out = tmp_path / "labels.parquet"
    fit = (folder, "--item", "items", "-r", 1.5, "--max-scans", 3, "--output", out)
    fit += ("--scheduler", clients[1].scheduler.address)
    assert cli("fit", *fit, "--job", tmp_path / "whole").status == 0
    expected, job = pq.read_table(out), tmp_path / "job"
    out.unlink()

    for condition, stage in [
        ("len(run.read.parts) > 2", "read"),
        ("run.at.point.segment > 2", "scan 1"),
    ]:
        with halted(condition, *fit, "--job", job):
            pass
        assert stage_of(sc.Job.open(job).status()) == stage
    with halted("run.clusters.scans and run.at.point.segment", *fit, "--job", job) as process:
        os.kill(min(clients[1].run(os.getpid).values()), signal.SIGKILL)
        code, said = go_on(process)
    assert code == 0, said
    assert pq.read_table(out) == expected


def test_what_workers_cannot_share_is_refused(tmp_path, clients):
    source = sc.Source(in_files(tmp_path / "rows", grouped_table(50)), key="id")
    with pytest.raises(sc.InputError, match="not the forward search"):
        fitted(tmp_path / "job", source, sc.ForwardSearch(), scheduler=clients[0])
    with pytest.raises(sc.InputError, match="needs Parquet"):
        fitted(tmp_path / "job", grouped_table(50), scheduler=clients[0])
    parquet(tmp_path / "rows" / "z.parquet", grouped_table(1, first=17))
    with pytest.raises(sc.InputError, match="id = 17 is repeated"):
        fitted(tmp_path / "job", source, scheduler=clients[0])
    parquet(tmp_path / "rows" / "z.parquet", grouped_table(2).set_column(0, "id", [[99, None]]))
    with pytest.raises(sc.InputError, match="NULL or empty in row 52"):
        fitted(tmp_path / "job", source, scheduler=clients[0])


def test_waves_shrink_when_scans_stop_making_headway():
    def after(*moved):
        return wave_size(16, [sc.Scan(0, rows, 0.0, 0.0, 0) for rows in moved])

    assert [
        after(),
        after(900, 50, 9),
        after(900, 50, 50),
        after(900, 50, 60, 60, 10),
        after(*[5] * 9),
    ] == [16, 16, 8, 4, 1]


def test_parts_read_numbers_alike(tmp_path, clients, caplog):
    table, groups = customers(600)
    # Only the first part shows that the points mark thousands.
    spend = [german(x) for x in table["spend"].to_pylist()]
    spend[120:] = ["?" if j % 120 == 0 else x.split(",")[0] for j, x in enumerate(spend[120:])]
    source = sc.Source(in_files(tmp_path / "rows", replaced(table, spend=spend)), key="id")
    alone = fitted(tmp_path / "alone", source, METHOD)
    shared = fitted(tmp_path / "shared", source, METHOD, scheduler=clients[1])
    assert shared.labels().read_all() == alone.labels().read_all()
    assert shared.status().warnings == alone.status().warnings
    assert adjusted_rand_score(clusters_of(shared), groups) > 0.95
    expected = alone.model.predict(source).read_all()
    caplog.clear()
    assert shared.model.predict(source, scheduler=clients[1]).read_all() == expected
    assert "Took 4 cells of 'spend'" in caplog.text


def test_workers_filter_and_count_the_rows_they_skip(clients, tmp_path, caplog):
    table = keyed_baskets(500)
    keys = pa.array([n if n % 10 else None for n in range(500)])
    table = table.set_column(0, "id", keys).append_column("n", table["id"])
    # The first and the last file have no rows left.
    shape = {"key": "id", "item": "items", "where": "n BETWEEN 150 AND 399", "skip_null_keys": True}
    source = sc.Source(in_files(tmp_path / "in", table), **shape)
    job = fitted(tmp_path / "job", source, scheduler=clients[1])
    wanted = [n for n in range(150, 400) if n % 10]
    assert job.labels().read_all()["id"].to_pylist() == wanted
    assert "--skip-null-keys skipped 25 rows with no 'id'." in job.status().warnings
    caplog.clear()
    assert job.model.predict(source, scheduler=clients[1]).read_all()["id"].to_pylist() == wanted
    assert "skipped 25 rows" in caplog.text


@pytest.mark.parametrize("name", ["json", "amounts", "columns"])
def test_workers_read_other_shapes(tmp_path, clients, name):
    table, options = shape(name)
    folder = in_files(tmp_path / "rows", table, 3)
    source = sc.Source(folder, key="id", attributes=["country", "spend"], missing="FR", **options)
    alone = fitted(tmp_path / "alone", source, sc.MinCEntropy(clusters=3))
    shared = fitted(tmp_path / "shared", source, sc.MinCEntropy(clusters=3), scheduler=clients[1])
    assert [c.occ for c in shared.model.clusters] == [c.occ for c in alone.model.clusters]
    assert shared.status().warnings == alone.status().warnings
    labels = shared.model.predict(folder, scheduler=clients[1]).read_all()
    assert labels == alone.model.predict(folder).read_all()


def order_lines(folder):
    """Shuffled, with a category, a number, lines that have no key, and some to filter out."""
    lines = lines_of(keyed_baskets(1_500, noise=0.1))
    ids = lines["id"].to_numpy()
    keys = pa.array(ids, mask=np.arange(len(ids)) % 97 == 0).cast(pa.string())
    shops = np.array(["x", "y", "z"])[np.where(ids == 7, np.arange(len(ids)), ids) % 3]
    columns = {"sku": lines["sku"], "shop": shops, "spend": ids % 50 * 1.37, "n": ids}
    lines = pa.table({"id": keys} | columns)
    shape = {"attributes": ["shop", "spend"], "where": "n < 1400", "skip_null_keys": True}
    return sc.Source(in_files(folder, lines), key="id", item="sku", **shape)


class Killing(Control):
    """Kills a worker once the first baskets are in, when it has the next ones in hand."""

    def __init__(self, client):
        super().__init__()
        self.pids = [min(client.run(os.getpid).values())]

    def report(self, stage, done=0, *rest):
        if stage == "group" and done and self.pids:
            os.kill(self.pids.pop(), signal.SIGKILL)


def test_order_lines_give_one_machine_s_spool_through_pauses_and_a_kill(
    tmp_path, clients, monkeypatch
):
    monkeypatch.setattr("streamclust.encoding.ranges.RANGE_LOAD", 5_000)
    source, method = order_lines(tmp_path / "rows"), sc.MinCEntropy(clusters=4, starts=1)
    alone = fitted(tmp_path / "alone", source, method)
    assert alone.status().rows == 1_400
    assert any("disagree on 'shop'" in warning for warning in alone.status().warnings)

    paused, stages = sc.Job(tmp_path / "one", source, method, scheduler=clients[0]), []
    while (status := paused._run(Impatient(3 if len(stages) < 4 else 99))).state == "paused":
        stages.append(stage_of(status))
    assert stages.count("group") > 1
    killed = sc.Job(tmp_path / "two", source, method, scheduler=clients[1])
    assert killed._run(control := Killing(clients[1])).state == "done"
    assert not control.pids
    for job in (paused, killed):
        assert spooled(job) == spooled(alone)
        assert job.status().warnings == alone.status().warnings
    expected = alone.model.predict(source).read_all()
    assert killed.model.predict(source, scheduler=clients[0]).read_all() == expected


def test_workers_compare_a_refresh_and_write_a_folder_of_parts(tmp_path, clients, monkeypatch):
    monkeypatch.setattr("streamclust.encoding.join._BEST_ROWS", 2_000)
    monkeypatch.setattr("streamclust.engine.dask.publish._PART_ROWS", 1_000)
    table = BASKETS.append_column("spend", [np.random.default_rng(0).normal(size=len(BASKETS))])
    source = sc.Source(tmp_path / "rows", item="items", attributes="spend")
    options = {"method": sc.MinCEntropy(clusters=4, starts=1), "with_": "name,confidence"}
    in_files(tmp_path / "rows", table[:5_000])
    for _ in range(2):
        alone = fitted(tmp_path / "alone", source, output=tmp_path / "one.parquet", **options)
        shared = fitted(
            tmp_path / "shared",
            source,
            output=f"{tmp_path}/parts/",
            scheduler=clients[1],
            **options,
        )
        assert len(list((tmp_path / "parts").glob("part-*.parquet"))) >= 4
        assert pq.read_table(tmp_path / "parts") == pq.read_table(tmp_path / "one.parquet")
        assert spooled(shared) == spooled(alone)
        parquet(
            tmp_path / "rows" / "001.parquet", pa.concat_tables([table[1_100:2_000], table[5_000:]])
        )
    for job in (alone, shared):
        run = job.status().runs[-1]
        assert (run["added"], run["removed"], run["relabelled"]) == (1_000, 100, 0)
