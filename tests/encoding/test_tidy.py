"""A value is the same item whichever source it came from."""

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import csv

import streamclust as sc
from streamclust._ext.dictionary import is_plain
from streamclust.encoding.roles import Roles
from streamclust.runtime.arrays import buffers_of
from streamclust.sources.tidy import BLANKS, composed, tidied
from tests.jobs import clusters_of, fitted, parquet

TEXTS = st.lists(st.text("ab \t\0\xa0\ufeffe\u0301é", max_size=4), max_size=6)
UNTIDY = pa.table(
    {
        "x": ["a ", "a", " a", "cafe\u0301", "café", "café\xa0"] * 10,
        "y": ["p q", "p\xa0q", "p q ", "r", "r\t", " ? "] * 10,
    }
)


@given(TEXTS, st.integers(0, 2))
def test_tidying_matches_the_reference(texts, start):
    array, texts = pa.array(texts, pa.string())[start:], texts[start:]
    assert tidied(array).to_pylist() == [composed(text.strip(BLANKS)) for text in texts]
    plain = all(t.isascii() and (not t or min(t[0], t[-1]) > " ") for t in texts)
    assert is_plain(*buffers_of(array)) == plain


@pytest.mark.parametrize("kind", ["parquet", "csv", "memory", "database"])
def test_every_source_gives_the_same_items(tmp_path, kind):
    import duckdb

    csv.write_csv(UNTIDY, tmp_path / "t.csv")
    with duckdb.connect(tmp_path / "t.duckdb") as database:
        database.from_arrow(UNTIDY).create("t")
    sources = {
        "parquet": parquet(tmp_path / "t.parquet", UNTIDY),
        "csv": tmp_path / "t.csv",
        "memory": UNTIDY,
        "database": tmp_path / "t.duckdb",
    }
    job = fitted(tmp_path / "job", sc.Source(sources[kind], missing=" ?"))
    assert [c.occ for c in job.model.clusters] == [
        {"x=a": 30, "y=p q": 30},
        {"x=café": 30, "y=r": 20},
    ]
    for other in sources.values():
        assert job.model.predict(other).read_all()["cluster"].to_pylist() == [*clusters_of(job)]


def test_baskets_and_compared_columns_are_tidied_but_keys_are_not(tmp_path):
    lines = pa.table({"k": ["1 ", "1 ", "1"], "item": ["tea ", "tea", " "], "c": ["u", "u ", "v"]})
    job = fitted(tmp_path, sc.Source(lines, key="k", item="item"))
    assert job.labels().read_all().to_pydict() == {"k": ["1", "1 "], "cluster": [-1, 0]}
    assert job.describe(compare="c").comparison.counts == {-1: {"v": 1}, 0: {"u": 1}}


def test_a_job_from_before_tidying_keeps_its_items_and_labels_their_export(tmp_path, monkeypatch):
    table = pa.table({"x": ["a ", " a", "b ", "b "] * 5})
    with monkeypatch.context() as patch:
        patch.setattr("streamclust.engine.screen.first_roles", lambda *_: Roles(columns=["x"]))
        job = fitted(tmp_path / "job", table)
    assert job.run().unchanged
    assert [c.occ for c in job.model.clusters] == [{"x=a ": 5}, {"x= a": 5}, {"x=b ": 10}]
    csv.write_csv(table, tmp_path / "t.csv")
    predicted = job.model.predict(tmp_path / "t.csv").read_all()["cluster"].to_pylist()
    assert predicted == [0, 0, 2, 2] * 5
