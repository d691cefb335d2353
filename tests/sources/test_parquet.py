import json
import pickle
import uuid
from datetime import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.threads import ALLOWED
from streamclust.sources.cursor import Batch
from streamclust.sources.files import open_files, parquet, parquet_file
from streamclust.sources.files.fileset import NotAppendedError
from streamclust.sources.files.text.options import TextOptions
from tests.sources.contract import CursorContract, rows_of, sample

CODED = pa.dictionary(pa.int32(), pa.string())

# An older pyarrow reads views from Parquet, but cannot write them for the test.
TEXTS = [pa.string(), pa.large_string(), *[pa.string_view()] * (pa.cpp_version_info.major >= 21)]


def opened(location):
    return open_files(location, TextOptions())


@pytest.fixture
def save(tmp_path):
    def store(name, table, **options):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        pq.write_table(pa.table(table), path, **options)
        return path

    return store


class TestOneFile(CursorContract):
    @pytest.fixture
    def load(self, save):
        def store(table):
            path = save("data", table)
            return lambda: opened(path)

        return store


class TestFolder(CursorContract):
    many = 3_000

    @pytest.fixture
    def load(self, save, tmp_path):
        def store(table):
            for part in range(5):
                save(f"{part}.parquet", table.slice(part * 1_100, 1_100), row_group_size=500)
            return lambda: opened(tmp_path)

        return store


class TestPart(CursorContract):
    many = 3_000

    @pytest.fixture
    def load(self, save):
        def store(table):
            (part,) = opened(save("data", table, row_group_size=700)).parts()
            return lambda: pickle.loads(pickle.dumps(part)).cursor()

        return store

    def test_an_empty_source_yields_no_rows(self, save):
        assert opened(save("data", sample(9).slice(0, 0))).parts() == []


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"use_dictionary": False},
        {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"},
    ],
    ids=["dictionary", "plain", "delta"],
)
@pytest.mark.parametrize("text", TEXTS, ids=str)
def test_text_comes_dictionary_encoded_unless_it_is_the_key(save, text, options):
    words = pa.array(["a", None, "b"], text)
    lists = pa.LargeListArray.from_arrays([0, 2, None, 3], words)
    cursor = opened(save("data", {"k": words, "word": words, "tags": lists}, **options))
    (batch,) = cursor.read(key=["k"])
    assert cursor.schema.types == [pa.string(), pa.string(), pa.list_(pa.string())]
    assert batch.data.schema.types == [pa.string(), CODED, pa.list_(CODED)]
    assert rows_of([batch]) == list(zip(*[words.to_pylist()] * 2, lists.to_pylist(), strict=True))


def test_an_unsupported_feature_is_not_called_damage(save):
    options = {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}
    with pytest.raises(InputError, match="Arrow cannot decode"):
        list(opened(save("data", {"v": pa.array(["a"], CODED)}, **options)))


def test_other_types_stay_as_they_are(save):
    ids = pa.array([uuid.UUID(int=1).bytes], pa.uuid())
    table = pa.table({"u": ids, "d": [Decimal("1.5")], "s": [{"a": "x"}], "s.a": [b"\xff"]})
    assert pa.table(next(iter(opened(save("data", table)))).data).equals(table)


def test_an_unnamed_pandas_index_is_not_a_column(save):
    table = pa.Table.from_pandas(pd.DataFrame({"a": [1, 2, 3]}, index=[5, 2, 9]))
    assert opened(save("data", table)).schema.names == ["a"]


def test_batches_shrink_where_lists_are_long(save, monkeypatch):
    monkeypatch.setattr(parquet_file, "BATCH_BYTES", 1 << 20)
    lengths = np.r_[np.full(2_000, 1_000), np.ones(200_000, int)]
    offsets = np.r_[0, np.cumsum(lengths)].astype(np.int32)
    lists = pa.ListArray.from_arrays(offsets, np.zeros(offsets[-1], np.int32))
    batches = [batch.data for batch in opened(save("data", {"items": lists}))]
    assert max(batch.nbytes for batch in batches) < 1.1 * (1 << 20)
    assert max(batch.num_rows for batch in batches) > 4_000
    assert pa.Table.from_batches(batches)["items"].equals(pa.chunked_array([lists]))


