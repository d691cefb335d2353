import os
import sys

import matplotlib
import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.explain.report.grids import class_grid
from tests.explain.samples import HOSTILE, HOSTILE_COLUMN, Page, blobs, hostile_table
from tests.jobs import fitted, folder_bytes, grouped_table, keyed_baskets, parquet

TITLE = "</title></h1><script>alert(3)</script> & {{ 7*7 }}"


def hostile(folder):
    path = parquet(folder / "h.parquet", hostile_table())
    job = fitted(folder / "job", sc.Source(path, key="<b>", exclude=HOSTILE_COLUMN), sc.Clope())
    for number, text in enumerate(list(HOSTILE)[:2]):
        job.rename(number, text)
    shown = ["--profile", f"a,{HOSTILE_COLUMN}", "--odd", 3, "--tree", "--title", TITLE]
    return ["--compare", HOSTILE_COLUMN, *shown]


def nights(folder):
    for rows, segments in ((300, 3), (500, 4)):
        path = parquet(folder / "b.parquet", keyed_baskets(rows, segments=segments))
        source = sc.Source(path, key="id", item="items")
        fitted(folder / "job", source, sc.MinCEntropy(max_clusters=6, starts=1))
    sc.Job.open(folder / "job").merge(0, 1)
    return ["--no-stability"]


def forward(folder):
    table = grouped_table(150).drop_columns(["id", "segment"])
    names = [*list(HOSTILE), *table.column_names[len(HOSTILE) :]]
    fitted(folder / "job", table.rename_columns(names), sc.ForwardSearch(starts=30))
    return ["--no-stability"]


def numeric(folder):
    table = blobs()[0].rename_columns(list(HOSTILE)[:3])
    fitted(folder / "job", table, sc.MinCEntropy(clusters=3, kernel="gaussian", starts=1))


def care(folder):
    a, b, c = np.random.default_rng(0).normal(size=(3, 200))
    table = pa.table([a, b, a + b, c, 3 * c + 1], names=list(HOSTILE)[:5])
    sc.correlations(table, job=folder / "job")
    return ["--title", TITLE]


#: How to make each kind of job, and words from the charts that its report must have.
KINDS = {
    hostile: ["repulsion", "objective", "Histogram"],
    nights: ["choice of clusters", "in each run"],
    forward: ["Minimum-distance", "row's distance", "Entry plot", "group's items"],
    numeric: ["objective"],
    care: ["Scatter plot"],
}

_CHARTS = """() => [...document.querySelectorAll("svg")].map(svg => ({
    label: svg.getAttribute("aria-label"),
    box: svg.getBoundingClientRect().toJSON(),
    marks: [...svg.querySelectorAll("g path, use, image")].filter(
        mark => mark.getBoundingClientRect().width > 0).length,
}))"""


@pytest.mark.parametrize("make", KINDS)
def test_a_browser_draws_every_chart_offline(browser, cli, tmp_path, make):
    report = tmp_path / "report.html"
    flags = make(tmp_path) or []
    assert cli("report", tmp_path / "job", "--output", report, "--debug", *flags).status == 0
    source = Page(report.read_text())
    source.assert_inert()
    assert len(set(source.ids)) == len(source.ids)

    with browser.new_page() as page:
        page.set_default_timeout(0)  # a slow machine is no fault
        events, requests = [], []
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda what: events.append(what))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri())
        page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            charts = page.evaluate(_CHARTS)
            assert all(
                c["marks"] and c["box"]["width"] > 80 < 2 * c["box"]["height"] for c in charts
            )
        assert all(any(words in c["label"] for c in charts) for words in KINDS[make])
        assert not events
        assert [url for url in requests if not url.startswith("data:")] == [report.as_uri()]
        policy = page.get_attribute("meta[http-equiv=Content-Security-Policy]", "content")
        assert policy.startswith("default-src 'none'")
        if make is hostile:
            for text in HOSTILE.values():
                assert f"a={text}" in page.locator(".segment td bdi").all_text_contents()
            names = page.locator(".segment h2 bdi").all_text_contents()
            assert set(list(HOSTILE)[:2]) < set(names)
        if TITLE in flags:
            assert page.title() == page.inner_text("h1") == TITLE


