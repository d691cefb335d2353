import bz2
import gzip
import io
import os
import zipfile

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamclust.errors import InputError
from streamclust.sources.files import open_files
from streamclust.sources.files.fileset import FileSet
from streamclust.sources.files.text.options import TextOptions
from tests.sources.contract import rows_of


def opened(location, **options):
    return open_files(location, TextOptions(**options))


def parquet(value):
    data = io.BytesIO()
    pq.write_table(pa.table({"v": [value]}), data)
    return data.getvalue()


def text(value):
    return f"v\n{value}\n".encode()


def zipped(name):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        archive.writestr(name, "a,b\n")
    return data.getvalue()


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def save(tmp_path):
    def store(name, content):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return store


@pytest.mark.parametrize("make", [parquet, text])
@pytest.mark.parametrize("location", ["data", "data/", "data/*", "data/**", "d*/**/*.x"])
def test_reads_each_data_file_once_in_order_of_name(save, tmp_path, make, location):
    for name in ["b.x", "a.x", "c/d.x"]:
        save(f"data/{name}", make(name))
    for name in ["_SUCCESS", ".a.x.crc", "_temporary/e.x", ".hidden/f.x", "Thumbs.db"]:
        save(f"data/{name}", b"\0junk")
    assert rows_of(opened(location)) == [("a.x",), ("b.x",), ("c/d.x",)]


@pytest.mark.parametrize("make", [parquet, text])
@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.xlsx", "_a", "sales [1]/a*"])
def test_goes_by_content_and_takes_an_existing_name_literally(save, make, name):
    assert rows_of(opened(save(name, make("x")))) == [("x",)]


def test_a_link_back_to_the_folder_is_not_followed_again(save, tmp_path):
    save("data/a", text("x"))
    (tmp_path / "data/again").symlink_to(tmp_path / "data")
    assert rows_of(opened("data")) == [("x",)]


@pytest.mark.parametrize(
    ("location", "message"),
    [
        ("shop/order.csv", "no file or folder shop/order.csv. Did you mean 'orders.csv'"),
        ("shpo/orders.csv", "Did you mean 'shop'"),
        ("shpo/*.csv", "No file matches .* Did you mean 'shop'"),
        ("shop/*.parquet", "No file matches"),
        ("shop/orders.csv/x", "no file or folder"),
        ("bare", "holds no data files"),
        ("mixed", "both Parquet .* and other files"),
        ("delta", "Delta Lake"),
        ("pipe", "is a pipe"),
        ("", "empty text"),
        ("x" * 300, "too long"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_location_is_named(save, location, message):
    for name in ["shop/orders.csv", "bare/_SUCCESS", "mixed/a", "delta/_delta_log/0.json"]:
        save(name, text("x"))
    save("mixed/b", parquet("x"))
    os.mkfifo("pipe")
    with pytest.raises(InputError, match=message):
        opened(location)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"7z\xbc\xaf", "an archive"),
        (bz2.compress(gzip.compress(b"a,b\n")), "compressed twice"),
        (gzip.compress(zipped("a.csv")), "compressed twice"),
        (b'[\n  {"a": 1}\n]', "JSON"),
        (gzip.compress(b'[{"a": 1}, {"a": 2}]'), "one JSON document.*jq"),
        (b"<!DOCTYPE html>", "HTML"),
        (b"```csv\na,b\n```\n", "code fence"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(save, content, message):
    with pytest.raises(InputError, match=rf"data\.csv is .*{message}"):
        opened(save("data.csv", content))


@pytest.mark.parametrize("header", ["PAR1,b", "PK,b", "[id],[name]", "ORC,b", "BZh,b"])
def test_a_header_is_not_taken_for_a_signature(save, header):
    assert rows_of(opened(save("a", f"{header}\n1,2\n".encode()))) == [("1", "2")]


def test_parquet_takes_no_text_options(save):
    with pytest.raises(InputError, match="only text files take `no_header=True` and `encoding`"):
        opened(save("a", parquet("x")), no_header=True, encoding="utf-8")


@pytest.mark.parametrize("make", [parquet, text])
def test_the_fingerprint_looks_afresh(save, tmp_path, make):
    path = save("data/a", make("x"))
    cursor = opened("data")
    seen = [cursor.fingerprint()]
    save("data/_SUCCESS", b"")
    assert cursor.fingerprint() == opened(tmp_path / "data").fingerprint() == seen[0]

    def rewrite_in_the_same_instant():
        then = path.stat().st_mtime_ns
        os.utime(save("data/a", make("y")), ns=(then, then))

    for change in [rewrite_in_the_same_instant, lambda: save("data/b", make("x")), path.unlink]:
        change()
        seen.append(cursor.fingerprint())
    assert len(set(seen)) == 4


@pytest.mark.parametrize(
    ("location", "path", "expected"),
    [
        ("data/a.csv", "data/a.csv", True),
        ("data/a.csv", "data/b.csv", False),
        ("data/a.csv", "link/a.csv", True),
        ("data/a.csv", "hard.csv", True),
        ("data", "data", True),
        ("data", "data/jobs/one/labels.csv", True),
        ("link", "other/../data/new.csv", True),
        ("data", "data/../new.csv", False),
        ("data", "data/_labels/new.csv", False),
        ("data", "data2/new.csv", False),
        ("data", "elsewhere/new.csv", True),
        ("data/*.csv", "data/new.csv", True),
        ("data/*.csv", "data/new.parquet", False),
        ("data/*.csv", "data/job/new.csv", False),
        ("data/*", "data/job/new.csv", True),
        ("data/**/*.csv", "data/job/deep/new.csv", True),
        ("*/a.csv", "new/a.csv", True),
    ],
)
def test_would_hold(save, tmp_path, location, path, expected):
    (tmp_path / "hard.csv").hardlink_to(save("data/a.csv", text("x")))
    (tmp_path / "link").symlink_to("data")
    (tmp_path / "data/linked").symlink_to(save("elsewhere/a.csv", text("x")).parent)
    assert FileSet(location).would_hold(tmp_path / path) is expected
