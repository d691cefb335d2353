"""Real processes, really killed."""

import random
import signal
import time

import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.store.folder import JobFolder
from streamclust.store.manifest import Bookmark, read_manifest
from tests.halting import go_on, halted
from tests.jobs import command, grouped_table, keyed_baskets, parquet, stage_of, start

OFTEN = ("--checkpoint-every", "0.01s", "--max-scans", 4, "--tolerance", 0)


def started(folder, *arguments):
    """A fit that has got as far as working on its job, or has ended."""
    (folder / "progress.json").unlink(missing_ok=True)
    process = start("fit", *arguments, "--job", folder)
    while process.poll() is None and not (folder / "progress.json").exists():
        time.sleep(0.002)
    return process


def checkpoint_of(folder):
    """How far the job has come, and the records that must never be made again."""
    manifest = read_manifest(JobFolder(folder))
    run = manifest.run or manifest.result
    at = manifest.run.at if manifest.run else Bookmark()
    place = (
        run.stage == "done",
        run.read.spool.rows,
        len(at.step_names) if run.clusters.model is None else 10**9,
        len(run.clusters.scans),
        at.point.segment,
        at.point.row,
    )
    return place, [segment.items for segment in run.read.spool.segments], run.clusters.scans


def kill_until_done(folder, arguments, moments, longest):
    """Returns where each kill left the job."""
    places, (place, segments, scans) = [], ((), [], [])
    while True:
        process = started(folder, *arguments)
        # Waiting ever longer gets a job to its end on the slowest machine too.
        time.sleep(moments.uniform(0, longest * (1 + len(places) / 5)))
        process.kill()
        said = process.communicate()[1]
        if process.returncode == 0 or sc.Job.open(folder).status().state == "done":
            return places
        assert process.returncode == -signal.SIGKILL, said
        later, more_segments, more_scans = checkpoint_of(folder)
        assert later >= place
        assert (more_segments[: len(segments)], more_scans[: len(scans)]) == (segments, scans)
        place, segments, scans = later, more_segments, more_scans
        places.append(place)


def survive(tmp_path, capsys, arguments, kills):
    out, whole = tmp_path / "labels.parquet", tmp_path / "whole.parquet"
    done = command(
        capsys, "fit", *arguments, *OFTEN, "--job", tmp_path / "whole", "--output", whole, "--json"
    )
    longest = done.json["runs"][0]["seconds"] / min(kills, 12)
    moments, places = random.Random(0), []
    while len(places) < kills:
        out.unlink(missing_ok=True)
        folder = tmp_path / f"job{moments.random()}"
        places += kill_until_done(folder, (*arguments, *OFTEN, "--output", out), moments, longest)
        assert pq.read_table(out) == pq.read_table(whole)
    return places


def test_thirty_kills_change_no_label_and_redo_no_checkpointed_work(tmp_path, capsys):
    table = keyed_baskets(400_000, segments=20, noise=0.02)
    source = parquet(tmp_path / "baskets.parquet", table, row_group_size=50_000)
    arguments = (source, "--key", "id", "--item", "items", "-r", 1.5, "--max-clusters", 200)
    assert len(survive(tmp_path, capsys, arguments, 30)) >= 30


@pytest.mark.parametrize("method", ["entropy", "subcad", "forward"])
def test_every_method_survives_kills(tmp_path, capsys, method):
    source = parquet(tmp_path / "wide.parquet", grouped_table(100_000), row_group_size=10_000)
    assert survive(
        tmp_path, capsys, (source, "--key", "id", "--exclude", "segment", "--method", method), 3
    )


@pytest.fixture(scope="module")
def baskets(tmp_path_factory):
    """The arguments of a fit that reads 40,000 rows in four batches."""
    path = tmp_path_factory.mktemp("baskets") / "baskets.parquet"
    parquet(path, keyed_baskets(40_000, noise=0.05), row_group_size=10_000)
    return path, "--item", "items", "-r", 1.5, "--max-scans", 3, "--tolerance", 0


def test_kills_in_mid_read_and_mid_scan_keep_the_rows_done(tmp_path, cli, baskets):
    job, out, whole = (tmp_path / name for name in ("job", "out.parquet", "whole.parquet"))
    for stage, condition in [
        ("read", "run.read.spool.rows"),
        ("scan 1", "run.at.point.row"),
        ("scan 2", "run.clusters.scans and run.at.point.row"),
    ]:
        with halted(condition, *baskets, "--job", job, "--output", out):
            pass
        status = sc.Job.open(job).status()
        assert (status.state, stage_of(status)) == ("paused", stage)
        assert 0 < status.progress["done"] < 40_000
    assert cli("fit", *baskets, "--job", job, "--output", out).status == 0
    assert cli("fit", *baskets, "--job", tmp_path / "whole", "--output", whole).status == 0
    assert pq.read_table(out) == pq.read_table(whole)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_checkpoints_and_exits_with_75(tmp_path, cli, baskets, number):
    with halted("run.at.point.row", *baskets, "--job", tmp_path) as process:
        process.send_signal(number)
        code, said = go_on(process)
    assert (code, "Paused at a checkpoint" in said) == (75, True)
    status = cli("status", tmp_path, "--json").json
    assert (status["state"], status["rows"]) == ("paused", 40_000)


def test_a_second_writer_is_refused_and_a_dead_one_leaves_no_lock(tmp_path, cli, baskets):
    with halted("run.read.spool.rows", *baskets, "--job", tmp_path):
        assert cli("status", tmp_path, "--json").json["state"] == "running"
        second = cli("fit", *baskets, "--job", tmp_path)
        assert (second.status, "Another run is working on" in second.err) == (1, True)
    assert cli("status", tmp_path, "--json").json["state"] == "paused"
    assert cli("fit", *baskets, "--job", tmp_path).status == 0