@pytest.fixture(scope="module")
def handed_on(tmp_path_factory):
    """The larger a segment, the less its orders are worth. The others are cut from noise."""
    rng = np.random.default_rng(0)
    noise = [[f"n{j}" for j in rng.choice(30, 3)] for _ in range(200)]
    baskets = [["tea", "jam"]] * 400 + [["saw", "glue"]] * 300 + noise
    table = pa.table({"items": baskets, "paid": np.repeat([1.5, 20.5, 300.5], [400, 300, 200])})
    result = sc.cluster(table, sc.MinCEntropy(clusters=6, starts=1), item="items")
    result.rename(result.labels[0], "Tea time").rename(result.labels[400], "Carpenters")
    path = tmp_path_factory.mktemp("report") / "r.html"
    result.report(path, title="Our shop", profile="paid")
    return path


def test_it_sorts_and_filters_offline(browser, handed_on):
    def visible(selector):
        return [each.inner_text() for each in page.locator(selector).all() if each.is_visible()]

    with browser.new_page() as page:
        page.set_default_timeout(0)
        page.goto(handed_on.as_uri())
        assert visible(".segment h2 bdi")[:2] == ["Tea time", "Carpenters"]
        page.select_option("[name=order]", label="paid: mean")
        assert visible(".segment h2 bdi")[-2:] == ["Carpenters", "Tea time"]
        paid = page.locator(".panel", has_text="median")
        for first in ("300.5", "1.5"):
            paid.get_by_role("button", name="median").click()
            assert paid.locator("tbody tr").first.locator("td").last.inner_text() == first
        page.check("[name=stable]")
        assert visible(".segment h2 bdi") == ["Carpenters", "Tea time"]
        page.fill("[name=find]", "GLUE carp")
        assert visible(".segment h2 bdi") == ["Carpenters"]
        assert visible(".sheet tbody bdi:has-text('Tea')") == []
        assert page.inner_text("#shown") == "Showing 1 of 6 segments."


@pytest.mark.parametrize("width", [1280, 360])
def test_the_first_screen_names_the_segments_without_a_script(browser, handed_on, width):
    with browser.new_page(java_script_enabled=False, viewport={"width": width, "height": 640}) as p:
        p.set_default_timeout(0)
        p.goto(handed_on.as_uri())
        assert not p.is_visible("#tools")
        assert "2 are stable" in p.inner_text(".lead")
        for name in ("Our shop", "Tea time", "Carpenters"):
            box = p.locator(f"body >> text={name} >> visible=true").first.bounding_box()
            assert box["y"] + box["height"] < 640
        card = " ".join(p.locator(".segment", has_text="Carpenters").inner_text().split())
        for fact in ("33.3% · 300 rows", "stable 1.00", "glue 100% 33%", "paid, mean 20.5 74.28"):
            assert fact in card
        text = p.inner_text("main")
        assert text.index("What sets it apart") < text.index("median") < text.index("minCEntropy")


def test_a_thousand_clusters_with_long_names_stay_under_5_mb(tmp_path):
    """A quotation mark takes five bytes once escaped, which is more than any letter does."""
    rng, quotes = np.random.default_rng(0), '"' * 150
    group = np.repeat(np.arange(1000), 3)
    columns = {
        f"{quotes[:20]}列{j}": [f"{quotes}{g}ชื่{int(rng.random() < 0.1)}" for g in group]
        for j in range(12)
    }
    keys, classes = ([f"{quotes}{j % n}" for j in range(3000)] for n in (3000, 50))
    table = pa.table({"ключ": keys, "class": classes, **columns})
    source = sc.Source(table, key="ключ", columns=list(columns))
    job = fitted(tmp_path / "job", source, sc.Clope(repulsion=2), max_scans=1)
    job.report(tmp_path / "r.html", compare="class", stability=False)
    assert (tmp_path / "r.html").read_text().count('id="cluster-') == 1000
    assert (tmp_path / "r.html").stat().st_size < 5_000_000