def test_a_dictionary_does_not_grow_with_its_row_group(save, monkeypatch):
    monkeypatch.setattr(parquet_file, "BATCH_ROWS", 100)
    monkeypatch.setattr(parquet_file, "_LARGEST_DICTIONARY", 4_000)
    words = [f"word {n}" for n in range(5_000)]
    batches = list(
        opened(save("data", {"word": words}, dictionary_pagesize_limit=100, write_batch_size=10))
    )
    assert rows_of(batches) == [(word,) for word in words]
    assert max(len(batch.data[0].dictionary) for batch in batches) <= 500


@pytest.mark.parametrize("distinct", [3_000, 200])
@pytest.mark.parametrize("kind", [pa.string(), pa.binary()])
def test_long_values_come_in_small_batches(save, monkeypatch, kind, distinct):
    monkeypatch.setattr(parquet_file, "BATCH_BYTES", 100_000)
    monkeypatch.setattr(parquet_file, "_LARGEST_DICTIONARY", 50_000)
    monkeypatch.setattr(parquet_file, "_FIRST_ROWS", 16)
    notes = pa.array([f"{n % distinct:01000}" for n in range(3_000)], kind)
    batches = list(
        opened(
            save("data", {"notes": notes}, dictionary_pagesize_limit=250_000, write_batch_size=10)
        )
    )
    assert rows_of(batches) == [(note,) for note in notes.to_pylist()]
    assert max(batch.data.nbytes for batch in batches) < 300_000


def test_the_dictionaries_of_many_columns_are_bounded_together(save, monkeypatch):
    monkeypatch.setattr(parquet_file, "BATCH_ROWS", 100)
    monkeypatch.setattr(parquet_file, "_ALL_DICTIONARIES", 40_000)
    words = [f"word {n}" for n in range(3_000)]
    columns = {f"c{j}": words for j in range(10)}
    batches = list(
        opened(save("data", columns, dictionary_pagesize_limit=100, write_batch_size=10))
    )
    assert rows_of(batches) == [(word,) * 10 for word in words]
    assert max(batch.data.nbytes for batch in batches) < 80_000


def test_partition_values_stay_text(save, tmp_path):
    for folder in ["z=007", "z=7", "z=__HIVE_DEFAULT_PARTITION__", "z=a%2Fb"]:
        save(f"year=2024/{folder}/0.parquet", {"n": [1, 2]})
    values = ["007", "007", "7", "7", None, None, "a/b", "a/b"]
    assert opened(tmp_path).schema.names == ["n", "year", "z"]
    assert rows_of(opened(tmp_path).read(["z"])) == [(value,) for value in values]
    assert rows_of(opened(tmp_path / "*/z=007/*")) == [(1, "2024", "007"), (2, "2024", "007")]
    assert sum(batch.data.num_rows for batch in opened(tmp_path).read([])) == 8


@pytest.mark.parametrize(
    ("one", "other", "kind", "values"),
    [
        (pa.array([1], pa.int32()), pa.array([2**40]), pa.int64(), [1, 2**40]),
        (pa.array([-1], pa.int8()), pa.array([255], pa.uint8()), pa.int16(), [-1, 255]),
        (pa.array([0.1], pa.float32()), pa.array([0.1]), pa.float64(), [0.1, 0.1]),
        (pa.array(["a"], pa.large_string()), pa.array(["b"], CODED), pa.string(), ["a", "b"]),
        (pa.nulls(1), pa.array(["a"]), pa.string(), [None, "a"]),
        (pa.nulls(1, pa.float64()), pa.array(["a"]), pa.string(), [None, "a"]),
        (pa.array([[]]), pa.array([["a"]]), pa.list_(pa.string()), [[], ["a"]]),
        (
            pa.array([[]], pa.list_(pa.int8())),
            pa.array([["a"]]),
            pa.list_(pa.string()),
            [[], ["a"]],
        ),
        (pa.array([[1]], pa.list_(pa.int8())), pa.array([[2]]), pa.list_(pa.int64()), [[1], [2]]),
    ],
)
def test_differences_that_lose_nothing(save, tmp_path, one, other, kind, values):
    save("a", {"v": one, "n": [0]})
    save("b", {"n": [1], "v": other})
    assert opened(tmp_path).schema == pa.schema({"v": kind, "n": pa.int64()})
    assert rows_of(opened(tmp_path)) == [(values[0], 0), (values[1], 1)]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"v": ["1"]}, "'v' is int64 in the first and string in the second"),
        ({"v": [1.5]}, "int64 in the first and double"),
        ({"v": pa.array([1], pa.uint64())}, "uint64"),
        ({"w": [1]}, "lacks 'v' and adds 'w'"),
    ],
)
def test_schemas_that_disagree(save, tmp_path, other, message):
    save("a.parquet", {"v": [1]})
    save("b.parquet", other)
    with pytest.raises(InputError, match=rf"a\.parquet and .*b\.parquet disagree.*{message}"):
        opened(tmp_path)


