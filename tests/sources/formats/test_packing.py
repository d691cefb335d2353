"""Compressed files, archives and standard input."""

import gzip
import io
import os
import random
import subprocess
import sys
import zipfile

import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.sources.files import packing
from tests.jobs import COMMAND, Impatient, by_key, fitted, grouped_table
from tests.sources.formats import writers as to

TABLE = grouped_table(600).drop_columns("segment")
CSV = to.csv(TABLE)
DAMAGED = {name: pack(CSV) for name, pack in to.PACKERS.items()}
DAMAGED |= {
    write.__name__: write(TABLE[:200]) for write in (to.workbook, to.arrow, to.arrow_stream)
}


@pytest.mark.parametrize("name", DAMAGED)
def test_a_truncated_file_is_named_and_harms_no_result(name, save, tmp_path, cli):
    content, output = DAMAGED[name], tmp_path / "labels.csv"
    fit = ("fit", save(content), "--key", "id", "-r", 1.5, "--job", tmp_path / "job")
    assert cli(*fit, "--output", output).status == 0
    before = output.read_bytes(), by_key(sc.Job.open(tmp_path / "job").labels())
    for kept in (len(content) // 2, len(content) - 3):
        save(content[:kept])
        failed = cli(*fit, "--output", output)
        assert (failed.status, "is truncated" in failed.err) == (2, True), failed.err
    assert (output.read_bytes(), by_key(sc.Job.open(tmp_path / "job").labels())) == before


@pytest.mark.parametrize("name", ["bzip2", "xz", "zip"])
def test_a_changed_byte_is_noticed(name, save):
    content = bytearray(DAMAGED[name])
    content[len(content) // 2] ^= 0x55
    with pytest.raises(sc.InputError, match="corrupt"):
        to.read(save(bytes(content)))


@pytest.mark.parametrize("name", ["gzip", "bzip2", "xz", "zstd", "lz4"])
def test_streams_that_were_joined_are_all_read(name, save):
    pack = to.PACKERS[name]
    assert to.read(save(pack(b"a\nx\n") + pack(b"y\n"))) == {"a": ["x", "y"]}
    with pytest.raises(sc.InputError, match="corrupt"):
        to.read(save(pack(b"a\nx\n") + b"?" + pack(b"y\n")[1:]))


def test_an_arrow_stream_that_ends_between_batches_is_refused(save):
    with pytest.raises(sc.InputError, match="lacks the mark of its end"):
        to.read(save(to.arrow_stream(TABLE)[:-8]))


@pytest.mark.filterwarnings("ignore")
def test_old_feather(save):
    from pyarrow import feather

    feather.write_feather(TABLE, data := io.BytesIO(), version=1)
    assert to.read(save(data.getvalue())) == TABLE.to_pydict()


def test_arrow_files_must_agree(save, tmp_path):
    save(to.arrow(pa.table({"a": pa.array([1], pa.int8())})), "data/1")
    save(to.arrow(pa.table({"a": [300], "__index_level_0__": [5]})), "data/2")
    assert to.read(tmp_path / "data") == {"a": [1, 300]}
    save(to.arrow(pa.table({"a": ["x"]})), "data/3")
    with pytest.raises(sc.InputError, match="'a' is string in it and int64 in them"):
        to.read(tmp_path / "data")


class TestLimit:
    BOMB = b"a,b\n" * (1 << 19)
    HONEST = (
        b"a,b\n"
        + random.Random(0).randbytes(600_000).hex("\n", 20).replace("\n", ",b\n").encode()
        + b",b\n"
    )

    @pytest.fixture(autouse=True)
    def low(self, monkeypatch):
        monkeypatch.setattr(packing, "MOST_BYTES", 1 << 20)
        monkeypatch.setattr(packing, "MOST_RATIO", 10)

    @pytest.mark.parametrize("name", ["bzip2", "xz", "zstd", "zip"])
    def test_is_met_on_opening(self, name, save):
        with pytest.raises(sc.InputError, match="unpacks past the limit: to more than 1 MiB"):
            sc.Source(save(to.PACKERS[name](self.BOMB))).cursor()

    def test_is_met_behind_an_honest_start(self, save):
        cursor = sc.Source(save(to.PACKERS["zstd"](self.HONEST + self.BOMB * 5))).cursor()
        with pytest.raises(sc.InputError, match="unpacks past the limit"):
            list(cursor)

    def test_holds_for_a_workbook(self, save):
        with pytest.raises(sc.InputError, match="unpacks past the limit"):
            to.read(save(to.zipped({"xl/sharedStrings.xml": self.BOMB})))

    def test_holds_for_a_copy_of_gzip(self, save):
        with pytest.raises(sc.InputError, match="unpacks past the limit"):
            to.read(save(gzip.compress(b"PAR1" + bytes(2 << 20))))

    def test_spares_gzip_and_honest_data(self, save):
        for content in (gzip.compress(b"x,y\n" + self.BOMB), to.PACKERS["zstd"](self.HONEST)):
            rows = sum(len(batch.data) for batch in sc.Source(save(content)).cursor())
            assert rows in (1 << 19, 30_000)

    def test_a_member_cannot_understate_its_size(self, save):
        content = to.zipped({"a.csv": self.BOMB})
        size = len(self.BOMB).to_bytes(4, "little")
        with pytest.raises(sc.InputError, match="corrupt"):
            to.read(save(content.replace(size, (400).to_bytes(4, "little"))))


class TestZip:
    def test_a_query_reads_the_chosen_file(self, save):
        path = save(to.zipped({"a.csv": "v\na\n", "b.csv": "v\nb\n"}), "both.zip")
        assert to.read(path, table="b.csv", query="SELECT upper(v) w FROM source") == {"w": ["B"]}

    def test_is_read_as_a_folder(self, save):
        files = {"d/y=2/b.csv": "v\nb\n", "d/y=1/a.csv": "v\na\n", "d/": ""}
        junk = {"__MACOSX/d/._a.csv": "\0\0", "d/.DS_Store": "\0"}
        assert to.read(save(to.zipped(files | junk))) == {"v": ["a", "b"], "y": ["1", "2"]}

    @pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
    def test_methods(self, save, method):
        assert to.read(save(to.zipped({"a": "v\nx\n"}, method))) == {"v": ["x"]}

    def test_table_chooses_among_files(self, save):
        path = save(to.zipped({"README.txt": "Hello", "d/a.csv": "v\na\n", "d/b.csv": "v\nb\n"}))
        with pytest.raises(sc.InputError, match=r"several kinds: 'README\.txt', 'd/a\.csv'"):
            to.read(path, baskets=True)
        assert to.read(path, table="*.csv") == {"v": ["a", "b"]}
        assert to.read(path, table="b.csv") == to.read(path, table="d/b.csv") == {"v": ["b"]}
        with pytest.raises(sc.InputError, match=r"no file 'd/c\.csv'"):
            to.read(path, table="d/c.csv")

    def test_table_is_the_sheet_of_a_workbook_in_it(self, save):
        book = to.workbook(One=[["v"], ["a"]], Two=[["v"], ["b"]])
        assert to.read(save(to.zipped({"a.xlsx": book})), table="Two") == {"v": ["b"]}

    @pytest.mark.parametrize(
        ("files", "message"),
        [
            ({}, "holds no data files"),
            ({"a.csv.gz": gzip.compress(b"v\n")}, "compressed twice"),
            ({"t/_delta_log/0.json": "{}", "t/a.parquet": ""}, "lake table"),
            ({"a.csv": "a,b\n1,2\n3\n"}, r"Line 3 of .*rows/a\.csv"),
        ],
    )
    def test_refusals(self, save, files, message):
        with pytest.raises(sc.InputError, match=message):
            to.read(save(to.zipped(files)))

    def test_an_encrypted_one_is_named(self, save):
        content = bytearray(to.zipped({"a": "v\n"}))
        content[content.rindex(b"PK\1\2") + 8] |= 1
        with pytest.raises(sc.InputError, match="is encrypted"):
            to.read(save(bytes(content)))


class TestStandardInput:
    def test_a_real_pipe(self, tmp_path, save):
        (scratch := tmp_path / "tmp").mkdir()
        done = subprocess.run(
            [*COMMAND, "fit", "-", "--key", "id", "-r", "1.5", "--job", tmp_path / "piped"],
            input=CSV,
            capture_output=True,
            check=True,
            env=os.environ | {"TMPDIR": str(scratch)},
        )
        assert b"600 rows" in done.stdout
        assert not [*scratch.iterdir()]
        expected = fitted(tmp_path / "file", sc.Source(save(CSV), key="id")).labels()
        assert by_key(sc.Job.open(tmp_path / "piped").labels()) == by_key(expected)

    def test_every_command_that_reads_rows(self, tmp_path, pipe, cli):
        job, output = tmp_path / "job", tmp_path / "labels.csv"
        assert cli("fit", pipe(CSV), "--key", "id", "-k", 3, "--job", job).status == 0
        assert cli("predict", job, pipe(to.json_lines(TABLE[:9])), "--output", output).status == 0
        assert len(output.read_text().splitlines()) == 10
        pipe(CSV)
        assert cli("describe", job, "--compare", "c0").status == 0
        assert cli("inspect", pipe(CSV), "--json").json["command"].startswith("streamclust fit - ")
        numbers = pa.table({"x": range(99), "y": [3 * x for x in range(99)]})
        numbers = numbers.append_column("z", pa.array([x * x % 17 / 3 for x in range(99)]))
        found = cli("correlations", pipe(to.csv(numbers)), "--columns", "x,y,z", "--json")
        assert (found.status, '"y"' in found.out) == (0, True)

    def test_inspect_takes_in_only_the_start(self, pipe):
        found = sc.inspect(pipe(b"a,b\n" + b"tea,milk\nsaw,glue\n" * 3_000_000))
        assert not found.whole
        assert sys.stdin.buffer.tell() < 40_000_000

    @pytest.mark.parametrize("again", [CSV, to.csv(TABLE[50:])], ids=["same", "other"])
    def test_a_paused_read_goes_on_only_in_the_same_bytes(
        self, tmp_path, pipe, small_blocks, caplog, again
    ):
        def job(name, content):
            source = sc.Source(pipe(content), key="id", columns=TABLE.column_names[1:])
            return sc.Job(tmp_path / name, source, sc.Clope(1.5))

        assert job("paused", CSV)._run(Impatient(2)).progress["stage"] == "read"
        (paused := job("paused", again)).run()
        assert ("read afresh" in caplog.text) == (again != CSV)
        (whole := job("whole", again)).run()
        assert by_key(paused.labels()) == by_key(whole.labels())

    def test_a_job_needs_its_rows_piped_in_again(self, tmp_path, pipe):
        before = by_key(fitted(tmp_path, sc.Source(pipe(CSV), key="id")).labels())
        pipe(b"")
        with pytest.raises(sc.InputError, match="Standard input is empty"):
            sc.Job.open(tmp_path).run()
        assert by_key(sc.Job.open(tmp_path).labels()) == before
        pipe(to.csv(TABLE[100:]))
        assert sc.Job.open(tmp_path).run().rows == 500

    def test_a_terminal_is_not_waited_for(self, monkeypatch):
        ours, theirs = os.openpty()
        with os.fdopen(ours), os.fdopen(theirs) as terminal:
            monkeypatch.setattr(sys, "stdin", terminal)
            with pytest.raises(sc.InputError, match="nothing is piped into it"):
                to.read("-")

    def test_what_is_left_after_a_full_disk_is_not_read(self, pipe, monkeypatch):
        def full(*_):
            raise OSError(28, "No space left on device")

        pipe(CSV)
        with monkeypatch.context() as patch:
            patch.setattr(os, "pwrite", full)
            with pytest.raises(sc.StreamclustError, match=r"No space left.*TMPDIR"):
                to.read("-")
        with pytest.raises(sc.InputError, match="was lost"):
            to.read("-")

    def test_a_file_of_that_name_wins(self, tmp_path, monkeypatch, save, pipe):
        monkeypatch.chdir(tmp_path)
        save("v\nfile\n", "-")
        assert to.read(pipe(b"v\npipe\n")) == {"v": ["file"]}
