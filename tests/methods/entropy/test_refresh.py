from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score as ari

from streamclust._ext.rows import Rows
from streamclust.methods.base import UNPLACED, RowLayout
from streamclust.methods.entropy import MinCEntropy
from tests.methods.driver import MemoryDataset, fit, rows_of
from tests.methods.entropy import tables
from tests.methods.lifecycle import assert_counts_match, refresh, restored


class Nights:
    """A job over a changing choice of a table's rows. Every night reverses the item codes."""

    def __init__(self, method, data, truth, chosen):
        self.method, self.data, self.truth, self.chosen = method, data, truth, chosen
        self.learner, self.labels = fit(method, tables.part(data, chosen))
        self.count = 0

    def next(self, keep, added):
        """Returns the share of unchanged rows that kept their slot."""
        table, old = self.data.table, self.labels[keep]
        flip = np.arange(self.data.layout.items)[::-1]
        rows = Rows(table.offsets, flip[table.items], numbers=table.numbers, given=table.given)
        self.data, self.count = replace(self.data, table=rows), self.count + 1
        self.chosen = np.concatenate([self.chosen[keep], added])
        tonight = tables.part(self.data, self.chosen, self.count)
        start = np.concatenate([old, np.full(len(added), UNPLACED, dtype=np.int32)])
        self.learner, self.labels = refresh(self.method, self.learner, tonight, flip, start)
        assert_counts_match(self.learner, tonight.table, self.labels)
        assert np.mean(self.learner.predict(tonight.table) == self.labels) >= 0.99
        return np.mean(self.labels[: len(old)] == old)

    @property
    def ari(self):
        return ari(self.truth[self.chosen], self.labels)


def test_ten_nights_neither_drift_nor_grow():
    data, truth = tables.planted(7000, noise=0.2)
    nights = Nights(MinCEntropy(max_clusters=8), data, truth, np.arange(4100))
    rng = np.random.default_rng(0)
    for first in range(4100, 6500, 240):
        assert nights.next(rng.random(len(nights.chosen)) > 0.01, first + np.arange(240)) >= 0.99
    assert nights.ari > 0.97
    assert nights.learner.features.slots == 5


@pytest.mark.parametrize(
    "make", [tables.planted, tables.subspaces, partial(tables.mixed, groups=5)]
)
@pytest.mark.parametrize(
    ("clusters", "arrives", "leaves", "born"),
    [
        ("auto", True, False, True),
        ("auto", False, True, False),
        ("auto", True, True, True),
        (4, True, True, True),
        (4, True, False, False),
    ],
)
def test_segments_come_and_go(make, clusters, arrives, leaves, born):
    data, truth = make(1500)
    method = MinCEntropy(clusters=clusters, max_clusters=8, starts=2)
    nights = Nights(method, data, truth, np.flatnonzero(truth > 0))
    leaving = truth[nights.chosen] == 1
    its_slot = np.bincount(nights.labels[leaving]).argmax()
    assert nights.next(~(leaving & leaves), np.flatnonzero(truth == 0)[: 80 * arrives]) >= 0.99
    n = nights.learner.features.n
    assert len(n) == 4 + born
    assert np.flatnonzero(n == 0).tolist() == [its_slot] * leaves
    assert nights.learner.identities().tolist() == list(range(len(n)))
    if born == arrives:
        assert nights.ari > 0.97


def test_a_table_of_wholly_new_items_gets_new_clusters():
    (data, truth), method = tables.planted(600), MinCEntropy(clusters=5)
    unplaced = np.full(data.rows, UNPLACED, dtype=np.int32)
    _, labels = refresh(method, fit(method, data)[0], data, np.full(600, -1), unplaced)
    assert labels.min() >= 5
    assert ari(truth, labels) > 0.97


@pytest.mark.parametrize("kind", ["quadratic", "unlike", "gaussian"])
def test_the_variants_refresh(kind):
    data, truths = tables.groupings(600, 1 + (kind == "unlike"))
    truth, settings = truths[0], {"objective": "quadratic"}
    if kind == "unlike":
        data, settings = tables.with_given(data, truths[1]), {"unlike": "g0"}
    elif kind == "gaussian":
        (data, truth), settings = tables.blobs(600), {"kernel": kind}
    method = MinCEntropy(clusters=3, max_clusters=10, starts=2, **settings)
    nights = Nights(method, data, truth, np.arange(500))
    assert nights.next(np.arange(500) >= 10, np.arange(500, 600)) >= 0.99
    assert nights.ari > 0.97


def test_a_refresh_may_bring_new_given_classes():
    data, (truth, given) = tables.groupings(600, 2)
    method = MinCEntropy(clusters=3, unlike="g0", max_clusters=10, starts=2)
    nights = Nights(method, tables.with_given(data, given), truth, np.arange(500))
    nights.data = tables.with_given(data, np.where(np.arange(600) < 500, given + 2, given % 2))
    assert nights.next(np.arange(500) >= 10, np.arange(500, 600)) >= 0.99
    assert nights.ari > 0.97


@pytest.mark.parametrize("objective", ["shannon", "quadratic"])
def test_appended_rows_may_bring_new_items(objective):
    data, method = tables.planted(400)[0], MinCEntropy(clusters=5, objective=objective)
    learner, labels = fit(method, data)
    learner = restored(method, learner, RowLayout(602))
    added = rows_of([[*data.table.slice(0, 1).items, 600], [601]])
    new = np.full(2, UNPLACED, dtype=np.int32)
    assert learner.assign(added, new) == 2
    assert new[0] == labels[0]
    both = MemoryDataset(Rows.concatenate([data.table, added]), RowLayout(602))
    assert_counts_match(learner, both.table, np.concatenate([labels, new]))
    assert learner.features.n.sum() == 402
