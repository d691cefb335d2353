import datetime
import pickle
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.explain import account as describing
from streamclust.runtime.text import clipped, percent, width
from streamclust.store.files import DataFiles
from tests.explain.samples import HOSTILE, HOSTILE_COLUMN, blobs, hostile_table
from tests.jobs import InBatches, by_key, clusters_of, fitted, grouped_table, keyed_baskets, parquet


@pytest.fixture
def job(tmp_path, small_segments):
    path = parquet(tmp_path / "b.parquet", keyed_baskets(900), row_group_size=100)
    return fitted(tmp_path / "job", sc.Source(path, key="id", item="items"))


def test_json_agrees_with_counts_made_from_the_labels(cli, job):
    baskets = [set(map(str, basket)) for basket in keyed_baskets(900)["items"].to_pylist()]
    labels, overall = clusters_of(job), Counter(item for basket in baskets for item in basket)
    found = cli("describe", job.path, "--json").json
    assert found == job.describe().to_dict()
    assert [c["cluster"] for c in found["clusters"]] == sorted(set(labels))
    for c in found["clusters"]:
        own = [baskets[j] for j in np.flatnonzero(labels == c["cluster"])]
        occ = Counter(item for basket in own for item in basket)
        assert (c["n"], c["s"], c["w"]) == (len(own), occ.total(), len(occ))
        assert c["name"].startswith(c["items"][0]["item"])
        for item in c["items"]:
            assert item["count"] == occ[item["item"]]
            assert item["share"] == pytest.approx(item["count"] / len(own))
            assert item["lift"] == pytest.approx(item["share"] * 900 / overall[item["item"]])
        assert len(c["typical"]) == min(3, len(own))
        for row in c["typical"]:
            assert labels[row["key"]["id"]] == c["cluster"]
            assert set(row["items"]) == baskets[row["key"]["id"]]


def test_neither_a_rare_item_nor_a_universal_one_names_a_cluster():
    tea = [["bag", "tea", "cup"]] * 99 + [["bag", "tea", "cup", "rare"]]
    oil = [["bag", "oil", "pan", "wok"]] * 270 + [["bag", "oil", "pan", "wok", "tea", "cup"]] * 30
    found = sc.cluster(tea + oil, sc.MinCEntropy(clusters=2))
    first = found.model.clusters[found.labels[0]]
    lifts = {item.item: item.lift for item in first.items()}
    assert max(lifts, key=lifts.get) == "rare"
    assert sorted(first.name.split(", ")) == ["cup", "tea"]


def test_an_only_cluster_is_named_by_its_common_items():
    baskets = [["tea", "cup"]] * 30 + [["tea", "rare"]]
    assert sc.cluster(baskets, sc.MinCEntropy(clusters=1)).model.clusters[0].name == "tea, cup"


def test_names_differ_where_the_clusters_do():
    """The twins' three most telling items are the same, as are the ends of their fourth."""
    long = "x" * 40 + "{}" + "x" * 40
    twins = [["a", "b", "c", long.format(j)] for j in (1, 2)]
    others = [[long.format(1), long.format(2), "p", "q"]] * 50
    model = sc.cluster(twins * 5 + others, sc.Clope(repulsion=6)).model
    assert [c.name for c in model.clusters[:2]] == [", ".join(twin) for twin in twins]


def test_a_typical_row_is_the_usual_basket_and_not_its_commonest_item():
    baskets = [["a"]] * 5 + [list("abcxyz")] + [list("abc")] * 20 + [list("ab")] * 5
    rows = sc.cluster(baskets, sc.MinCEntropy(clusters=1)).description.typical[0]
    assert (rows[0].key, rows[0].items) == ({"row": 6}, ["a", "b", "c"])
    assert len({tuple(row.items) for row in rows}) == 3


def test_typical_rows_need_few_segments_but_find_a_hidden_cluster(tmp_path, monkeypatch):
    monkeypatch.setattr("streamclust.store.spool.SEGMENT_ROWS", 10)
    baskets = [["a", "b"]] * 400
    baskets[123] = ["odd"]
    rows = InBatches(pa.table({"items": baskets}), 10)
    job = fitted(tmp_path / "job", sc.Source(rows, item="items"))
    assert len(list(job.path.glob("data/items-*"))) == 40
    read, opened = DataFiles.read, []
    monkeypatch.setattr(DataFiles, "read", lambda s, ref: opened.append(ref.file) or read(s, ref))
    assert [row.key for row in job.describe().typical[1]] == [{"row": 123}]
    assert sum(name.startswith("items") for name in opened) == 7


