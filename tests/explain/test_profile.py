import datetime

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest

import streamclust as sc
from tests.jobs import InBatches, fitted, parquet

pytest_plugins = ["tests.databases"]


def order_lines(orders=400):
    """In no order, with gaps, returns, and a few orders of no item."""
    rng = np.random.default_rng(0)
    order = rng.permutation(np.repeat(np.arange(orders), rng.integers(1, 6, orders)))
    size = len(order)
    columns = {
        "id": order,
        "sku": pa.array(order % 3 * 10 + rng.integers(3, size=size), mask=order % 50 == 0),
        "quantity": (rng.integers(-1, 3, size) * 100).astype(np.int16),
        "unit price": pa.array(rng.lognormal(size=size).round(2), mask=rng.random(size) < 0.2),
        "aisle": pa.array(rng.choice(list("abc"), size), mask=rng.random(size) < 0.2),
        "age": 20 + order % 41,
        "day": pa.array(19_000 + rng.integers(90, size=size).astype(np.int32), pa.date32()),
    }
    return pa.table(columns)


LINES = order_lines()
#: With what DuckDB makes of a basket's lines.
AMOUNTS = {
    "quantity": "sum(quantity)",
    "unit price": 'sum("unit price")',
    'round(quantity * "unit price", 1) AS paid': 'sum(round(quantity * "unit price", 1))',
    "quantity * quantity": "sum(quantity::INT * quantity)",
    "max(age) AS age": "max(age)",
    "count(*)": "count(*)",
    "count(DISTINCT aisle)": "nullif(count(DISTINCT aisle), 0)",
}


def joined(job, table):
    connection = duckdb.connect()
    connection.register("labels", job.labels().read_all())
    connection.register("source", table)
    connection.execute("CREATE TABLE lines AS FROM source JOIN labels USING (id)")
    return connection


def figures(profile):
    return profile.count, profile.sum, profile.mean, profile.median


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lines")
    source = sc.Source(parquet(folder / "l.parquet", LINES), key="id", item="sku")
    return fitted(folder / "job", source, sc.MinCEntropy(clusters=3, starts=1))


@pytest.mark.parametrize("form", ["parquet", "csv", "sqlite", "postgres", "mysql"])
def test_amounts_equal_duckdbs(job, tmp_path, form, monkeypatch, request):
    monkeypatch.setattr("streamclust.encoding.outofcore._BATCH_ROWS", 64)
    data, table = job.source.data, None
    if form == "csv":
        pyarrow.csv.write_csv(LINES, data := tmp_path / "l.csv")
    elif form != "parquet":
        database = request.getfixturevalue(form)
        database.create(table := "sold", LINES.drop_columns("day"))
        data = database.data
    source = sc.Source(data, table=table, key="id", item="sku")
    found = sc.Job.open(job.path, source, new_source=True).describe(profile=",".join(AMOUNTS))
    columns = list(dict.fromkeys(each.column for each in found.profile))
    assert columns[2:5] == ["paid", "quantity * quantity", "age"]
    with joined(job, LINES) as connection:
        for column, sql in zip(columns, AMOUNTS.values(), strict=True):
            rows = connection.sql(
                "SELECT cluster, count(x), sum(x), avg(x), median(x) FROM (SELECT cluster, "
                f"{sql}::DOUBLE AS x FROM lines GROUP BY id, cluster) GROUP BY ROLLUP (cluster)"
            ).fetchall()
            own = [each for each in found.profile if each.column == column]
            ours = {each.cluster: figures(each) for each in (*own, own[0].overall)}
            assert ours == {cluster: pytest.approx(tuple(rest)) for cluster, *rest in rows}
            assert -1 in ours


def test_a_basket_counts_under_each_of_its_lines_values(job):
    found = job.describe(profile="aisle")
    with joined(job, LINES) as connection:
        rows = connection.sql(
            "SELECT cluster, aisle, count(DISTINCT id), count(DISTINCT id) / (SELECT count("
            "DISTINCT id) FROM lines WHERE cluster = own.cluster AND aisle IS NOT NULL) "
            "FROM lines own WHERE aisle IS NOT NULL GROUP BY cluster, aisle"
        ).fetchall()
    ours = found.to_arrow("rates").select(["cluster", "value", "count", "rate"]).to_pylist()
    assert sorted(tuple(row.values()) for row in ours) == sorted(rows)
    assert found.profile[0].lines == "any"


def test_what_is_added_up_is_said(cli, job):
    text = cli("describe", job.path, "--profile", "age,quantity", "--profile", "day").out
    assert "Each id has the sum over its lines" in text
    assert text.count("is the same on all the lines") == 1
    assert 'profile max("age")' in text
    [day] = {each.overall for each in job.describe(profile="day").profile}
    latest = LINES.group_by("id").aggregate([("day", "max")])["day_max"].cast(pa.int32())
    assert (day.kind, day.sum, day.median) == ("dates", None, np.median(latest))
    assert str(datetime.date(1970, 1, 1) + datetime.timedelta(int(day.median))) in text


