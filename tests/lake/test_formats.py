"""Every file format is read from object storage as it is from a disk."""

import pytest

from tests.jobs import grouped_table
from tests.sources.formats import writers as to

TABLE = grouped_table(50)


@pytest.mark.parametrize("packer", [None, "zstd", "xz", "zip"])
@pytest.mark.parametrize(
    "write",
    [to.parquet, to.arrow, to.arrow_stream, to.json_lines, to.arff, to.workbook],
    ids=lambda write: write.__name__,
)
def test_gives_the_same_rows(s3, bucket, write, packer):
    content = to.PACKERS.get(packer, bytes)(write(TABLE))
    assert to.read(s3.put(f"{bucket}/rows", content)) == TABLE.to_pydict()
