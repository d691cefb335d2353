"""Sources and outputs in object storage, on a server that the tests start on loopback."""

import gzip
import io
import itertools
import socket
import sys
import zipfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamclust as sc
from bench.local_s3 import variables
from streamclust.runtime.storage import client, credentials, lanes, objects, upload
from streamclust.runtime.storage.address import ObjectAddress
from streamclust.sinks.file import file_sink
from tests.halting import halted
from tests.jobs import by_key, fitted, folder_bytes, grouped_table, parquet
from tests.sources.contract import CursorContract, rows_of, sample

DENIED = ("403 Forbidden", "<Error><Code>InvalidAccessKeyId</Code><Token>dummy-secret</Token>")


def as_parquet(table, **options):
    pq.write_table(table, stream := io.BytesIO(), **options)
    return stream.getvalue()


def as_csv(table):
    pyarrow.csv.write_csv(table, stream := io.BytesIO())
    return stream.getvalue()


def rows_at(location, columns=None):
    with sc.Source(location).cursor() as cursor:
        return rows_of(cursor.read(columns))


def noise(rows, columns):
    """It does not compress."""
    rng = np.random.default_rng(0)
    return pa.table({f"c{j}": rng.integers(1 << 62, size=rows) for j in range(columns)})


def downloads(s3):
    return [each for each in s3.requests if each.method == "GET" and not each.query]


class TestParquet(CursorContract):
    many = 36_000

    @pytest.fixture
    def load(self, s3, bucket):
        def load(table):
            address = s3.put(f"{bucket}/a", as_parquet(table, row_group_size=12_000))
            return sc.Source(address).cursor

        return load


class TestText(CursorContract):
    all_text, lists, many = True, False, 6_000

    @pytest.fixture
    def load(self, s3, bucket, monkeypatch):
        monkeypatch.setattr("streamclust.sources.files.text.blocks.BLOCK_BYTES", 1 << 13)
        monkeypatch.setattr(objects, "_EDGE_BYTES", 1 << 12)
        return lambda table: sc.Source(s3.put(f"{bucket}/a.csv", as_csv(table))).cursor


SPANS = st.lists(st.tuples(st.integers(0, 420), st.integers(0, 150)), max_size=12)


@given(st.integers(0, 400), st.lists(st.integers(0, 400), unique=True), SPANS, st.integers(1, 60))
def test_any_reads_give_the_bytes_of_the_object(monkeypatch, size, cuts, reads, chunk):
    data = np.random.default_rng(size).bytes(size)

    def download(version, start, stop):
        assert 0 <= start < stop <= size
        yield from (data[at : min(at + chunk, stop)] for at in range(start, stop, chunk))

    monkeypatch.setattr(client, "download", download)
    for name, value in {"_EDGE_BYTES": 16, "_AHEAD_BYTES": 32, "_KEPT_BYTES": 1 << 13}.items():
        monkeypatch.setattr(objects, name, value)
    monkeypatch.setattr(lanes, "_GAP_BYTES", 20)
    version = client.Version(ObjectAddress.parse("s3://b/random"), size, "etag")
    spans = list(itertools.pairwise(sorted(cuts)))[::2]
    with objects.ObjectPath(version).open() as stream:
        stream.expect([spans[:3], spans[3:]])
        for start, length in [*reads, *((a, b - a) for a, b in spans), (0, 7), (7, size)]:
            stream.seek(start)
            if length % 3 == 0:
                assert stream.peek(2)[:2] == data[start : start + 2]
            assert stream.read(length) == data[start : start + length]


