"""Every format is a cursor like any other, and gives the labels of the same rows in Parquet."""

from functools import partial

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from tests.jobs import Impatient, by_key, grouped_table, keyed_baskets
from tests.sources.contract import CursorContract, rows_of
from tests.sources.formats import writers as to


class Written(CursorContract):
    many = 1_000
    options = {}  # noqa: RUF012

    @pytest.fixture
    def load(self, save, small_blocks):
        return lambda table: sc.Source(save(self.write(table)), **self.options).cursor


class TestArrowFile(Written):
    write = staticmethod(partial(to.arrow, compression="lz4"))


class TestArrowStream(Written):
    write = staticmethod(to.arrow_stream)


class TestJsonLines(Written):
    write = staticmethod(to.json_lines)

    def test_an_empty_source_yields_no_rows(self, save):
        """Only rows name the columns."""
        with pytest.raises(sc.InputError, match="empty"):
            to.read(save("{}\n", "rows.jsonl"))


class TestArff(Written):
    lists = False
    write = staticmethod(to.arff)


class TestSparseArff(TestArff):
    write = staticmethod(partial(to.arff, sparse=True))


class TestExcel(Written):
    lists = False
    write = staticmethod(to.workbook)


class TestParquetInZip(Written):
    @staticmethod
    def write(table):
        return to.zipped({"b.parquet": to.parquet(table[10:]), "a.parquet": to.parquet(table[:10])})


@pytest.mark.parametrize("packer", ["bzip2", "xz", "zstd", "zip"])
class TestPackedCsv(Written):
    all_text, lists = True, False

    @pytest.fixture
    def load(self, save, small_blocks, packer):
        return lambda table: sc.Source(save(to.PACKERS[packer](to.csv(table)))).cursor


class TestStandardInput(Written):
    all_text, lists = True, False

    @pytest.fixture
    def load(self, pipe, small_blocks):
        """Each cursor stands for another process, into which the same bytes are piped."""
        return lambda table: lambda: sc.Source(pipe(to.csv(table))).cursor()


class TestNestedFields(Written):
    """The cursor that adds fields must pass all else through."""

    @pytest.fixture
    def load(self, save):
        from streamclust.sources.nested import NestedCursor

        return lambda table: partial(
            lambda path: NestedCursor(sc.Source(path).cursor(), {}), save(to.arrow(table))
        )


def spmf(table):
    baskets = table["items"].to_pylist()
    numbers = {item: at for at, item in enumerate(dict.fromkeys(i for b in baskets for i in b))}
    lines = [f"@ITEM={at}={item}" for item, at in numbers.items()]
    return "\n".join(lines + [" ".join(str(numbers[i]) for i in b) for b in baskets]).encode()


BASKETS = keyed_baskets(600).select(["items"]).cast(pa.schema({"items": pa.list_(pa.string())}))


def test_spmf_goes_on_from_any_position(save, small_blocks):
    """It has no columns of its own, so most of the contract does not apply."""
    source = sc.Source(save(spmf(BASKETS)))
    batches = list(source.cursor().read())
    assert len(batches) > 3
    assert rows_of(batches) == [(basket,) for basket in BASKETS["items"].to_pylist()]
    for at, batch in enumerate(batches, 1):
        assert rows_of(source.cursor().read(position=batch.position)) == rows_of(batches[at:])


def labels(data, method=None, **options):
    return sc.cluster(sc.Source(data, **options), method).labels.tolist()


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """A table of categories and numbers with gaps, and its labels from Parquet."""
    table = grouped_table(300)
    weight = table["segment"].to_numpy() + np.random.default_rng(0).normal(size=300).round(3)
    table = table.append_column("weight", pa.array(weight, mask=np.arange(300) % 17 == 0))
    (path := tmp_path_factory.mktemp("mixed") / "rows").write_bytes(to.parquet(table))
    expected = labels(path, sc.MinCEntropy(clusters=3), key="id")
    assert len(set(expected)) == 3
    return table, expected


WRITERS = [to.csv, to.parquet, to.arrow, to.arrow_stream, to.json_lines, to.arff, to.workbook]


@pytest.mark.parametrize("write", WRITERS, ids=lambda write: write.__name__)
def test_gives_the_labels_of_parquet_however_it_is_packed(mixed, save, pipe, write):
    table, expected = mixed
    content = write(table)
    plain = to.read(save(content))
    for data in (save(content), pipe(to.PACKERS["zstd"](content))):
        assert labels(data, sc.MinCEntropy(clusters=3), key="id") == expected
    for name, pack in to.PACKERS.items():
        assert to.read(save(pack(content), name)) == plain
    assert to.read(pipe(content)) == plain


def test_baskets_give_the_labels_of_parquet(save):
    expected = labels(save(to.parquet(BASKETS)), sc.Clope(1.5), item="items")
    assert len(set(expected)) > 1
    assert labels(save(spmf(BASKETS)), sc.Clope(1.5)) == expected
    assert labels(save(to.json_lines(BASKETS["items"].to_pylist())), sc.Clope(1.5)) == expected


@pytest.mark.parametrize("write", [to.json_lines, to.workbook, to.arrow], ids=lambda w: w.__name__)
def test_a_paused_job_ends_as_an_unbroken_one(tmp_path, save, small_blocks, mixed, write):
    source = sc.Source(save(write(mixed[0])), key="id", columns=[f"c{j}" for j in range(12)])
    whole, paused = (sc.Job(tmp_path / name, source, sc.Clope(1.5)) for name in "ab")
    whole.run()
    assert paused._run(Impatient(1)).state == "paused"
    assert sc.Job.open(tmp_path / "b").run().state == "done"
    assert by_key(paused.labels()) == by_key(whole.labels())


@pytest.mark.parametrize("write", WRITERS[2:], ids=lambda write: write.__name__)
def test_a_folder_gives_its_partitions_in_any_order_of_columns(save, tmp_path, write):
    save(write(pa.table({"a": [1], "b": ["x"]})), "data/shop=007/one")
    save(write(pa.table({"b": ["y"], "a": [2]})), "data/shop=8/two")
    assert to.read(tmp_path / "data") == {"a": [1, 2], "b": ["x", "y"], "shop": ["007", "8"]}
