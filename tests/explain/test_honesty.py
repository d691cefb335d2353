"""Nothing that is shown of a cluster may be untrue of most of its rows, or say one thing twice."""

import re

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.explain.naming import shortened
from streamclust.explain.themes import themes_of
from tests.explain.samples import Page
from tests.jobs import fitted, parquet

BINNED = ["Tenure Months", "Monthly Charges", "Total Charges"]


@pytest.mark.parametrize(("k", "bins"), [(4, []), (5, BINNED), (20, BINNED)])
def test_telco(public_data, k, bins):
    source = sc.Source(public_data / "telco.csv", key="customerID", exclude="Churn", bin=bins)
    clusters = sc.cluster(source, sc.MinCEntropy(clusters=k)).model.clusters
    assert len({c.name for c in clusters}) == len({c._brief for c in clusters}) == k
    for c in clusters:
        for part in c.name.split(", "):
            assert "=" not in part or part.endswith("%)") or c.occ[part] >= c.n * 2 / 3
        for column in c.subspace:
            assert max(n for item, n in c.occ.items() if item.startswith(column)) >= c.n * 2 / 3
        assert len(re.findall("No internet|Internet Service=No", c._brief)) <= 1


def test_columns_that_repeat_each_other_are_told_once(cli, tmp_path):
    """Five columns say whether a row is online. Only `plan` tells the two offline groups apart."""
    group = np.repeat([0, 1, 2], [100, 100, 1000])
    columns = {f"net{j}": np.where(group < 2, "none", "yes") for j in range(5)}
    columns["plan"] = np.where(group < 2, group, np.arange(1200) % 2).astype(str)
    columns["sex"] = np.array(list("fm"))[np.arange(1200) // 2 % 2]
    labels = sc.cluster(pa.table(columns), sc.Clope(4), exclude="sex")
    assert [c.name for c in labels.model.clusters[:2]] == ["net0=none, plan=0", "net0=none, plan=1"]

    path = parquet(tmp_path / "t.parquet", pa.table(columns))
    summary = cli("fit", path, "-k", 2, "--job", tmp_path / "job").out
    assert summary.count("=none") == 1
    text = cli("describe", tmp_path / "job").out
    assert "The same counts as net0=none: net1=none, net2=none" in text


def test_equally_common_values_are_not_taken_for_the_same():
    rows = [(a, b) for a in "xy" for b in "pq"] * 20
    table = pa.table({"a": [a for a, _ in rows], "b": [b for _, b in rows]})
    names = {
        ", ".join(sorted(c.name.split(", "))) for c in sc.cluster(table, sc.Clope(3)).model.clusters
    }
    assert names == {f"a={a}, b={b}" for a, b in rows}


def test_an_even_split_is_no_agreement(cli, tmp_path):
    """SUBCAD's rule takes all columns but the one with the most values, and so `sex` too."""
    rng = np.random.default_rng(0)
    columns = {name: np.repeat(list("ab"), 200) for name in ("one", "two")}
    columns |= {"sex": np.array(list("fm"))[np.arange(400) % 2]}
    columns |= {"town": rng.choice(list("abcdefghijklmnopqrst"), 400)}
    job = fitted(tmp_path / "job", pa.table(columns), sc.MinCEntropy(clusters=2))
    assert [c.subspace for c in job.model.clusters] == [("one", "two")] * 2
    job.report(tmp_path / "r.html", stability=False)
    assert not re.search(r"(?<!=)\b[fm] 50%", Page((tmp_path / "r.html").read_text()).text)


def test_a_name_gives_the_share_of_what_few_rows_hold():
    rng = np.random.default_rng(0)
    words = ("christmas", "garden")
    baskets = [[f"{word} no{j}" for j in rng.choice(20, 5)] for word in words for _ in range(200)]
    clusters = sc.cluster(baskets, sc.MinCEntropy(clusters=2)).model.clusters
    themes = themes_of(clusters)
    for c in clusters:
        first = c.items()[0]
        assert c.name.startswith(f"{first.item} ({first.share:.0%}), ")
        [theme] = themes[c.cluster]
        assert (theme.word, round(theme.lift)) == (first.item.split()[0], 2)


def test_a_name_is_cut_so_that_no_item_gets_anothers_share():
    cut = {shortened("tea (45%), jam (12%)", most) for most in range(4, 21)}
    assert all(re.fullmatch(r"tea( \(45%\)(, ja?m?( \(12%\))?)?)?…?", each) for each in cut)


def test_means_leave_out_what_the_fit_took_for_a_code(tmp_path):
    ages = np.concatenate([20 + np.arange(100) % 10, 60 + np.arange(100) % 10]).astype(float)
    table = pa.table({"age": np.where(np.arange(200) == 5, 9999, ages), "old": ages > 40})
    model = sc.cluster(table, sc.MinCEntropy(clusters=2), numeric="age").model
    model.save(tmp_path / "m")
    for each in (model, sc.Model.load(tmp_path / "m")):
        means = sorted(c.columns[0].mean for c in each.clusters)
        assert means == pytest.approx([np.delete(ages[:100], 5).mean(), 64.5])
