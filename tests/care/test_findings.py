"""What is found, and what is not."""

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from bench.suites.care import TABLE_V, coefficient_error, table_v
from streamclust.methods.care import search
from tests.reference import care as reference

sizes = pytest.mark.parametrize("rows", [300, 6000])


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def find(columns, **options):
    return sc.correlations(pa.table(columns), **options)


def equations(columns, **options):
    return [str(finding) for finding in find(columns, **options)]


def test_table_v_leads_the_four_million_sets():
    found = sc.correlations(table_v(120))
    assert found.sets == 4_087_875
    assert coefficient_error(found.to_dict()["correlations"]) <= 0.15
    assert len(found) <= 6


def test_table_v_is_refined_on_all_rows():
    planted = [name for _, equation in TABLE_V for name in equation]
    found = sc.correlations(table_v(60_000).select(planted))
    assert coefficient_error(found.to_dict()["correlations"]) <= 0.02
    assert [0.5 < finding.support < 0.62 for finding in found] == [True] * 3


@pytest.mark.parametrize("deletion", ["distance", "successive"])
def test_wages(public_data, deletion):
    [finding] = sc.correlations(public_data / "CPS1985.csv", deletion=deletion)
    assert finding.equation == "age = education + experience + 6"
    assert finding.columns == ["education", "experience", "age"]
    assert (finding.coefficients, finding.intercept) == ([-1, -1, 1], 6)
    assert finding.support == 533 / 534


@pytest.mark.parametrize(
    ("deletion", "rank"), [("distance", 1), ("distance", 2), ("successive", 1)]
)
def test_the_sets_are_the_references(rng, deletion, rank):
    x = rng.normal(size=(6, 30))
    x[1], x[2, :27] = 2 * x[0], -x[0, :27]
    x[5, 3:] = x[3, 3:] - x[4, 3:]
    x += rng.normal(0, 0.005, x.shape)
    options = {"rank": rank, "epsilon": 1e-4, "delta": 0.85, "max_size": 3, "deletion": deletion}
    expected = reference.minimal_sets(x.T.tolist(), **options)
    found = find({str(i): column for i, column in enumerate(x)}, **options)
    assert sorted(tuple(map(int, finding.columns)) for finding in found) == sorted(expected) != []


def test_a_matrix_is_a_table(rng):
    matrix = rng.normal(size=(50, 2)) @ [[1, 0, 3], [0, 1, 0]]
    assert [str(finding) for finding in sc.correlations(matrix)] == ["c2 = 3 * c0"]


def test_supersets_are_pruned(rng):
    a, b, c, d = rng.normal(size=(4, 200))
    found = find({"a": a, "b": b, "c": c, "d": d, "twice": 2 * a + 1})
    assert [str(finding) for finding in found] == ["twice = 2 * a + 1"]
    assert (found.sets, found.pruned) == (25, 6)