@pytest.mark.parametrize("group_bytes", [1 << 30, 1 << 10], ids=["small groups", "large groups"])
def test_parquet_is_fetched_once_and_held_briefly(s3, bucket, monkeypatch, group_bytes):
    monkeypatch.setattr(lanes, "_GROUP_BYTES", group_bytes)
    monkeypatch.setattr(lanes, "_COLUMN_BYTES", 1 << 10)
    monkeypatch.setattr(objects, "_AHEAD_BYTES", 1 << 18)
    held, keep = [], lanes.Lane._keep

    def counting(lane, chunk):
        keep(lane, chunk)
        held.append(sum(len(each) for each, _ in lane._chunks.values()))

    monkeypatch.setattr(lanes.Lane, "_keep", counting)
    table = noise(500_000, 2)
    data = as_parquet(table, row_group_size=50_000, use_dictionary=False)
    with sc.Source(s3.put(f"{bucket}/a.parquet", data)).cursor() as cursor:
        assert pa.Table.from_batches(batch.data for batch in cursor).equals(table)
    assert len(data) < sum(each.sent for each in downloads(s3)) < len(data) * 1.05
    assert len(downloads(s3)) <= (3 if group_bytes > len(data) else 22)
    assert max(held) < len(data) / 2


def test_columns_and_rows_that_are_not_wanted_are_not_fetched(s3, bucket, monkeypatch):
    monkeypatch.setattr(lanes, "_GAP_BYTES", 1 << 10)
    data = as_parquet(noise(80_000, 4), row_group_size=20_000, use_dictionary=False)
    with sc.Source(s3.put(f"{bucket}/a.parquet", data)).cursor() as cursor:
        middle = [batch.position for batch in cursor.read(["c1"])][1]
        s3.requests.clear()
        assert len(rows_of(cursor.read(["c1"], position=middle))) == 40_000
    assert sum(each.sent for each in downloads(s3)) == pytest.approx(len(data) / 8, rel=0.05)


def zipped(data):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", data)
    return stream.getvalue()


def as_arrow(table):
    with pa.ipc.new_file(stream := io.BytesIO(), table.schema) as writer:
        writer.write_table(table, 500)
    return stream.getvalue()


FORMATS = {
    "parquet": lambda table: as_parquet(table, row_group_size=500),
    "csv": as_csv,
    "csv.gz": lambda table: gzip.compress(as_csv(table)),
    "zip": lambda table: zipped(as_csv(table)),
    "arrow": as_arrow,
    "jsonl": lambda table: table.to_pandas().to_json(orient="records", lines=True).encode(),
}


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_format_is_read_through_dropped_connections(
    s3, bucket, tmp_path, monkeypatch, suffix
):
    monkeypatch.setattr(objects, "_EDGE_BYTES", 1 << 11)
    monkeypatch.setattr(client, "_CHUNK_BYTES", 1 << 10)
    (path := tmp_path / f"a.{suffix}").write_bytes(FORMATS[suffix](noise(1_500, 2)))
    address = s3.put(f"{bucket}/{path.name}", path)
    faults = itertools.cycle([0, 9_000, ("503 Slow Down", "<Code>SlowDown</Code>"), 9_000, 9_000])
    s3.fault = lambda request: next(faults)
    assert rows_at(address) == rows_at(path)
    assert sum(each.sent == 9_000 for each in downloads(s3)) >= 2


def test_a_listing_that_is_cut_short_is_asked_for_again(s3, bucket):
    s3.put(f"{bucket}/data/a.csv", b"name\nx\n")
    faults = itertools.cycle([100, 100, None, None, None])
    s3.fault = lambda request: next(faults) if "prefix=data/&" in f"{request.query}&" else None
    assert rows_at(f"{bucket}/data") == [("x",)]
    assert sum(each.sent == 100 for each in s3.requests) >= 2


NAMES = ["data/b.x", "data/a.x", "data/c/d.x", "data/é [1] 5%.y", "data2/e.x"]
MARKERS = ["data/_SUCCESS", "data/.a.x.crc", "data/_temporary/f.x", "data/c_$folder$"]


def test_folders_and_globs_mean_what_they_do_on_a_disk(s3, bucket, tmp_path):
    for name in NAMES + MARKERS:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"file,n\n{name},1\n")
    s3.put(bucket, tmp_path)
    for folder in ("data/", "data/c/", "data/empty/"):
        s3.ask("PUT", f"{bucket[5:]}/{folder}")
    wanted = ["", "data", "data/", "data/a.x", "data/*.x", "d*/**/*.x", "data?/*", "*/c", NAMES[3]]
    for location in [*wanted, "data/[ab].x", "data/_temp*/*"]:
        assert rows_at(f"{bucket}/{location}") == rows_at(f"{tmp_path}/{location}"), location
    for location, message in {
        "data/a.z": "no file or folder .* Did you mean 'a.x'",
        "data/*.z": "No file matches",
    }.items():
        with pytest.raises(sc.InputError, match=message):
            rows_at(f"{bucket}/{location}")
    with pytest.raises(sc.InputError, match="no bucket or container 'no-such'"):
        rows_at("s3://no-such/data")


