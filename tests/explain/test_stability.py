"""Real clusters come back in fits of random halves, and forced ones do not."""

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from bench.datasets import planted_baskets
from streamclust.explain import sample
from streamclust.explain.stability import _similarities, stabilities, word
from streamclust.runtime.control import Control, Pause
from streamclust.runtime.resources import Resources
from streamclust.store import spool
from tests.explain.fitted import fitted, merge


def of(reader, threads=1):
    return stabilities(reader, Resources(threads=threads), Control())


def blocks(rows=300):
    """Each of three groups agrees on its own six columns."""
    rng = np.random.default_rng(0)
    cells = np.where(
        np.arange(18)[:, None] % 3 == np.arange(rows) % 3, 0, rng.integers(1, 4, (18, rows))
    )
    return pa.table({f"c{j}": column.astype(str) for j, column in enumerate(cells)})


@pytest.mark.parametrize(
    "method",
    [
        sc.MinCEntropy(clusters=3),
        sc.Clope(clusters="auto"),
        sc.Subcad(),
        sc.ForwardSearch(starts=50),
    ],
    ids=lambda method: method.name,
)
def test_planted_groups_are_stable(tmp_path, method):
    found = of(fitted(tmp_path, blocks(), method))
    assert list(found) == [0, 1, 2]
    assert min(found.values()) > 0.95


def test_clusters_forced_on_noise_are_not_whatever_the_threads(tmp_path):
    rng = np.random.default_rng(0)
    baskets = [rng.choice(60, 6, replace=False).tolist() for _ in range(300)]
    reader = fitted(tmp_path, baskets, sc.MinCEntropy(clusters=3, starts=1))
    found = of(reader)
    assert 0.1 < min(found.values()) <= max(found.values()) < 0.6
    assert of(reader, threads=2) == found


def test_a_merged_cluster_is_compared_with_unions(tmp_path):
    reader = fitted(tmp_path, blocks(), sc.MinCEntropy(clusters=3))
    merge(reader, 2, into=0)
    assert of(reader) == {0: 1, 1: 1}


def test_similarity_is_jaccards_unless_chance_explains_it():
    ours = np.repeat(np.arange(4, dtype=np.int32), 25)
    found = _similarities(ours, np.ones(5, int), np.roll(ours, 5).astype(np.int64))
    assert found[:4] == pytest.approx([20 / 30] * 4)
    assert np.isnan(found[4])
    nearly_all = (np.arange(100) < 10).astype(np.int32)
    unrelated = (np.arange(100) % 10 == 0).astype(np.int64)
    assert _similarities(nearly_all, np.ones(2, int), unrelated)[0] < 0.6
    assert _similarities(nearly_all, np.ones(2, int), nearly_all.astype(np.int64))[0] == 1


def test_a_single_row_and_a_stop(tmp_path):
    reader = fitted(tmp_path, [["tea"], []])
    assert of(reader) == {0: 1}
    (control := Control()).stop()
    with pytest.raises(Pause):
        stabilities(reader, Resources(), control)


def test_the_sample_of_a_sorted_table_has_every_cluster_from_few_segments(tmp_path, monkeypatch):
    monkeypatch.setattr(spool, "SEGMENT_ROWS", 100)
    monkeypatch.setattr(sample, "_SEGMENTS", 2)
    table = planted_baskets(2000, segments=4, noise=0).sort_by("segment")
    batches = pa.RecordBatchReader.from_batches(table.schema, table.to_batches(100))
    reader = fitted(tmp_path, batches, sc.MinCEntropy(clusters=4), item="items")
    assert len(reader.rows.segments) == 20
    read, files = [], type(reader.rows.files)
    original = files.read_batch
    monkeypatch.setattr(files, "read_batch", lambda *given: read.append(1) or original(*given))
    rows, slots = sample.sample_of(reader, reader.model.codebook, 200, Control())
    assert np.bincount(slots) == pytest.approx(reader.model.learner.features.n / 10, abs=1)
    assert np.array_equal(reader.model.learner.predict(rows), slots)
    assert len(read) <= 6


def test_the_word_agrees_with_the_figure_as_shown():
    values = [0.594, 0.596, 0.744, 0.746]
    assert [*map(word, values)] == ["unstable", "doubtful", "doubtful", "stable"]
