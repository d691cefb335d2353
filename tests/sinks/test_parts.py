"""A folder of Parquet parts."""

import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.sinks.parts import PartsSink
from tests.jobs import keyed_baskets, parquet
from tests.sinks.contract import Destination, SinkContract, labels, stream


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr("streamclust.sinks.parts.PART_ROWS", 10_000)


class TestParts(SinkContract):
    keeps_order = True

    @pytest.fixture(params=["swapped", "renamed twice"])
    def destination(self, request, tmp_path, monkeypatch):
        if request.param != "swapped":
            monkeypatch.setattr("streamclust.sinks.parts._exchanged", lambda *_: False)
        folder = tmp_path / "labels"
        return Destination(
            PartsSink(f"{folder}/"),
            lambda: pq.read_table(folder) if folder.exists() else None,
            lambda: [path.name for path in tmp_path.iterdir() if path != folder],
        )


@pytest.mark.parametrize("name", ["notes.txt", "part-000000-0123abcd.parquet"])
def test_a_folder_with_other_files_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(sc.InputError, match=f"holds '{name}'"):
        PartsSink(tmp_path).publish(stream(labels(5)), ("row",))
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_killed_writer_s_draft_is_removed_and_a_living_one_s_is_not(tmp_path):
    sink, dead = PartsSink(tmp_path / "labels"), tmp_path / ".labels.partial-0123abcd"
    with sink.drafting() as living:
        dead.mkdir()
        (dead / ".streamclust-labels").touch()
        sink.publish(stream(labels(25_000)), ("row",))
        assert set(tmp_path.iterdir()) == {living.folder, sink.path}
    assert len(list(sink.path.glob("*.parquet"))) == 3


def test_a_draft_that_lacks_a_part_is_not_published(tmp_path):
    sink = PartsSink(tmp_path / "labels")
    with sink.drafting() as draft:
        draft.write(1, labels(5).schema, labels(5).to_batches())
        with pytest.raises(sc.StreamclustError, match="Could not write"):
            sink.adopt(draft, 2)
    assert not list(tmp_path.iterdir())


def test_an_output_that_ends_in_a_slash_is_a_folder(tmp_path, cli):
    rows, out = parquet(tmp_path / "in" / "rows.parquet", keyed_baskets(200)), tmp_path / "out"
    fit = ("fit", rows.parent, "--item", "items", "-r", 1.5, "--job", tmp_path / "job")
    assert "become part of it" in cli(*fit, "--output", f"{rows.parent}/labels/").err
    assert "object storage" in cli(*fit, "--output", "s3://bucket/labels/").err
    assert cli(*fit, "--output", f"{out}/").status == 0
    assert pq.read_table(out) == sc.Job.open(tmp_path / "job").labels().read_all()
    assert cli("merge", tmp_path / "job", "0,1").status == 0
    assert 1 not in pq.read_table(out)["cluster"].to_pylist()
    assert cli("predict", tmp_path / "job", rows, "--output", f"{out}/").status == 0
    assert pq.read_table(out).column_names == ["row", "cluster", "score"]
