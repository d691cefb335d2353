from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamclust import MemoryBudgetError
from streamclust._ext.features import Features
from streamclust._ext.rows import Rows
from tests.methods.driver import rows_of

LABELLED = st.lists(
    st.tuples(st.lists(st.integers(0, 6), max_size=6), st.integers(-2, 39)), max_size=90
)


def occ_of(features):
    return {(c, item): count for c, item, count in zip(*map(list, features.entries()), strict=True)}


@given(labelled=LABELLED, items=st.sampled_from([7, 200_000]), grown=st.sampled_from([40, 300]))
def test_counts_match_plain_counters_in_either_layout(labelled, items, grown):
    rows = rows_of([row for row, _ in labelled])
    labels = np.array([label for _, label in labelled], np.int32)
    features = Features(items, 40)
    features.add(rows, labels)
    features.resize(grown)

    occ = Counter((c, item) for row, c in labelled if c >= 0 for item in set(row))
    assert occ_of(features) == occ
    assert list(occ_of(features)) == sorted(occ)
    for c in range(grown):
        counts = [count for (cluster, _), count in occ.items() if cluster == c]
        assert (features.n[c], features.s[c], features.w[c]) == (
            (labels == c).sum(),
            sum(counts),
            len(counts),
        )
    shared = [sum(occ[c, item] for item in set(row)) for row, c in labelled]
    assert features.shared(rows, labels).tolist() == shared
    assert occ_of(Features.from_entries(items, features.n, *features.entries())) == +occ


def test_a_huge_vocabulary_costs_only_what_is_occupied():
    features = Features(1_000_000, 1_000)
    features.add(
        Rows(np.arange(0, 1_000_001, 10), np.arange(1_000_000)),
        np.arange(100_000, dtype=np.int32) % 1_000,
    )
    assert features.w.sum() == 1_000_000
    assert features.nbytes < 60_000_000


def test_outgrowing_the_budget_names_the_settings():
    features = Features(50_000, 100, memory=1_200_000)
    with pytest.raises(MemoryBudgetError, match=r"`memory`.*`min_support`"):
        features.add(Rows([0, 50_000], np.arange(50_000)), np.zeros(1, np.int32))


@pytest.mark.parametrize("offsets", [[], [0, 4], [2, 1], [-1, 1]])
def test_rows_refuse_offsets_that_leave_their_items(offsets):
    with pytest.raises(ValueError, match="offsets"):
        Rows(offsets, [1, 2, 3])


def test_rows_are_sliced_taken_and_recoded():
    rows = rows_of([[0, 1], [], [1, 2, 3]], unknown=[0, 1, 0])
    assert rows.slice(1, 9).offsets.tolist() == [0, 0, 3]
    assert rows.take([2, 0]).items.tolist() == [1, 2, 3, 0, 1]
    recoded = rows.recode(np.array([5, -2, -1], np.int32), np.array([[7], [-1], [8]], np.int32))
    assert (recoded.offsets.tolist(), recoded.items.tolist()) == ([0, 2, 2, 3], [5, 7, 8])
    assert recoded.unknown.tolist() == [0, 1, 2]
    assert rows.sum_over_items(np.array([1, 10, 100, 1000], np.uint64)).tolist() == [11, 0, 1110]