def test_keys_that_json_lacks_are_text(cli, tmp_path):
    table = pa.table({"day": [datetime.date(2024, 2, 29)], "n": [2**60], "items": [["a"]]})
    job = fitted(tmp_path / "job", sc.Source(table, key=["day", "n"], item="items"))
    typical = cli("describe", job.path, "--json").json["clusters"][0]["typical"]
    assert typical == [{"key": {"day": "2024-02-29", "n": 2**60}, "items": ["a"]}]


def test_a_saved_model_has_the_profiles_and_no_rows(cli, job, tmp_path):
    job.model.save(tmp_path / "m")
    saved, whole = (cli("describe", path, "--json").json for path in (tmp_path / "m", job.path))
    assert saved["clusters"] == [c | {"typical": []} for c in whole["clusters"]]
    assert "no rows to --compare" in cli("describe", tmp_path / "m", "--compare", "x").err
    assert "no rows for --stability" in cli("describe", tmp_path / "m", "--stability").err
    saved, whole = (cli("describe", p, "--tree", "--json").json for p in (tmp_path / "m", job.path))
    assert saved["tree"] == whole["tree"] != []


def test_stability_odd_rows_and_the_tree_come_in_every_form(cli, job):
    flags = ("--stability", "--odd", 4, "--tree", "--profile", "segment")
    described = job.describe(stability=True, odd=4, tree=True, profile="segment")
    found = cli("describe", job.path, *flags, "--json").json
    assert found == described.to_dict() == pickle.loads(pickle.dumps(described)).to_dict()
    stability = [c["stability"] for c in found["clusters"]]
    assert stability == described.to_arrow()["stability"].to_pylist()
    assert described.to_arrow("odd").to_pylist() == found["odd"]
    assert described.to_arrow("tree").drop_columns("cluster").to_pylist() == found["tree"]
    assert (len(found["odd"]), len(found["tree"])) == (4, len(stability) - 1)
    text = cli("describe", job.path, *flags).out
    assert f"{stability[0]:.2f}  " in text
    assert found["odd"][0]["reasons"][0] in text

    plain = job.describe()
    assert not {"odd", "tree", "profile"} & plain.to_dict().keys()
    assert "stability" not in plain.to_arrow().column_names
    with pytest.raises(sc.InputError, match=r"describe\(odd=N\)"):
        plain.to_arrow("odd")


def test_arrow_tables(job):
    described = job.describe(compare="segment")
    clusters = described.to_arrow().to_pylist()
    assert [(c["name"], c["n"]) for c in clusters] == [(c.name, c.n) for c in job.model.clusters]
    items = described.to_arrow("items")
    assert len(items) == sum(c["w"] for c in clusters)
    assert sum(items["count"].to_pylist()) == sum(c["s"] for c in clusters)
    assert len(described.to_arrow("items", top=2)) == 2 * len(clusters)
    assert sum(described.to_arrow("comparison")["count"].to_pylist()) == 900
    labels = by_key(job.labels())
    typical = described.to_arrow("typical").to_pylist()
    assert typical
    assert all(labels[row["key"]["id"]] == row["cluster"] for row in typical)
    with pytest.raises(sc.InputError, match="no table 'item'"):
        described.to_arrow("item")


def test_numeric_clusters_are_described_by_their_means(cli, tmp_path, small_segments):
    table, group = blobs()
    table = table.set_column(2, "z", pa.array(table["z"].to_numpy(), mask=np.arange(300) % 7 == 0))
    path = parquet(tmp_path / "n.parquet", table, row_group_size=100)
    job = fitted(tmp_path / "job", path, sc.MinCEntropy(clusters=3, kernel="gaussian"))
    labels = clusters_of(job)
    job.model.save(tmp_path / "m")
    for model in (job.model, sc.Model.load(tmp_path / "m"), pickle.loads(pickle.dumps(job.model))):
        assert model.cluster(labels[group == 1][0]).name.startswith("high x")
        for c in model.clusters:
            assert len(c.columns) == 3
            for found in c.columns:
                column = table[found.column].to_numpy()
                own = column[labels == c.cluster]
                deviation = (np.nanmean(own) - np.nanmean(column)) / np.nanstd(column)
                assert found.mean == pytest.approx(np.nanmean(own), abs=1e-5)
                assert found.sd == pytest.approx(np.nanstd(own), rel=1e-5)
                assert found.deviation == pytest.approx(deviation, abs=1e-4)
    assert "overall  deviation" in cli("describe", job.path).out


