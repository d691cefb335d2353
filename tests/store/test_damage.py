"""A damaged or unwritable job gives a clear message or recovers, and never a wrong label."""

import errno
import json
import os
import shutil

import pyarrow as pa
import pyarrow.compute as pc
import pytest

import streamclust as sc
from tests.jobs import Impatient, InBatches, fitted, folder_bytes, keyed_baskets, stage_of

TABLE = keyed_baskets(200, segments=2)
LINES = pa.table(
    {
        "id": TABLE["id"].take(pc.list_parent_indices(TABLE["items"])),
        "sku": pc.list_flatten(TABLE["items"]),
    }
)
LINES = LINES.append_column("parity", pc.bit_wise_and(LINES["id"], 1))[::-1]
KINDS = {"manifest.json", "items", "keys", "given", "vocabulary", "steps", "model", "labels"}


def flipped(content):
    at = len(content) // 2
    while content[at : at + 1].isspace():
        at += 1
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def job_in(folder, **options):
    source = sc.Source(InBatches(LINES, 1_200), key="id", item="sku")
    return sc.Job(folder, source, sc.MinCEntropy(clusters=2, starts=2, unlike="parity"), **options)


@pytest.fixture(scope="module")
def moments(tmp_path_factory):
    """Copies of one job at each stage, and the labels that it ends with."""
    root, copies = tmp_path_factory.mktemp("moments"), {}
    job = job_in(root / "job")
    while "done" not in copies:
        status = job._run(Impatient())
        stage = stage_of(status) if status.progress else status.state
        copies[stage] = (
            shutil.copytree(job.path, root / stage, dirs_exist_ok=True)
            if stage not in copies
            else copies[stage]
        )
    return copies, job.labels().read_all()


@pytest.mark.parametrize("damage", [flipped, lambda content: content[:-9]], ids=["flip", "cut"])
def test_damage_to_each_kind_of_file(tmp_path, monkeypatch, moments, damage):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # for speed: nothing crashes here
    copies, expected = moments
    noticed = set()
    for stage, copy in copies.items():
        for name in [*(f"data/{path.name}" for path in (copy / "data").iterdir()), "manifest.json"]:
            folder = shutil.copytree(copy, tmp_path / f"{stage}-{name.removeprefix('data/')}")
            (folder / name).write_bytes(damage((folder / name).read_bytes()))
            try:
                job_in(folder).run()
                labels = job_in(folder).labels().read_all()
            except sc.JobDamagedError as error:
                assert (name in str(error), "restart=True" in str(error)) == (True, True)  # noqa: PT017
                noticed.add(name.removeprefix("data/").partition("-")[0])
                job_in(folder, restart=True).run()
                labels = job_in(folder).labels().read_all()
            assert labels == expected
    assert noticed == KINDS


def test_a_newer_format_is_refused_and_left_alone(tmp_path, cli):
    job_in(tmp_path).run()
    manifest = tmp_path / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 99}))
    before = folder_bytes(tmp_path)
    assert "format version 99" in cli("status", tmp_path).err
    with pytest.raises(sc.InputError, match="upgrade streamclust"):
        job_in(tmp_path, restart=True).run()
    assert folder_bytes(tmp_path) == before


def test_a_disk_that_fills_at_any_write_loses_nothing(tmp_path, monkeypatch):
    code = errno.ENOSPC

    def night(folder, table):
        source = sc.Source(table, key="id", item="items")
        return fitted(folder, source, output=folder.with_suffix(".csv")).labels().read_all()

    old = night(tmp_path / "first", TABLE[:150])
    expected = night(shutil.copytree(tmp_path / "first", tmp_path / "whole"), TABLE)
    left, failures = [0], 0

    def sync(_):
        left[0] -= 1
        if left[0] < 0:
            raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", sync)
    while True:
        folder = shutil.copytree(tmp_path / "first", tmp_path / f"job{failures}")
        left[0] = failures
        try:
            night(folder, TABLE)
            break
        except sc.StreamclustError as error:
            assert os.strerror(code) in str(error)  # noqa: PT017
        left[0], failures = 10**9, failures + 1
        assert sc.Job.open(folder).labels().read_all() in (old, expected)
        assert night(folder, TABLE) == expected
    assert failures > 20


def test_a_folder_that_cannot_be_made_is_named(cli, tmp_path):
    (tmp_path / "rows.csv").write_text("a\nx\n")
    outcome = cli("fit", tmp_path / "rows.csv", "-r", 2, "--job", "/proc/streamclust/job")
    assert outcome.status == 1
    assert "error: Cannot write to /proc/streamclust/job" in outcome.err