@pytest.mark.parametrize("location", ["shop/data", "shop/data/a"])
def test_the_right_to_one_folder_is_enough(s3, bucket, location):
    s3.put(f"{bucket}/shop/data/a", as_parquet(sample(5)))
    s3.fault = lambda request: None if "shop/data/" in request.path + request.query else DENIED
    assert len(rows_at(f"{bucket}/{location}")) == 5


def test_google_storage_is_reached_through_its_emulator_variable(s3, bucket):
    """Its XML interface is that of S3."""
    s3.put(f"{bucket}/data/year=2024/a.csv", b"name\nx\n")
    assert rows_at(f"gs{bucket[2:]}/data") == [("x", "2024")]


@pytest.mark.parametrize("make", [as_parquet, as_csv])
def test_an_object_that_changes_is_never_read_as_a_mixture(s3, bucket, make):
    table = noise(30_000, 2)
    address = s3.put(f"{bucket}/a", make(table))
    with sc.Source(address).cursor() as cursor:
        before = cursor.fingerprint()
        s3.put(address, make(table.take(np.arange(30_000)[::-1])))
        with pytest.raises(sc.InputError, match="changed while"):
            list(cursor)
        assert cursor.fingerprint() != before


def test_fits_appends_and_predicts_as_on_a_disk(s3, bucket, tmp_path, cli):
    def night(day):
        table = grouped_table(300, first=300 * day, part=day)
        s3.put(f"{bucket}/in/day={day}/a.parquet", as_parquet(table))
        parquet(tmp_path / f"in/day={day}/a.parquet", table)
        for place, job in ((bucket, "remote"), (tmp_path, "local")):
            options = ["--key", "id", "-r", 2, "--append-only", "--job", tmp_path / job]
            done = cli("fit", f"{place}/in", *options, "--output", f"{place}/out.parquet", "--json")
            assert done.status == 0, done.err
        assert s3.get(f"{bucket}/out.parquet") == (tmp_path / "out.parquet").read_bytes()

    night(0)
    night(1)
    assert sc.Job.open(tmp_path / "remote").status().runs[-1]["kind"] == "append"
    for place in (bucket, tmp_path):
        done = cli("predict", tmp_path / "remote", f"{place}/in", "--output", f"{place}/p.csv.gz")
        assert done.status == 0, done.err
    assert s3.get(f"{bucket}/p.csv.gz") == (tmp_path / "p.csv.gz").read_bytes()
    refused = cli("predict", tmp_path / "remote", f"{bucket}/in", "--output", f"{bucket}/in/p.csv")
    assert "would overwrite the source" in refused.err
    kept = b"".join(folder_bytes(tmp_path / "remote").values())
    assert bucket.encode() in kept
    assert b"dummy-" not in kept


def test_a_killed_job_goes_on_from_its_checkpoint(s3, bucket, tmp_path):
    table = grouped_table(3_000)
    for at in range(3):
        s3.put(f"{bucket}/in/{at}.parquet", as_parquet(table.slice(1_000 * at, 1_000)))
    options = ["--key", "id", "-r", 1.5, "--job", tmp_path / "job", "--output", f"{bucket}/o.csv"]
    with halted("run.stage == 'read' and run.rows_read", f"{bucket}/in", *options):
        pass
    assert client.head(ObjectAddress.parse(f"{bucket}/o.csv")) is None
    job = sc.Job.open(tmp_path / "job", checkpoint_every=30)
    assert 0 < job.status().progress["done"] < 3_000
    assert job.run().state == "done"
    whole = fitted(tmp_path / "whole", sc.Source(table, key="id"))
    written = pyarrow.csv.read_csv(io.BytesIO(s3.get(f"{bucket}/o.csv")))
    assert by_key(written.to_reader()) == by_key(whole.labels())


