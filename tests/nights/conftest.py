import pyarrow.parquet as pq
import pytest

import streamclust as sc
from tests.jobs import by_key, parquet


class Nights:
    """One job on one Parquet file, run from the command line."""

    def __init__(self, root, cli):
        self.source, self.job, self.output = root / "t.parquet", root / "job", root / "out.parquet"
        self.cli, self.settings = cli, ["--key", "id", "--item", "items", "-r", 1.5]

    def __call__(self, table, *more):
        """With None for a table, the file stays as it is."""
        if table is not None:
            parquet(self.source, table)
        where = ["--job", self.job, "--output", self.output, "--json"]
        return self.cli("fit", self.source, *self.settings, *where, *more)

    def published(self):
        labels = pq.read_table(self.output)
        assert labels == sc.Job.open(self.job).labels().read_all()
        return by_key(labels.to_reader())


@pytest.fixture
def night(tmp_path, cli):
    return Nights(tmp_path, cli)