@pytest.mark.parametrize("keep", [0, 3, 4, 100, -1])
def test_a_truncated_file_is_named_before_any_work(save, tmp_path, keep):
    save("a.parquet", sample(50))
    path = save("b.parquet", sample(50))
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(InputError, match=r"b\.parquet is truncated"):
        opened(tmp_path)


@pytest.fixture(params=[1, 3], ids="{} threads".format)
def threads(request):
    token = ALLOWED.set(request.param)
    yield
    ALLOWED.reset(token)


@pytest.mark.parametrize("files", [1, 150])
def test_many_small_pieces_come_as_few_batches(save, tmp_path, threads, files):
    table = sample(1_500).append_column("tags", [[[f"t{n % 70}", None] for n in range(1_500)]])
    for part in range(files):
        rows = table.slice(part * 1_500 // files, 1_500 // files)
        save(f"{part:03}.parquet", rows, row_group_size=10)
    batches = list(opened(tmp_path).read(key=["id"]))
    expected = list(zip(*table.to_pydict().values(), strict=True))
    assert len(batches) < 75
    assert rows_of(batches) == expected
    rest = opened(tmp_path).read(key=["id"], position=batches[-5].position)
    assert rows_of(rest) == expected[-sum(len(each.data) for each in batches[-4:]) :]


def test_threads_share_the_columns_of_a_large_row_group(save, threads):
    table = sample(70_000)
    batches = list(opened(save("data", table)).read(["colour", "id", "shop"]))
    assert rows_of(batches) == rows_of(
        [Batch(*table.select(["colour", "id", "shop"]).to_batches())]
    )


def test_sparks_timestamps_keep_their_year(save, threads):
    times = [
        datetime(9999, 12, 31, 23, 59, 59, 999_999),
        None,
        datetime(1, 1, 2),
        datetime(2024, 5, 6),
    ]
    table = {"until": times, "n": [1, 2, 3, 4], "all": [[each] for each in times]}
    path = save("data", table, use_deprecated_int96_timestamps=True, store_schema=False)
    assert rows_of(opened(path)) == list(zip(*table.values(), strict=True))
    found = sc.cluster(path, sc.Clope(1.5), key="until", columns="n", skip_null_keys=True)
    assert found.keys["until"].to_pylist() == [each for each in times if each]
    items = sc.cluster(path, sc.Clope(1.1), columns="until", categorical="until").model.cluster(0)
    assert "until=9999-12-31 23:59:59.999999" in items.occ


def test_hives_timestamps_keep_their_nanoseconds_or_say_why_not(save, tmp_path, caplog):
    def store(name, values, unit):
        times = {"t": pa.array(values, pa.timestamp(unit))}
        return save(name, times, use_deprecated_int96_timestamps=True, store_schema=False)

    fine = store("b", [1_700_000_000_123_456_789, -1], "ns")
    [batch] = opened(fine)
    assert batch.data["t"].cast(pa.int64()).to_pylist() == [1_700_000_000_123_456_789, -1]
    store("c", [datetime(9999, 12, 31)], "us")
    with pytest.raises(InputError, match="No type holds both"):
        list(opened(tmp_path))
    store("a", [0], "us")
    assert rows_of(opened(tmp_path))[-1] == (datetime(9999, 12, 31),)
    assert "are cut to whole microseconds" in caplog.text


def test_an_empty_first_file_does_not_cost_the_nanoseconds(save, tmp_path):
    for name, values in [("a", []), ("b", [1_001])]:
        times = {"t": pa.array(values, pa.timestamp("ns"))}
        save(name, times, use_deprecated_int96_timestamps=True, store_schema=False)
    [batch] = opened(tmp_path)
    assert batch.data["t"].cast(pa.int64()).to_pylist() == [1_001]


def test_nothing_is_appended_to_times_that_an_earlier_version_wrapped(save, tmp_path):
    table = {"t": [datetime(9999, 12, 31)], "n": [1]}
    save("a", table, use_deprecated_int96_timestamps=True)
    [first] = opened(tmp_path)
    save("b", table, use_deprecated_int96_timestamps=True)
    cursor, earlier = opened(tmp_path), {"read": first.position["read"]}
    with pytest.raises(NotAppendedError, match="INT96 times in 't'"):
        list(cursor.read(position=earlier))
    for columns, position in [(["n"], earlier), (None, first.position)]:
        assert [len(batch.data) for batch in cursor.read(columns, position=position)] == [1]


def test_damage_in_mid_read_is_named(save):
    path = save("data.parquet", sample(2_000), row_group_size=1_000)
    start = pq.read_metadata(path).row_group(1).column(0).data_page_offset
    with path.open("r+b") as file:
        file.seek(start)
        file.write(b"\xff" * 40)
    batches = opened(path).read()
    assert next(batches).data.num_rows == 1_000
    with pytest.raises(InputError, match=r"data\.parquet is truncated or corrupt"):
        next(batches)


@pytest.mark.parametrize(("new", "checksum"), [(b"gre\xffn", False), (b"greed", True)])
def test_damaged_text_is_found(save, new, checksum):
    path = save("data", sample(50), compression="none", write_page_checksum=checksum)
    path.write_bytes(path.read_bytes().replace(b"green", new))
    with pytest.raises(InputError, match="corrupt"):
        list(opened(path))


def test_no_damage_to_the_footer_crashes(save):
    path = save("data", {"tags": [["a"], []]}, store_schema=False)
    whole, refused = path.read_bytes(), 0
    for at in range(len(whole) - pq.read_metadata(path).serialized_size - 8, len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 2]) + whole[at + 1 :])
        try:
            list(opened(path))
        except InputError:
            refused += 1
    assert refused > 50


