import numpy as np
import pytest

from streamclust._ext.features import Features
from streamclust.methods.shared import ward as module
from streamclust.methods.shared.ward import gram, ward
from tests.methods.driver import rows_of
from tests.reference import ward as reference

SLOTS = 12


def features_of(sets, labels, items):
    features = Features(items, SLOTS)
    features.add(rows_of(sets), np.array(labels, dtype=np.int32))
    return features


def random_clusters(seed):
    rng = np.random.default_rng(seed)
    sets = [set(rng.zipf(1.3, rng.integers(1, 12)).clip(max=59).tolist()) for _ in range(150)]
    return sets, rng.choice([0, 1, 3, 4, 5, 6, 8, 9, 10], len(sets)).tolist()


@pytest.fixture(params=[60, 200_000], ids=["dense", "lists"])
def items(request):
    return request.param


@pytest.fixture(params=["matrix", "on demand"])
def _both_ways(request, monkeypatch):
    if request.param == "on demand":
        monkeypatch.setattr(module, "_MOST_FOR_MATRIX", 0)


@pytest.mark.usefixtures("_both_ways")
@pytest.mark.parametrize("k", [1, 2, 4, 7, 9, 20])
def test_matches_the_reference(items, k):
    sets, labels = random_clusters(k)
    groups = ward(features_of(sets, labels, items), k)
    assert groups.tolist() == reference.ward(sets, labels, SLOTS, k)


@pytest.mark.usefixtures("_both_ways")
def test_equal_clusters_still_give_k_groups():
    features = features_of([{1, 2}] * SLOTS, range(SLOTS), 3)
    assert len(set(ward(features, 5))) == 5


def test_gram_is_the_product_of_the_means(items):
    sets, labels = random_clusters(0)
    means = np.zeros((SLOTS, 60))
    for row, label in zip(sets, labels, strict=True):
        means[label, list(row)] += 1 / labels.count(label)
    assert gram(features_of(sets, labels, items)) == pytest.approx(means @ means.T)