def labels(rows, failure=None):
    def batches():
        table = pa.table({"id": noise(rows, 1)[0], "cluster": np.zeros(rows, "i4")})
        yield from table.to_batches(500)
        if failure:
            raise failure

    schema = pa.schema({"id": pa.int64(), "cluster": pa.int32()})
    return pa.RecordBatchReader.from_batches(schema, batches())


@pytest.mark.parametrize("fault", [None, ("500 Oops", "")], ids=["ours", "the server's"])
def test_a_failed_upload_leaves_the_old_labels_and_no_parts(s3, bucket, monkeypatch, fault):
    monkeypatch.setattr(upload, "_PART_BYTES", 1 << 14)
    sink = file_sink(s3.put(f"{bucket}/out.csv", b"old"))
    sink.check()
    s3.fault = lambda request: fault if "partNumber=3" in request.query else None
    with pytest.raises(sc.StreamclustError if fault else ZeroDivisionError):
        sink.publish(labels(5_000, None if fault else ZeroDivisionError()), ("id",))
    assert sum("partNumber" in each.query for each in s3.requests) > 3
    assert s3.get(sink.name) == b"old"
    assert b"<Upload>" not in s3.ask("GET", f"{bucket[5:]}?uploads")


def test_labels_go_up_in_parts_through_dropped_connections(s3, bucket, monkeypatch):
    monkeypatch.setattr(upload, "_PART_BYTES", 1 << 15)
    monkeypatch.setattr("moto.settings.S3_UPLOAD_PART_MIN_SIZE", 1)
    monkeypatch.setattr("moto.s3.models.S3_UPLOAD_PART_MIN_SIZE", 1)
    seen = set()
    s3.fault = lambda r: None if r.method != "PUT" or r.query in seen else seen.add(r.query) or 0
    file_sink(address := f"{bucket}/out.parquet").publish(labels(10_000), ("id",))
    assert len(seen) > 1
    assert pq.read_table(io.BytesIO(s3.get(address))).equals(labels(10_000).read_all())


def closed_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return f"http://127.0.0.1:{listener.getsockname()[1]}"


TROUBLES = {
    "credentials": (
        2,
        "credentials .* refused .*InvalidAccessKeyId.*AWS_ACCESS_KEY_ID",
    ),
    "read only": (2, r"Cannot write .*out\.csv: access was denied"),
    "region": (2, "another region"),
    "server": (1, "keeps failing .*503"),
    "network": (1, "connection was refused"),
    "extra": (2, r"needs obstore.*streamclust\[lake\]"),
}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_trouble_is_named_and_harms_no_result(s3, bucket, tmp_path, cli, monkeypatch, trouble):
    source, output = s3.put(f"{bucket}/a", as_parquet(grouped_table(60))), f"{bucket}/out.csv"
    line = ["fit", source, "--key", "id", "-r", 2, "--job", tmp_path / "job", "--output", output]
    assert cli(*line).status == 0
    before, written = by_key(sc.Job.open(tmp_path / "job").labels()), s3.get(output)
    s3.put(source, as_parquet(grouped_table(70)))
    answers = {"credentials": DENIED, "region": ("301 Moved", ""), "server": ("503 Busy", "")}
    with monkeypatch.context() as patch:
        s3.fault = lambda request: answers.get(trouble)
        if trouble == "read only":
            s3.fault = lambda request: None if request.method in ("GET", "HEAD") else DENIED
        if trouble == "network":
            for name, value in variables(closed_port()).items():
                patch.setenv(name, value)
        if trouble == "extra":
            patch.setitem(sys.modules, "obstore", None)
        done = cli(*line)
        with pytest.raises(sc.StreamclustError, match=TROUBLES[trouble][1]) as raised:
            sc.cluster(source, sc.Clope(2), output=output)
    assert done.status == TROUBLES[trouble][0]
    assert raised.value.__cause__ is None
    assert b"dummy-" not in b"".join([done.err.encode(), *folder_bytes(tmp_path).values()])
    assert (by_key(sc.Job.open(tmp_path / "job").labels()), s3.get(output)) == (before, written)
    s3.fault = lambda request: None
    assert cli(*line, "--json").json["rows"] == 70


