import errno
import os
import stat
import subprocess
import sys

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from streamclust.errors import InputError, StreamclustError
from streamclust.sinks.file import FileSink
from tests.sinks.contract import KEYS, Destination, SinkContract, labels, stream


def read_text(path):
    parse = pyarrow.csv.ParseOptions(newlines_in_values=True)
    names = pyarrow.csv.read_csv(path, parse_options=parse).column_names
    convert = pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
    return pyarrow.csv.read_csv(path, parse_options=parse, convert_options=convert)


class TestParquet(SinkContract):
    keeps_order = True
    name = "labels.parquet"

    @pytest.fixture
    def destination(self, tmp_path):
        path = tmp_path / self.name
        read = read_text if self.all_text else pq.read_table
        return Destination(
            FileSink(path),
            lambda: read(path) if path.exists() else None,
            lambda: [each.name for each in tmp_path.iterdir() if each != path],
        )


class TestCsv(TestParquet):
    all_text = True
    name = "labels.csv"


class TestGzippedCsv(TestCsv):
    name = "labels.csv.gz"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "labels.parquet"


def publish(path, table):
    FileSink(path).publish(stream(table), (table.column_names[0],))


def test_parquet_keeps_types(path):
    table = pa.table({name: keys[:2] for name, keys in KEYS.items()})
    publish(path, table)
    assert pq.read_table(path).equals(table)


def test_parquet_gathers_small_batches_and_packs_rising_keys(path):
    publish(path, labels(1_200_000))
    about = pq.read_metadata(path)
    assert about.num_row_groups == 2
    assert "DELTA_BINARY_PACKED" in about.row_group(0).column(0).encodings
    assert "RLE_DICTIONARY" in about.row_group(0).column(1).encodings
    assert pq.read_table(path).equals(labels(1_200_000))


def test_csv_is_plain(tmp_path):
    publish(tmp_path / "labels.CSV", labels(2))
    assert (tmp_path / "labels.CSV").read_bytes() == b"row,cluster\n0,-1\n1,0\n"


def test_csv_refuses_a_nested_key(tmp_path):
    with pytest.raises(InputError, match="cannot hold the key 'k'"):
        publish(tmp_path / "labels.csv", pa.table({"k": [[1]], "cluster": [0]}))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["labels.xlsx", "labels", "labels.gz"])
def test_refuses_other_formats(name):
    with pytest.raises(InputError, match=r"ends in \.parquet, \.csv"):
        FileSink(name)


def test_check_names_what_is_in_the_way(tmp_path, path):
    (tmp_path / "output").mkdir()
    with pytest.raises(InputError, match=r"no folder .*Did you mean 'output'"):
        FileSink(tmp_path / "outptu" / "labels.csv").check()
    path.mkdir()
    with pytest.raises(InputError, match="it is a folder"):
        FileSink(path).check()


def test_syncs_the_whole_file_then_renames_then_syncs_the_folder(path, monkeypatch):
    steps, replace = [], os.replace

    def fsync(descriptor):
        status = os.fstat(descriptor)
        steps.append("folder" if stat.S_ISDIR(status.st_mode) else status.st_size)

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "replace", lambda *paths: (steps.append("rename"), replace(*paths)))
    publish(path, labels(10))
    assert steps == [path.stat().st_size, "rename", "folder"]


def test_a_full_disk_keeps_the_old_file(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    publish(path, labels(3))
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StreamclustError, match=r"labels\.parquet: No space left"):
        publish(path, labels(9))
    assert pq.read_table(path).equals(labels(3))
    assert list(path.parent.iterdir()) == [path]


def test_reuses_what_a_killed_run_left(path):
    code = """if True:
        import os, sys, pyarrow as pa
        from streamclust.sinks.file import FileSink
        os.fsync = lambda descriptor: os.kill(os.getpid(), 9)
        FileSink(sys.argv[1]).publish(pa.table({"row": range(0, 9**9, 9**4)}).to_reader(), ())
    """
    assert subprocess.run([sys.executable, "-c", code, path], check=False).returncode == -9
    assert [each.name for each in path.parent.iterdir()] == [".labels.parquet.partial"]
    publish(path, labels(1))
    assert pq.read_table(path).equals(labels(1))
    assert list(path.parent.iterdir()) == [path]


def test_a_second_writer_is_refused_and_harms_nothing(path):
    def intrude():
        with pytest.raises(StreamclustError, match="Another process"):
            publish(path, labels(1))

    FileSink(path).publish(stream(labels(8), intrude), ("row",))
    assert pq.read_table(path).equals(labels(8))


def test_keeps_links_and_permissions(tmp_path, path):
    publish(path, labels(1))
    path.chmod(0o640)
    link = tmp_path / "latest.parquet"
    link.symlink_to(path)
    publish(link, labels(2))
    assert link.is_symlink()
    assert pq.read_table(path).equals(labels(2))
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
