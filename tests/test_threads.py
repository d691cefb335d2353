import threading
import time
from functools import partial

import numpy as np
import pyarrow.csv
import pytest

import streamclust as sc
from bench import datasets
from streamclust.runtime.threads import in_order


@pytest.mark.parametrize("threads", [1, 4])
def test_results_and_then_an_error_come_in_their_turn(threads):
    def slow(n):
        time.sleep(0.002 * (n % 3))
        return n

    def tasks():
        yield from (partial(slow, n) for n in range(10))
        raise KeyError("after ten")

    found = []
    with pytest.raises(KeyError, match="after ten"):
        found.extend(in_order(tasks(), threads))
    assert found == list(range(10))


def test_leaving_early_starts_few_more_tasks_and_leaves_no_thread():
    begun, before = [], set(threading.enumerate())
    results = in_order((partial(begun.append, n) for n in range(1_000)), 3)
    next(results)
    results.close()
    assert len(begun) <= 4
    assert set(threading.enumerate()) <= before


def test_labels_do_not_depend_on_the_threads(tmp_path, monkeypatch):
    monkeypatch.setattr("streamclust.store.spool._ITEMS_A_BLOCK", 3_000)
    monkeypatch.setattr("streamclust.store.spool.SEGMENT_ROWS", 700)
    monkeypatch.setattr("streamclust.sources.files.text.blocks.BLOCK_BYTES", 20_000)
    table = datasets.planted_mixed(3_000).drop_columns("segment")
    pyarrow.csv.write_csv(table, path := tmp_path / "rows.csv")
    alone, shared = (sc.cluster(path, sc.MinCEntropy(clusters=11), threads=n) for n in (1, 5))
    assert len(set(alone.labels)) == 11
    assert np.array_equal(alone.labels, shared.labels)
