import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from streamclust._ext.features import Features
from streamclust.methods.base import RowLayout
from streamclust.methods.shared.subspace import subspaces
from tests.methods.driver import baskets, wide
from tests.reference import subcad as reference

tables = arrays(
    np.int64,
    st.tuples(st.integers(1, 12), st.integers(1, 6)),
    elements=st.integers(-1, 2),
    fill=st.nothing(),
)


def one_cluster(data):
    features = Features(data.layout.items, 2)
    features.add(data.table, np.ones(data.rows, dtype=np.int32))
    return features


@settings(max_examples=200)
@given(tables, st.sampled_from([1, 10**9 + 7]))
def test_equals_a_search_of_all_column_subsets(cells, copies):
    data = wide(cells)
    small = one_cluster(data)
    clusters, items, counts = small.entries()
    features = Features.from_entries(
        small.items, small.n * copies, clusters, items, counts * copies
    )
    assert subspaces(features, data.layout) == [[], reference.subspace(cells.tolist())]


def test_one_row_in_twenty_billion_decides():
    half = 10**10
    layout = RowLayout(4, ("even", "uneven"), np.array([0, 0, 1, 1], dtype=np.int32))
    counts = [half, half, half + 1, half - 1]
    features = Features.from_entries(4, [2 * half], [0] * 4, range(4), counts)
    assert subspaces(features, layout) == [[1]]


def test_rows_agree_on_a_column_that_they_all_lack():
    data = wide([[0, -1], [1, -1], [2, -1]])
    assert subspaces(one_cluster(data), data.layout)[1] == [1]


def test_baskets_have_no_subspace():
    data = baskets([[0, 1], [1]])
    assert subspaces(one_cluster(data), data.layout) == [[], []]
