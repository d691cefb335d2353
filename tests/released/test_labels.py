"""The same rows, settings and seed give the labels that they gave in the first release.

A digest that changes means that users' clusters change with the upgrade. The default objective's
are those of the mixture, which gives a new job other labels than the first release did.
"""

import hashlib
import random

import pyarrow as pa
import pytest

import streamclust as sc
from tests.jobs import clusters_of

ROWS = 600


def table_of(make_row):
    """Four groups, and a fifth in the rows that a refresh adds."""
    # Python keeps the stream of `random()` the same in every version, and NumPy does not.
    chance = random.Random(0).random
    groups = [int(chance() * (4 if n < ROWS else 5)) for n in range(ROWS + 200)]
    return pa.Table.from_pylist([{"id": n} | make_row(g, chance) for n, g in enumerate(groups)])


def basket(group, chance):
    def item():
        return int(chance() * 80) if chance() < 0.25 else 12 * group + int(chance() * 16)

    return {"items": [item() for _ in range(3 + int(chance() * 8))]}


def cells(group, chance):
    """Fifteen columns follow the group, and five another grouping. A few cells are missing."""

    def cell(usual):
        luck = chance()
        return None if luck < 0.03 else "abcde"[int(chance() * 5) if luck < 0.45 else usual]

    side = int(chance() * 3)
    row = {f"c{j}": cell((group * (1 + j % 4) + j) % 5 if j < 15 else side) for j in range(20)}
    return row | {"group": group}


def point(group, chance):
    return {f"x{j}": 1.5 * (j == group) + chance() + chance() + chance() for j in range(5)}


def mixed(group, chance):
    return point(group, chance) | dict(list(cells(group, chance).items())[:4])


BASKETS = table_of(basket), {"item": "items"}
WIDE = table_of(cells), {"exclude": "group"}
GROUPED = WIDE[0], {}
POINTS = table_of(point), {}
BINNED = table_of(mixed), {"bin": [f"x{j}" for j in range(5)]}

#: The rows, the method, and the clusters and digest after a fit and after a refresh.
CASES = {
    "clope": (BASKETS, sc.Clope(repulsion=1.8), "215:dfee027b 238:a2279961"),
    "clope wide": (WIDE, sc.Clope(repulsion=2.1), "3:a5caac11 3:33055a2a"),
    "clope chosen r": (BASKETS, sc.Clope(seed=1), "12:607c3f99 8:4e52ae33"),
    "clope given k": (BASKETS, sc.Clope(repulsion=2, clusters=5), "5:82ed1299 5:59d9807b"),
    "clope auto k": (BASKETS, sc.Clope(repulsion=2, clusters="auto"), "4:fc1d8366 4:57b147c1"),
    "subcad given k": (WIDE, sc.Subcad(clusters=5, seed=1), "5:e2a99b68 5:d28cb116"),
    "subcad auto k": (WIDE, sc.Subcad(), "11:192e978d 11:803ce9ad"),
    "default": (WIDE, None, "4:ed7d2392 5:67a946a8"),
    "default baskets": (BASKETS, None, "4:a587bb2a 5:010a3812"),
    "entropy given k": (WIDE, sc.MinCEntropy(clusters=6, seed=1), "6:7462f851 6:170b722a"),
    "quadratic": (
        BASKETS,
        sc.MinCEntropy(clusters=4, objective="quadratic"),
        "4:aa49a040 4:1fd1957b",
    ),
    "unlike": (GROUPED, sc.MinCEntropy(clusters=3, unlike="group"), "3:f9c7ac34 3:948998c6"),
    "gaussian": (POINTS, sc.MinCEntropy(clusters=4, kernel="gaussian"), "4:7eae21bd 4:0af64b97"),
    "landmarks": (POINTS, sc.MinCEntropy(kernel="gaussian", landmarks=30), "4:73a9e9cb 4:7fa55ab2"),
    "bin": (BINNED, sc.MinCEntropy(), "4:0352fc3c 5:d5b6eee3"),
    "forward": (WIDE, sc.ForwardSearch(), "4:135cfed2 4:185dd516"),
    "forward weighted": (
        BASKETS,
        sc.ForwardSearch(starts=100, weights="inverse-variance"),
        "4:84b48c94 4:0863ce1b",
    ),
}


def digest(job):
    labels = clusters_of(job)
    code = hashlib.sha256(labels.astype("<i4").tobytes()).hexdigest()[:8]
    return f"{len(set(labels[labels >= 0]))}:{code}"


@pytest.mark.parametrize(("data", "method", "released"), CASES.values(), ids=CASES)
def test_a_fit_and_a_refresh_give_the_released_labels(tmp_path, data, method, released):
    table, shape = data
    # The refresh loses 40 rows, finds 20 with other contents, and gains 180.
    updated = table[-20:].set_column(0, "id", table["id"][40:60])
    found = []
    for rows in (table[:ROWS], pa.concat_tables([updated, table[60:-20]])):
        job = sc.Job(tmp_path, sc.Source(rows, key="id", **shape), method)
        job.run()
        found.append(digest(job))
    assert " ".join(found) == released


def measures(group, chance):
    a, b, c, d, e = (100 * chance() for _ in range(5))
    total = 1.2 * a + b + chance() if group else 200 * chance()
    row = {"a": a, "b": b, "c": c, "d": d, "e": e, "total": total}
    return row | {"f": 1.8 * c + 32 + chance(), "g": d - 2 * e + 0.5 * a + 2 * chance()}


#: Each equation with its support, for the first rows and then for those of a refresh.
EQUATIONS = [
    "f = 1.8 * c + 32.5 on 100.0%",
    "g = 0.5 * a + d - 2 * e + 1 on 100.0%",
    "total = 1.201 * a + b + 0.5 on 76.0%",
    "f = 1.8 * c + 32.5 on 100.0%",
    "g = 0.5 * a + d - 2 * e + 1 on 100.0%",
    "total = 1.201 * a + b + 0.45 on 75.8%",
]


@pytest.mark.parametrize("deletion", ["distance", "successive"])
def test_care_finds_the_released_equations(tmp_path, deletion):
    table, found = table_of(measures).drop_columns("id"), []
    for rows in (table[:ROWS], table[60:]):
        findings = sc.correlations(rows, deletion=deletion, job=tmp_path)
        found += [f"{each.equation} on {each.support:.1%}" for each in findings]
    assert found == EQUATIONS
