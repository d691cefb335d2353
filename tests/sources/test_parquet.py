import pyarrow.parquet as pq
import pytest

from streamclust.resources import Resources
from streamclust.sources.files import TextOptions, open_files
from tests.sources.contract import CursorContract


def opened(location):
    return open_files(location, TextOptions(), Resources())


class TestOneFile(CursorContract):
    @pytest.fixture
    def load(self, tmp_path):
        def store(table):
            pq.write_table(table, tmp_path / "data")
            return lambda: opened(tmp_path / "data")

        return store
