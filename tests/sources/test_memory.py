import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streamclust.errors import InputError
from streamclust.resources import Resources
from streamclust.sources.memory import open_memory
from tests.sources.contract import CursorContract, rows_of, sample


def opened(data):
    return open_memory(data, Resources())


class TestArrowTable(CursorContract):
    make = staticmethod(pa.table)

    @pytest.fixture
    def load(self):
        return lambda table: lambda: opened(self.make(table))


class TestPandas(TestArrowTable):
    make = staticmethod(pd.DataFrame.from_arrow)


class TestPolars(TestArrowTable):
    make = staticmethod(pl.DataFrame)


class TestLazyFrame(TestArrowTable):
    reopens = False
    make = staticmethod(lambda table: pl.DataFrame(table).lazy())


class TestRelation(TestArrowTable):
    reopens = False
    make = staticmethod(lambda table: duckdb.connect().from_arrow(table))


class TestArrowReader(TestArrowTable):
    reopens = False
    make = staticmethod(lambda table: table.to_reader())

    def test_an_empty_source_yields_no_rows(self):
        """Without a single batch, a reader looks just like one that was consumed."""
        empty = sample(20).to_batches()[0].slice(0, 0)
        assert rows_of(opened(pa.RecordBatchReader.from_batches(empty.schema, [empty]))) == []
        with pytest.raises(InputError, match="empty or was already consumed"):
            rows_of(opened(pa.RecordBatchReader.from_batches(empty.schema, [])))
