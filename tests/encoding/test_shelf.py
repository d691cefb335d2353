"""The files of a shuffle."""

import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.runtime.shelf import shelf_in


@pytest.mark.parametrize(
    "harm", [lambda b: b[:-9], lambda b: b[:-20] + b"x" + b[-19:], lambda _: b""]
)
def test_a_damaged_piece_is_never_used(tmp_path, harm):
    batch = pa.record_batch({"n": range(5)})
    with shelf_in(tmp_path) as shelf:
        shelf.put("rows", batch, [0, 2, 2, 5])
        assert [shelf.get("rows", j) for j in range(3)] == [batch[:2], None, batch[2:]]
        path = shelf.folder / "rows"
        path.write_bytes(harm(path.read_bytes()))
        with pytest.raises(sc.StreamclustError, match="not what was written"):
            shelf.get("rows", 2)
    assert not list(tmp_path.iterdir())