def test_borderline_rows_and_outliers_are_shown(cli, tmp_path):
    baskets = [list("abcdef"), list("uvwxyz")] * 100 + [list("abcxyz"), list("ghijklmnop"), []]
    rng = np.random.default_rng(0)
    baskets[:200] = [[item for item in b if rng.random() < 0.8] for b in baskets[:200]]
    job = fitted(tmp_path / "job", baskets, sc.ForwardSearch(starts=50))
    described, predicted = job.describe(), job.model.predict(baskets).read_all().to_pylist()
    borderline = [r["row"] for r in predicted if r["cluster"] >= 0 and r["score"] < 0.5]
    assert 200 in borderline
    assert described.details["borderline"] == len(borderline)
    assert {row.key["row"] for row in described.borderline} <= set(borderline)
    assert 201 in [row.key["row"] for row in described.outliers]
    text = cli("describe", job.path).out
    assert "row 200 (cluster" in text
    assert "for want of a usable item: 1 row." in text


def test_an_alternative_clustering_says_how_unlike_it_is(cli, tmp_path):
    source = sc.Source(grouped_table(200), key="id")
    job = fitted(tmp_path / "job", source, sc.MinCEntropy(clusters=2, unlike="segment", starts=1))
    shared = job.status().details["unlike"][0]["ami"]
    text = cli("describe", job.path).out
    assert f"Information shared with segment: {shared:z.2f}" in text
    assert "Subspace: c" in text


def test_text_stays_short_with_a_thousand_clusters(cli, tmp_path):
    job = fitted(tmp_path / "job", [[f"a{j}", f"b{j}"] for j in range(1000)], sc.Clope(repulsion=2))
    lines = cli("describe", job.path).out.splitlines()
    assert len(lines) < 150
    assert any("970 other clusters" in line for line in lines)
    assert cli("describe", job.path, "--all").out.count("\nCluster ") == 1000
    assert "Cluster 777: a777, b777" in cli("describe", job.path, "--cluster", 777).out
    assert len(cli("describe", job.path, "--json").json["clusters"]) == 1000


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--top", 0], "--top must be"),
        (["--typical", -1], "--typical must be"),
        (["--odd", -1], "--odd must be"),
        (["--cluster", 99], "no cluster 99"),
        (["--source", "x.csv"], "without --compare"),
    ],
)
def test_wrong_flags_are_named(cli, job, flags, cause):
    outcome = cli("describe", job.path, *flags)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


def test_hostile_text_is_printed_as_text(cli, tmp_path):
    path = parquet(tmp_path / "h.parquet", hostile_table())
    job = fitted(tmp_path / "job", sc.Source(path, key="<b>", exclude=HOSTILE_COLUMN))
    text = cli("describe", job.path, "--compare", HOSTILE_COLUMN).out
    assert all(f"a={shown}" in text for shown in HOSTILE.values())
    assert not set(text) & set("\x1b\x07\x00\u202e")
    items = cli("describe", job.path, "--json").json["clusters"]
    assert {c["items"][0]["item"][2:] for c in items} == set(HOSTILE)


def test_a_run_that_ends_meanwhile_is_described_whole(job, tmp_path, monkeypatch):
    find = describing.find_examples

    def overtaken(*arguments):
        monkeypatch.setattr(describing, "find_examples", find)
        for rows in (950, 1000):  # a result's files outlast one refresh
            parquet(tmp_path / "b.parquet", keyed_baskets(rows))
            sc.Job.open(job.path).run()
        return find(*arguments)

    monkeypatch.setattr(describing, "find_examples", overtaken)
    described = job.describe()
    assert described.rows == sum(c.n for c in described.clusters) == 1000


def test_a_writer_that_always_wins_costs_only_the_rows(tmp_path, monkeypatch):
    job = sc.Job(tmp_path / "job", sc.Source(keyed_baskets(300), item="items"), sc.Clope(1.5))
    job.scan()
    find = describing.find_examples

    def overtaken(result, model, count):
        sc.Job(job.path, job.source, job.method, restart=True).scan()
        return find(result, model, count)

    monkeypatch.setattr(describing, "find_examples", overtaken)
    described = job.describe()
    assert sum(c.n for c in described.clusters) == 300
    assert not any(described.typical.values())
    assert "changing too fast" in described.warnings[0]


def test_damage_is_not_mistaken_for_a_writer(job):
    for path in job.path.glob("data/items-*"):
        path.unlink()
    with pytest.raises(sc.JobDamagedError):
        job.describe()


def test_an_unfinished_job_says_so(tmp_path):
    job = sc.Job(tmp_path / "job", sc.Source(keyed_baskets(300), item="items"), sc.Clope(1.5))
    job.scan()
    assert "not finished" in job.describe().warnings[-1]


def test_clipping_and_rounding_do_not_mislead():
    assert clipped("abcdefghijklmnop", 10) == "abcdef…nop"
    assert clipped("e\u0301" * 20, 10).endswith("…e\u0301")
    assert width(clipped("茶" * 30, 10)) <= 10
    shown = [percent(share, 0) for share in (0, 0.001, 0.5, 0.999, 1)]
    assert shown == ["0%", "<1%", "50%", ">99%", "100%"]