@pytest.fixture
def job(tmp_path):
    (tmp_path / "rows").mkdir()
    (tmp_path / "rows" / "a.html").write_text("a,b\nx,y\nx,y\n")
    return fitted(tmp_path / "job", tmp_path / "rows")


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("rows/a.html", "overwrite the source"),
        ("rows/new.html", "become part of it"),
        ("link.html", "overwrite the source"),
        ("job/data/r.html", "what it reports on"),
        ("job/manifest.json", "what it reports on"),
        ("labels.csv", "does not end in .html"),
        ("nowhere/r.html", "there is no folder"),
    ],
)
def test_it_writes_over_nothing_that_matters(cli, job, tmp_path, output, cause):
    (tmp_path / "link.html").symlink_to(tmp_path / "rows" / "a.html")
    before = folder_bytes(tmp_path)
    outcome = cli("report", job.path, "--output", tmp_path / output)
    assert outcome.status == 2
    assert cause in outcome.err
    assert folder_bytes(tmp_path) == before


def test_a_failed_write_leaves_the_last_report(job, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.html").write_text("last night's")
    before = folder_bytes(tmp_path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sc.StreamclustError, match="No space left"):
        job.report(tmp_path / "r.html")
    assert folder_bytes(tmp_path) == before


def test_ticks_differ_on_a_column_that_is_far_from_zero(cli, tmp_path):
    x = np.random.default_rng(0).normal(size=100)
    sc.correlations(pa.table({"start": 1e9 + x, "end": 1e9 + 2 * x}), job=tmp_path / "care")
    assert cli("report", tmp_path / "care", "--output", tmp_path / "r.html").status == 0
    texts = Page((tmp_path / "r.html").read_text()).texts
    assert (texts.count("+1e9"), texts.count("1B")) == (2, 0)


def test_a_failed_night_is_a_warning(job, tmp_path):
    (tmp_path / "rows" / "a.html").write_text("a,b\n")
    with pytest.raises(sc.InputError):
        job.run()
    job.report(tmp_path / "r.html")
    assert "last run failed. There are no rows" in Page((tmp_path / "r.html").read_text()).text


def test_stability_that_does_not_fit_in_memory_costs_no_report(cli, job, tmp_path, monkeypatch):
    def too_large(*_):
        raise sc.MemoryBudgetError("Raise --memory.")

    monkeypatch.setattr("streamclust.explain.account.stabilities", too_large)
    assert cli("report", job.path, "--output", tmp_path / "r.html").status == 0
    assert "Stability is not shown" in (tmp_path / "r.html").read_text()
    assert "Raise --memory" in cli("describe", job.path, "--stability").err


def test_a_missing_extra_is_named(cli, job, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    outcome = cli("report", job.path, "--output", tmp_path / "r.html")
    assert outcome.status == 2
    assert "pip install 'streamclust[report]'" in outcome.err


def test_a_saved_model_and_one_call_have_reports_too(cli, job, tmp_path):
    job.model.save(tmp_path / "m")
    assert cli("report", tmp_path / "m", "--output", tmp_path / "m.html").status == 0
    with matplotlib.rc_context({"text.usetex": True}):
        sc.cluster(job.source, job.method).report(tmp_path / "c.html")
        assert matplotlib.rcParams["text.usetex"]
    saved, called = (Page((tmp_path / name).read_text()).text for name in ("m.html", "c.html"))
    assert ("a=x, b=y" in saved, "Typical rows" in saved) == (True, False)
    assert "Typical rows" in called
    assert "One cluster holds 100%" in called


def test_a_model_and_findings_write_their_reports_without_a_job(tmp_path):
    sc.cluster([["tea"], ["saw"]] * 5, sc.Clope(2)).model.report(tmp_path / "model.html")
    assert "saw" in (tmp_path / "model.html").read_text()
    found = sc.correlations(pa.table({"x": range(50), "twice": range(0, 100, 2)}))
    found.report(tmp_path / "found.html")
    assert found[0].equation in (tmp_path / "found.html").read_text()
    assert "<title>Correlations</title>" in (tmp_path / "found.html").read_text()


def test_the_compared_values_each_have_a_figure(tmp_path):
    land = ["home"] * 185 + ["abroad"] * 8 + ["island"] * 6 + ["reef"]
    table = pa.table({"a": [str(j // 200) for j in range(2600)], "land": land + ["home"] * 2400})
    job = fitted(tmp_path, sc.Source(table, columns="a"), sc.Clope(2))
    found = job.describe(compare="land")
    lines = class_grid(found.clusters, found.comparison)
    assert [line.name for line in lines] == ["home", "abroad", "island"]
    assert [(line.cells[0][0], line.overall) for line in lines[1:]] == [
        ("4%", "<1%"),
        ("3%", "<1%"),
    ]
