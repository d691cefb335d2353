"""A job stopped at every write, sync and rename, with and without what was not yet synced."""

import os
import shutil
from functools import partial

import pyarrow.parquet as pq
import pytest

import streamclust as sc
from tests.jobs import InBatches, keyed_baskets
from tests.store.powercut import Disk, lay_out

FIRST = keyed_baskets(24, segments=2)
OTHER = sc.Clope(1.5, clusters=1)
#: The tables of the nights before, the options of all nights, and the command that is cut short.
NIGHTS = {
    "first fit": ([], {}, lambda job: job(FIRST, checkpoint_every=0).run()),
    "refresh": ([FIRST[:20]], {}, lambda job: job(FIRST[2:], checkpoint_every=0).run()),
    "append": (
        [FIRST[:10]],
        {"append_only": True},
        lambda job: job(FIRST, checkpoint_every=0).run(),
    ),
    "hold": ([FIRST], {"guard": True}, lambda job: job(FIRST[:9]).run()),
    "accept": ([FIRST, FIRST[:9]], {"guard": True}, lambda job: once(job(FIRST), "accept")),
    "rollback": ([FIRST, FIRST[:9], FIRST[:8]], {}, lambda job: once(job(FIRST), "rollback")),
    "merge": ([FIRST], {"with_": "name"}, lambda job: job(FIRST).merge(1, 0)),
    "rename": ([FIRST], {"with_": "name"}, lambda job: job(FIRST).rename(1, "Tea")),
    "undo": ([FIRST], {}, lambda job: once(job(FIRST), "rollback")),
    "refit": ([FIRST], {}, lambda job: job(FIRST[1:], OTHER, refit=True).run()),
}


def job_in(root, table, method=None, **options):
    source, method = (
        sc.Source(InBatches(table, 12), key="id", item="items"),
        method or sc.Clope(1.5),
    )
    return sc.Job(
        root / "job", source, method, output=root / "labels.parquet", max_scans=2, **options
    )


def once(job, command):
    """As a user would: not again if the status shows that it was done."""
    status = job.status()
    done = (status.state, status.runs[-1]["kind"]) == ("done", command)
    return status if done else getattr(job, command)()


def published(root):
    return pq.read_table(root / "labels.parquet") if (root / "labels.parquet").exists() else None


def crash_images(root, monkeypatch, command):
    with monkeypatch.context() as patch:
        disk = Disk(root, patch)
        command()
    disk.close()
    return list(disk.images)


@pytest.mark.parametrize("night", NIGHTS)
def test_every_crash_resumes_to_the_same_labels(tmp_path, monkeypatch, night):
    before, options, command = NIGHTS[night]
    root = tmp_path / "disk"
    root.mkdir()
    job = partial(job_in, root, **options)
    for table in before:
        job(table).run()
    if night == "undo":
        job(FIRST).rename(0, "Kept"), job(FIRST).merge(1, 0)
    old = published(root)
    images = crash_images(root, monkeypatch, lambda: command(job))
    new, state = published(root), "held" if night == "hold" else "done"
    names = sc.Job.open(root / "job").status().names
    assert (len(images) > 10, new == old) == (
        True,
        night == "hold",
    )
    assert dict(images[-1]).keys() >= {(root / "labels.parquet").relative_to(root)}

    monkeypatch.setattr(os, "fsync", lambda _: None)
    for image in images:
        shutil.rmtree(root)
        lay_out(image, root)
        assert published(root) in (old, new)
        assert old is None or sc.Job.open(root / "job").labels().read_all() in (old, new)
        assert command(job).state == state
        assert (published(root), sc.Job.open(root / "job").status().names) == (new, names)


def test_the_simulation_notices_a_missing_sync(tmp_path, monkeypatch):
    root = tmp_path / "disk"
    root.mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(
            "streamclust.store.files.write_synced",
            lambda path, pieces: path.write_bytes(b"".join(pieces)),
        )
        images = crash_images(root, monkeypatch, job_in(root, FIRST).run)
    shutil.rmtree(root)
    lay_out(images[-1], root)
    with pytest.raises(sc.JobDamagedError):
        job_in(root, FIRST).labels()
