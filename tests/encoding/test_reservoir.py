from itertools import pairwise

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamclust._ext.rows import Rows
from streamclust.encoding.reservoir import Reservoir

ROWS = Rows(np.arange(301), np.arange(300))


def sample(size, seed, cuts=()):
    reservoir, bounds = Reservoir(size, seed), [0, *sorted(cuts), 300]
    for start, stop in pairwise(bounds):
        chosen, ranks = reservoir.candidates(start, stop - start)
        reservoir.keep(ROWS.take(start + chosen), ranks)
    return reservoir.rows.items.tolist()


@given(size=st.integers(1, 400), seed=st.integers(0, 2**70), cuts=st.lists(st.integers(0, 300)))
def test_a_sample_is_the_front_of_one_shuffle_however_the_stream_is_cut(size, seed, cuts):
    whole = sample(300, seed)
    assert sorted(whole) == list(range(300))
    assert sample(size, seed, cuts) == whole[:size]


def test_every_row_is_as_likely_as_any_other():
    counts = np.bincount([row for seed in range(1_000) for row in sample(30, seed)], minlength=300)
    chi_squared = ((counts - 100) ** 2 / 90).sum()
    assert 230 < chi_squared < 380  # 299 degrees of freedom
