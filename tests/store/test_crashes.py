"""A job stopped at every write, sync and rename, with and without what was not yet synced."""

import os
import shutil

import pyarrow.parquet as pq
import pytest

import streamclust as sc
from tests.jobs import InBatches, keyed_baskets
from tests.store.powercut import Disk, lay_out

FIRST = keyed_baskets(24, segments=2)
NIGHTS = {
    "first fit": (None, FIRST, {}),
    "refresh": (FIRST[:20], FIRST[2:], {}),
    "append": (FIRST[:10], FIRST, {"append_only": True}),
}


def job_in(root, table, **options):
    source = sc.Source(InBatches(table, 12), key="id", item="items")
    return sc.Job(
        root / "job", source, sc.Clope(1.5), output=root / "labels.parquet", max_scans=2, **options
    )


def published(root):
    return pq.read_table(root / "labels.parquet") if (root / "labels.parquet").exists() else None


def crash_images(root, monkeypatch, table, **options):
    with monkeypatch.context() as patch:
        disk = Disk(root, patch)
        job_in(root, table, checkpoint_every=0, **options).run()
    disk.close()
    return list(disk.images)


@pytest.mark.parametrize("night", NIGHTS)
def test_every_crash_resumes_to_the_same_labels(tmp_path, monkeypatch, night):
    before, table, options = NIGHTS[night]
    root = tmp_path / "disk"
    root.mkdir()
    if before:
        job_in(root, before).run()
    old = published(root)
    images = crash_images(root, monkeypatch, table, **options)
    new = published(root)
    assert len(images) > 60
    assert dict(images[-1]).keys() >= {(root / "labels.parquet").relative_to(root)}

    monkeypatch.setattr(os, "fsync", lambda _: None)
    for image in images:
        shutil.rmtree(root)
        lay_out(image, root)
        assert published(root) in (old, new)
        job = job_in(root, table, **options)
        assert old is None or job.labels().read_all() in (old, new)
        assert job.run().state == "done"
        assert published(root) == new


def test_the_simulation_notices_a_missing_sync(tmp_path, monkeypatch):
    root = tmp_path / "disk"
    root.mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(
            "streamclust.store.files.write_synced",
            lambda path, pieces: path.write_bytes(b"".join(pieces)),
        )
        images = crash_images(root, monkeypatch, FIRST)
    shutil.rmtree(root)
    lay_out(images[-1], root)
    with pytest.raises(sc.JobDamagedError):
        job_in(root, FIRST).labels()