@sizes
def test_the_fields_say_what_the_rows_do(rng, rows):
    a, b = rng.normal(size=(2, rows)) * [[1000], [0.01]] + [[5], [70]]
    on = rng.random(rows) < 0.7
    c = np.where(on, 0.003 * a - 200 * b + 11 + rng.normal(0, 0.01, rows), rng.normal(size=rows))
    [finding] = find({"a": a, "b": b, "c": c})
    errors = np.dot(finding.coefficients, [a, b, c]) - finding.intercept
    assert finding.coefficients[finding.columns.index(finding.subject)] == 1
    assert finding.support == pytest.approx(on.mean(), abs=0.01)
    assert finding.rmse == pytest.approx(np.sqrt(np.mean(errors[on] ** 2)), rel=0.05)
    nearest = np.array([a, b, c]).T[np.argsort(np.abs(errors))[: rows // 2]]
    assert finding.objective == pytest.approx(reference.fit(nearest.tolist(), 1)[0], rel=0.1)
    at_points = np.abs(np.dot(finding.points, finding.coefficients) - finding.intercept)
    assert len(at_points) == 300
    assert at_points[finding.supporting].max() < 4 * finding.rmse
    assert at_points[np.logical_not(finding.supporting)].min() > 2 * finding.rmse


@sizes
@pytest.mark.parametrize("others", ["wild", "elsewhere", "parallel", "null", "infinite"])
def test_the_other_rows_do_not_hide_a_relation(rng, rows, others):
    a, b, noise = rng.normal(size=(3, rows))
    rest = {"wild": 100 * noise, "elsewhere": 50 + noise, "parallel": a + 2 * b + 4}
    rest |= {"null": np.nan, "infinite": np.inf}
    c = np.where(np.arange(rows) < 0.65 * rows, a + 2 * b, rest[others])
    [finding] = find({"a": a, "b": b, "c": c})
    assert (finding.equation, finding.support) == ("c = a + 2 * b", pytest.approx(0.65, abs=0.004))
    assert not find({"a": a, "b": b, "c": c}, delta=0.8)


def test_the_whole_table_overrules_the_sample(rng, caplog):
    a, b = rng.normal(size=(2, 20_000))
    caplog.set_level("INFO")
    for on, expected in ((10_000, ["b = a"]), (9_999, [])):
        assert equations({"a": a, "b": np.where(np.arange(20_000) < on, a, b + 99)}) == expected
    assert caplog.text.count("held on the sample but not on the whole table") == 1


@sizes
@pytest.mark.parametrize("kind", ["binary", "skewed", "mostly zero", "zero together", "sentinel"])
def test_unrelated_columns_give_nothing(rng, rows, kind):
    x = rng.normal(size=(6, rows))
    x = {
        "binary": (x > 0) * 1,
        "skewed": np.exp(2 * x),
        "mostly zero": x * (rng.random(x.shape) < 0.3),
        "zero together": x * (rng.random(rows) < 0.4),
        "sentinel": np.where(rng.random(rows) < 0.02, -9999, x),
    }[kind]
    assert equations({f"c{i}": column for i, column in enumerate(x)}) == []


@sizes
def test_a_total_is_found_although_one_part_is_mostly_zero_and_cents_are_rounded(rng, rows):
    net, fee = rng.lognormal(3, 1, rows), rng.lognormal(4, 1, rows) * (rng.random(rows) < 0.3)
    [finding] = find({"total": (net + fee).round(2), "net": net.round(2), "fee": fee.round(2)})
    assert (finding.equation, finding.support) == ("total = net + fee", 1)


@sizes
def test_large_offsets_lose_nothing(rng, rows):
    start, wait = rng.integers(1000, size=(2, rows))
    start += 1_700_000_000_123_456_789
    columns = {"start": start, "wait": wait, "end": start + wait + 5}
    assert equations(columns) == ["end = start + wait + 5"]
    assert equations({k: v.astype(str) for k, v in columns.items()}) == ["end = start + wait + 5"]
    moments = {name: pa.array(columns[name], pa.timestamp("ns")) for name in ("start", "end")}
    [finding] = find(columns | moments)
    assert finding.equation == "end = start + 1e-09 * wait + 5e-09"
    assert finding.units == dict.fromkeys(moments, "seconds since 1970-01-01")


def test_a_higher_rank_gives_that_many_equations(rng):
    a, b = rng.normal(size=(2, 100))
    [finding] = find({"a": a, "b": b, "c": 2 * a + 1, "d": 3 - a}, rank=2)
    both = [finding, *finding.others]
    assert len({each.subject for each in both}) == 2
    for each in both:
        assert np.dot(each.coefficients, [a, 2 * a + 1, 3 - a]) == pytest.approx(each.intercept)


def test_a_flood_of_findings_is_cut_to_the_strongest(rng, monkeypatch):
    monkeypatch.setattr(search, "MOST_CANDIDATES", 5)
    a = rng.normal(size=200)
    found = find({f"c{i}": a + rng.normal(0, 1e-4 * 2**i, 200) for i in range(8)}, max_size=2)
    assert found[0].columns == ["c0", "c1"]
    assert [f.objective for f in found] == sorted(f.objective for f in found)
    assert "28 sets passed, and only the 5 strongest" in found.warnings[0]


def test_a_hopeless_search_is_refused_with_advice(rng):
    wide = {f"c{i}": column for i, column in enumerate(rng.normal(size=(600, 5)))}
    with pytest.raises(sc.InputError, match=r"5,382,164,750 sets.*`max_size=3` .*468 columns"):
        find(wide)
    with pytest.raises(sc.InputError, match='deletion="distance"'):
        find(wide, max_size=3, deletion="successive")
    with pytest.raises(sc.InputError, match="the limit is 10"):
        find(wide, max_size=2, max_sets=10)
    # Columns that will be set aside do not count.
    assert (
        find({name: ["word"] * 5 for name in wide} | {"a": wide["c0"], "b": wide["c1"]}).sets == 1
    )


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("rank", 0), ("rank", 4), ("rank", 1.5), ("epsilon", 0), ("epsilon", float("nan"))],
        *[("delta", 50), ("max_size", 1), ("deletion", "x"), ("seed", -1), ("threads", 0)],
        *[("memory", "lots"), ("time_limit", "1h"), ("max_sets", 0)],
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(sc.InputError, match=f"`{name}"):
        find({"a": [1, 2, 3], "b": [3, 1, 2]}, **{name: value})


@pytest.mark.parametrize("rows", [2, 3, 4])
def test_a_few_rows_prove_nothing(rng, rows):
    assert equations({name: rng.normal(size=rows) for name in "abcd"}) == []