@pytest.mark.parametrize("profile", ["night", None, "absent"])
def test_without_keys_it_uses_a_profile_or_no_name(s3, bucket, tmp_path, monkeypatch, profile):
    address = s3.put(f"{bucket}/a.csv", b"name\nx\n")
    (file := tmp_path / "credentials").write_text(
        "[night]\naws_access_key_id = owl\naws_secret_access_key = hoot\n"
    )
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(file))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    if profile:
        monkeypatch.setenv("AWS_PROFILE", profile)
    s3.requests.clear()
    if profile == "absent":
        with pytest.raises(sc.InputError, match="ProfileNotFound"):
            rows_at(address)
    else:
        assert rows_at(address) == [("x",)]
        signers = {each.authorization.partition("=")[2][:3] for each in s3.requests}
        assert signers == {"owl" if profile else ""}


@pytest.mark.parametrize(
    ("text", "service", "name", "account", "key"),
    [
        ("S3A://b/x/y?.csv", "s3", "b", None, "x/y?.csv"),
        ("gcs://b.c/", "gs", "b.c", None, ""),
        ("az://c/day=0?/x=1", "az", "c", None, "day=0?/x=1"),
        ("abfss://c@acct.dfs.core.windows.net/x", "az", "c", "acct", "x"),
        ("wasbs://c@acct.blob.core.windows.net/x", "az", "c", "acct", "x"),
        ("https://acct.blob.core.windows.net/c/a%20b", "az", "c", "acct", "a b"),
    ],
)
def test_addresses(text, service, name, account, key):
    address = ObjectAddress.parse(text)
    bucket = address.bucket
    assert (bucket.service, bucket.name, bucket.account) == (service, name, account)
    assert address.key == key
    assert ObjectAddress.parse(str(address)) == address


@pytest.mark.parametrize(
    "text",
    [
        "s3://me:s3cret@b/a.csv",
        "s3://me:a/s3cret@b/a.csv",
        "s3://b/a.csv?X-Amz-Signature=s3cret",
        "az://c/a.csv?sv=2024&sig=s3cret",
        "https://acct.blob.core.windows.net/c/a.csv?sig=s3cret",
        "https://b.example/a.csv?sig=s3cret",
        "s3:///s3cret",
    ],
)
def test_an_address_with_a_secret_is_refused_and_not_repeated(s3, tmp_path, cli, text):
    source = parquet(tmp_path / "a.parquet", sample(5))
    for line in ([text], [source, "--output", text]):
        done = cli("fit", *line, "--job", tmp_path / "job")
        assert (done.status, "s3cret" in done.err + done.out) == (2, False)
    assert not (tmp_path / "job").exists()
    assert not s3.requests


def test_azure_takes_a_connection_string(monkeypatch):
    told = (
        "AccountName=shop;SharedAccessSignature=sv=1&sig=x==;BlobEndpoint=http://127.0.0.1:1/shop"
    )
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", told)
    access = credentials.access(ObjectAddress.parse("az://c").bucket)
    assert access.is_plain_http
    assert access.options == {
        "account_name": "shop",
        "sas_key": "sv=1&sig=x==",
        "endpoint": "http://127.0.0.1:1/shop",
    }
    other = ObjectAddress.parse("abfss://c@other.dfs.core.windows.net").bucket
    assert credentials.access(other).options == {"account_name": "other"}


def test_jobs_models_and_reports_stay_on_a_file_system(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = sc.cluster([["tea"], ["saw"]], sc.Clope(1.5))
    for attempt in (
        lambda: sc.Job("s3://b/job", [["tea"]]),
        lambda: sc.Job.open(Path("gs://b/job")),
        lambda: result.model.save("s3://b/a.model"),
        lambda: sc.Model.load("az://b/a.model"),
        lambda: result.report("s3://b/a.html"),
    ):
        with pytest.raises(sc.InputError, match="must be on a file system"):
            attempt()
    assert not list(tmp_path.iterdir())