def test_a_file_replaced_before_its_turn_is_not_read(save, tmp_path):
    save("a", {"n": [1]})
    cursor = opened(tmp_path)
    save("a", {"n": [1, 2]})
    with pytest.raises(StreamclustError, match="changed while"):
        list(cursor)


def test_goes_on_with_just_the_new_files(save, tmp_path, caplog):
    def read(position):
        return list(opened(tmp_path).read(position=json.loads(json.dumps(position))))

    for name, values in {"m": [1], "n": [2]}.items():
        path = save(name, {"v": values})
    assert opened(tmp_path).appends([])
    assert not opened(path).appends([])
    end = read(None)[-1].position
    assert read(end) == []

    save("a", {"v": [3, 4]}, row_group_size=1)
    save("z", {"v": [5]})
    added = read(end)
    assert rows_of(added) == [(3,), (4,), (5,)]
    assert rows_of(read(added[0].position)) == [(4,), (5,)]
    assert "Their old rows still count" not in caplog.text

    save("m", {"v": [6]})
    (tmp_path / "n").unlink()
    assert read(added[-1].position) == []
    assert "changed since they were read: 'm'" in caplog.text
    assert "vanished since they were read: 'n'" in caplog.text

    save("0", {"v": [7]})
    with pytest.raises(InputError, match="changed since this read began"):
        read(added[0].position)


def test_positions_do_not_grow_with_the_files_read(save, tmp_path):
    for part in range(100):
        save(f"{part}.parquet", {"v": [part]})
    assert max(len(json.dumps(batch.position)) for batch in list(opened(tmp_path))[:-1]) < 100


def test_parts_are_runs_of_row_groups_that_cover_the_source(save, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_PART_ROWS", 100)
    save("k=1/a", sample(390), row_group_size=60)
    save("k=2/a", sample(5))
    cursor = opened(tmp_path)
    parts = cursor.parts()
    assert [part.rows for part in parts] == [120, 120, 150, 5]
    assert json.loads(json.dumps(parts[2].describe()))["row_groups"] == [4, 7]
    assert [row for part in parts for row in rows_of(part.cursor())] == rows_of(cursor)
