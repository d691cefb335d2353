"""However an initialisation is cut up and paused, it ends in the same place."""

import io
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import streamclust as sc
from streamclust.methods.base import Previous
from streamclust.methods.shared import steps
from tests.methods.driver import MemoryDataset, fit
from tests.methods.entropy import tables

WIDE, _ = tables.groupings(240, 2)
CASES = {
    "entropy": (sc.MinCEntropy(max_clusters=5, starts=2), WIDE),
    "unlike": (
        sc.MinCEntropy(clusters=4, starts=2, unlike="g0"),
        tables.with_given(WIDE, np.arange(240) % 3),
    ),
    "gaussian": (
        sc.MinCEntropy(clusters=5, starts=1, kernel="gaussian", landmarks=12),
        tables.blobs(240)[0],
    ),
    "subcad": (sc.Subcad(clusters=6, starts=3), WIDE),
    "forward": (sc.ForwardSearch(starts=20), WIDE),
}


@dataclass
class Recorded(MemoryDataset):
    """Keeps each step's result as a checkpoint does."""

    saved: dict = field(default_factory=dict)
    asked: list = field(default_factory=list)

    def step(self, name, compute):
        if name not in self.saved:
            np.save(file := io.BytesIO(), compute(), allow_pickle=False)
            self.saved[name] = file.getvalue()
        self.asked.append(name)
        return np.load(io.BytesIO(self.saved[name]))


def arrays(learner):
    return {name: array.tobytes() for name, array in learner.state().arrays.items()}


@pytest.mark.parametrize(
    ("name", "refreshing"),
    [*((name, False) for name in CASES), ("entropy", True), ("gaussian", True), ("subcad", True)],
)
def test_small_steps_and_pauses_change_nothing(name, refreshing, monkeypatch):
    method, data = CASES[name]
    previous = Previous(fit(method, data)[0], lambda rows: rows)

    def begin(data):
        return method._refresh(data, previous) if refreshing else method._start(data)

    usual, cut = Recorded(data.table, data.layout), Recorded(data.table, data.layout)
    expected = begin(usual).state().arrays
    monkeypatch.setattr(steps, "WORK", 30_000)
    learner = begin(cut)
    assert len(set(cut.asked)) == len(cut.asked) > len(usual.asked)
    for key, array in learner.state().arrays.items():
        np.testing.assert_allclose(array, expected[key], atol=1e-9)
    saved = list(cut.saved.items())
    for done in (1, 2, len(saved) // 7, len(saved) // 2, len(saved) - 3):
        again = Recorded(data.table, replace(data.layout, threads=2), saved=dict(saved[:done]))
        assert arrays(begin(again)) == arrays(learner)
        assert again.saved == cut.saved


def test_parts_cover_everything_within_the_budget():
    parts = steps.parts(10, 3 * steps.WORK)
    assert [(part.start, part.stop) for part in parts] == [(0, 3), (3, 6), (6, 9), (9, 10)]
    assert steps.parts(2, 9 * steps.WORK) == [slice(0, 1), slice(1, 2)]
