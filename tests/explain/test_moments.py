import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamclust.store.moments import Moments


@given(st.integers(0, 10_000), st.integers(0, 30))
def test_the_moments_of_two_blocks_add_up_to_those_of_all_known_cells(seed, cut):
    rng = np.random.default_rng(seed)
    values, clusters = rng.normal(1e9, 1, (30, 2)), rng.integers(-1, 4, size=30, dtype=np.int32)
    values[rng.random(values.shape) < 0.2] = rng.choice([np.nan, np.inf, -1e200])
    found = Moments.of(values[:cut], clusters[:cut], 4) + Moments.of(values[cut:], clusters[cut:])
    for c, j in np.ndindex(4, 2):
        own = [x for x in values[clusters == c, j].tolist() if abs(x) < 1e150]
        assert found.count[c, j] == len(own)
        if own:
            assert found.mean[c, j] == pytest.approx(statistics.fmean(own), abs=1e-5)
            squares = statistics.pvariance(own) * len(own)
            assert found.squares[c, j] == pytest.approx(squares, abs=1e-4)
