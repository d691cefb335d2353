"""What keeps a command within --memory. The peaks themselves are measured in the bench."""

import gc
import weakref

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.encoding.items import IGNORED, UNKNOWN, Items
from streamclust.engine.context import Context
from streamclust.runtime.spill import Spill
from streamclust.store.model_state import ModelState
from tests.jobs import command, fitted, keyed_baskets, parquet


@pytest.mark.parametrize("model", ["job", "saved.model"])
def test_predict_refuses_a_model_before_loading_it(tmp_path, monkeypatch, capsys, model):
    path = parquet(tmp_path / "b.parquet", keyed_baskets(300))
    job = fitted(tmp_path / "job", sc.Source(path, item="items"))
    job.model.save(tmp_path / "saved.model")
    monkeypatch.setattr("streamclust.encoding.encoder._VOCABULARY_SHARE", 10**6)
    with pytest.raises(sc.MemoryBudgetError, match="known already"):
        job.model.predict(path)
    monkeypatch.delattr(ModelState, "from_arrays")
    outcome = command(capsys, "predict", tmp_path / model, path, "--output", tmp_path / "l.csv")
    assert outcome.status
    assert f"{job.status().items} distinct items that are known already" in outcome.err


def test_a_finished_run_leaves_no_model_for_the_garbage_collector(tmp_path, monkeypatch):
    models, save = [], Context.save_model
    monkeypatch.setattr(
        Context, "save_model", lambda self: models.append(weakref.ref(self.model)) or save(self)
    )
    gc.disable()
    try:
        for rows in (300, 330):
            fitted(tmp_path, sc.Source(keyed_baskets(rows), key="id", item="items"))
        assert {model() is None for model in models} == {True}
    finally:
        gc.enable()


def test_a_run_leaves_no_parquet_footer_for_the_garbage_collector(tmp_path, monkeypatch):
    def footers():
        # A footer is in a cycle only through its schema, which the collector does list.
        return sum(type(each) is pq.ParquetSchema for each in gc.get_objects())

    monkeypatch.setattr("streamclust.sources.files.stamps._SMALL_FILE", 0)
    path = parquet(tmp_path / "b.parquet", keyed_baskets(300))
    gc.collect()
    gc.disable()
    try:
        before = footers()
        fitted(tmp_path / "job", sc.Source(path, item="items"))
        assert footers() == before
    finally:
        gc.enable()


def test_items_are_found_by_column_and_text():
    def items(columns, column_of, values):
        table = pa.table({"column": pa.array(column_of, pa.int32()), "value": values})
        return Items.from_table(table, columns)

    ours = items("abc", [0, 1, 1, 2, 0, 0], ["x", "x", "y", "x", "new", "new"])
    theirs = items("BA", [0, 1], ["x", "x"])
    assert ours.codes_in(theirs).tolist() == [1, 0, UNKNOWN, IGNORED, UNKNOWN, UNKNOWN]


def test_a_spill_that_cannot_be_written_names_its_folder(tmp_path):
    (tmp_path / "file").touch()
    spill, batch = Spill(tmp_path / "file" / "scratch", 0), pa.record_batch({"n": [1]})
    spill.add(batch)
    with pytest.raises(sc.StreamclustError, match=r"Cannot write to .*scratch"):
        spill.add(batch)
