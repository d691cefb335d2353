import numpy as np
import pytest

from streamclust.methods.shared.selection import select


def judge_by(curve, noise):
    return lambda ks: [curve(k) + np.random.default_rng(k).normal(0, noise, 2000) for k in ks]


@pytest.mark.parametrize("true", [1, 2, 5, 19, 20, 50, 77, 99, 100])
def test_finds_where_the_score_stops_rising(true):
    k, scores = select(judge_by(lambda k: min(k, true) + 1e-5 * k, 0.02), 100)
    assert k == true
    assert len(scores) < 32
    assert scores[0] == {"clusters": 1, "score": 0}


def test_a_gain_within_the_noise_is_not_taken():
    assert select(judge_by(lambda k: 0.05 * (k > 1), 0.1), 3)[0] == 2
    assert select(judge_by(lambda k: 0.05 * (k > 1), 5.0), 3)[0] == 1