@pytest.mark.parametrize("key", ["id", ()])
def test_a_wide_table_as_a_spreadsheet_writes_it(cli, tmp_path, key, small_segments):
    rows = range(300)
    table = {
        "id": list(rows),
        "kind": ["ab"[j % 3 > 0] for j in rows],
        "Spend, net": [f"${j * 10 + 0.5:,.2f}" if j != 3 else "unknown" for j in rows],
        "owner's zip": [f"0{1000 + j % 20}" for j in rows],
        "left": [int(j % 6 == 0) for j in rows],
    }
    pyarrow.csv.write_csv(pa.table(table), tmp_path / "w.csv")
    job = fitted(tmp_path / "job", sc.Source(tmp_path / "w.csv", key=key, columns="kind"))
    flags = ("--profile", "owner's zip,spend, net,left,kind = 'a'", "--cluster", 0, "--json")
    found = cli("describe", job.path, *flags).json
    code, spend, left, derived = found["profile"]
    assert (code["kind"], code["rates"]["01000"], "sum" in code) == ("categories", 0.05, False)
    own = [j * 10 + 0.5 for j in rows if j % 3 == 0 and j != 3]
    assert (spend["count"], spend["sum"], spend["median"]) == (99, sum(own), np.median(own))
    assert (spend["overall"]["count"], spend["lines"]) == (299, None)
    assert any("1 cell of 'Spend, net' as missing" in each for each in found["warnings"])
    assert (left["mean"], left["rates"]["1"], left["overall"]["rates"]["1"]) == (0.5, 0.5, 1 / 6)
    assert derived["rates"] == {"true": 1, "false": 0}


@pytest.mark.parametrize(("late", "kind"), [("2.5", "numbers"), ("gold", "categories")])
def test_a_column_that_begins_empty(tmp_path, monkeypatch, late, kind):
    monkeypatch.setattr("streamclust.encoding.screening.HEAD_ROWS", 20)
    table = pa.table({"id": range(60), "a": ["x"] * 60, "late": [None] * 40 + [late] * 20})
    job = fitted(tmp_path, sc.Source(InBatches(table, 10), key="id", columns="a"))
    [found] = job.describe(profile="late").profile
    assert (found.kind, found.count) == (kind, 20)
    assert found.sum == 50 if kind == "numbers" else found.rates == {"gold": 1}


@pytest.mark.parametrize("key", ["id", ()])
def test_sorted_columns_that_begin_with_few_values(tmp_path, monkeypatch, key):
    monkeypatch.setattr("streamclust.encoding.screening.HEAD_ROWS", 20)
    monkeypatch.setattr("streamclust.explain.crossing.MOST_VALUES", 30)
    spend = np.maximum(np.arange(-39, 61), 0)
    days = pa.array((19_000 + spend // 3).astype(np.int32), pa.date32())
    table = pa.table({"id": range(100), "a": ["x"] * 100, "spend": spend, "day": days})
    path = tmp_path / "sorted.parquet"
    pyarrow.parquet.write_table(table, path, row_group_size=10)
    job = fitted(tmp_path / "job", sc.Source(path, key=key, columns="a"))
    amount, day = job.describe(profile="spend,day").profile
    assert figures(amount) == (100, spend.sum(), spend.mean(), np.median(spend))
    assert (day.kind, day.median, day.rates) == ("dates", 19_000 + np.median(spend // 3), None)


def test_means_of_baskets_are_not_shown_added_up(cli, job):
    text = cli("describe", job.path, "--profile", "avg(quantity)").out
    header = next(line for line in text.splitlines() if line.endswith("median"))
    assert header.split() == ["cluster", "name", "mean", "median"]


def test_rows_that_are_gone_and_values_that_are_absent(cli, job, tmp_path):
    kept = LINES.filter(LINES["id"].to_numpy() >= 10)
    path = parquet(tmp_path / "l.parquet", kept.append_column("none", pa.nulls(len(kept))))
    flags = ("--profile", "none,quantity", "--source", path)
    found = cli("describe", job.path, *flags, "--json").json
    assert "no longer has 10 rows" in found["warnings"][-1]
    assert [found["profile"][0][name] for name in ("count", "sum", "median")] == [0, None, None]
    assert found["profile"][-1]["overall"]["sum"] == kept["quantity"].to_numpy().sum()
    assert cli("describe", job.path, *flags).status == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("unit prize", "Did you mean 'unit price'"),
        ("quantty * 2", "Did you mean 'quantity'"),
        ("quantity *", "not valid SQL"),
        ("age,,day", "empty name"),
        ("aisle * 2", "is used as a number, but holds"),
        ("sum(aisle)", "needs numbers"),
        ("sum(age) / sum(quantity)", "one value for each row"),
        ("age - avg(age) OVER ()", "one value for each row"),
        ("(SELECT max(age) FROM source)", "one value for each row"),
        ("age,age + 1 AS age", "two columns named 'age'"),
    ],
)
def test_what_cannot_be_profiled_is_named(cli, job, text, cause):
    outcome = cli("describe", job.path, "--profile", text)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err
