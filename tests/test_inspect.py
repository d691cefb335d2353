"""`inspect`, and the warning that `fit` gives by the same recogniser."""

import csv
import shlex
import sqlite3
import subprocess
from contextlib import closing

import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.engine.advice import WRONG_SHAPE
from streamclust.sources.database.relation import Select
from tests.jobs import parquet
from tests.layouts import GOODS, ROWS, generated

SHAPED, PLAIN = generated()
PLACES = SHAPED["item columns in words"][0]
BASKETS = [[*filter(None, row)] for row in zip(*PLACES.values(), strict=True)]
CHEAP = ["-r", "1.2", "--max-scans", "1", "--max-clusters", "5"]


def written(path, rows):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
    return path


def as_csv(path, columns):
    return written(path, [columns, *zip(*columns.values(), strict=True)])


def follow(cli, path, job):
    """What inspect says, and the outcome of the fit that it suggests."""
    found = cli("inspect", path, "--json").json
    fit = cli("fit", path, *found["suggested"], "--job", job, *CHEAP, "--json")
    assert fit.status == 0, fit.err
    assert WRONG_SHAPE not in fit.err
    return found, fit.json


@pytest.mark.parametrize("name", SHAPED)
def test_a_shape_is_recognised_and_the_suggestion_runs(name, cli, tmp_path):
    columns, arguments = SHAPED[name]
    found, status = follow(cli, as_csv(tmp_path / "a.csv", columns), tmp_path / "job")
    assert found["suggested"] == sc.inspect(pa.table(columns)).suggested
    assert sorted(found["suggested"]) == sorted(shlex.split(arguments))
    assert status["rows"] == ROWS - ("--skip-null-keys" in arguments)
    if "--attributes" not in arguments and name != "multiple answers":
        assert status["items"] == len(GOODS)


@pytest.mark.parametrize("name", ["lines", "json", "multiple answers", "item columns", "spend"])
def test_a_fit_warns_once_with_arguments_that_work(name, cli, tmp_path):
    fit = ["fit", as_csv(tmp_path / "a.csv", SHAPED[name][0]), "--job", tmp_path / "job", *CHEAP]
    first = cli(*fit)
    (warning,) = [line for line in first.err.splitlines() if WRONG_SHAPE in line]
    arguments = shlex.split(warning.partition("run with ")[2].partition(" (in a new job")[0])
    assert sorted(arguments) == sorted(shlex.split(SHAPED[name][1]))
    assert first.err.index(WRONG_SHAPE) < len(first.err.partition("Read ")[0])
    if first.status == 0:
        assert WRONG_SHAPE not in cli(*fit).err
    assert cli(*fit, *arguments, "--restart").status == 0


def test_the_warning_for_data_in_memory_gives_keywords(caplog):
    sc.cluster(pa.table(SHAPED["lines"][0]), sc.Clope(1.2), max_scans=1)
    assert "cluster(data, key=['OrderID'], item=['ProductName'])" in caplog.messages[0]


@pytest.mark.parametrize("name", PLAIN)
def test_a_plain_table_raises_no_alarm(name, tmp_path):
    found = sc.inspect(as_csv(tmp_path / "a.csv", PLAIN[name]))
    assert found.shape == "table"
    assert found.suggested in ([], ["--key", "order_id"])


@pytest.mark.parametrize(
    ("name", "given", "advice"),
    [
        ("commas", "--key order --item things", "--split things"),
        ("counts", "--key customer", "--matrix"),
        (
            "item columns in words",
            "--exclude fifth",
            "--item first,second,third,fourth and without",
        ),
        ("lines", "--key OrderID", "--key OrderID --item ProductName"),
    ],
)
def test_a_warning_builds_on_what_was_given(name, given, advice, cli, tmp_path):
    path = as_csv(tmp_path / "a.csv", SHAPED[name][0])
    said = cli("fit", path, *given.split(), "--job", tmp_path / "job", *CHEAP).err
    assert advice in said
    assert "No two lines" not in said


@pytest.mark.parametrize(
    "lines",
    [
        BASKETS,
        [(basket + [""] * 5)[:5] for basket in BASKETS],
        [["Items"], *BASKETS],
        [basket[:2] for basket in BASKETS],
        [[",".join(basket)] for basket in BASKETS],
        [[" ".join(basket)] for basket in BASKETS],
        [[" ".join(str(GOODS.index(item)) for item in basket)] for basket in BASKETS],
    ],
    ids=["ragged", "padded", "headed", "pairs", "quoted", "spaces", "numbers"],
)
def test_a_basket_file(lines, cli, tmp_path):
    found, status = follow(cli, written(tmp_path / "a.txt", lines), tmp_path / "job")
    assert found["suggested"][0] == "--baskets"
    assert (status["rows"], status["items"]) == (ROWS, len(GOODS))


@pytest.mark.parametrize("name", ["likert", "medical flags", "visits", "addresses"])
def test_a_missing_header(name, cli, tmp_path):
    path = written(tmp_path / "a.csv", zip(*PLAIN[name].values(), strict=True))
    found, status = follow(cli, path, tmp_path / "job")
    assert (found["suggested"], status["rows"]) == (["--no-header"], ROWS)


def test_bare_pairs_of_numbers_are_lines(cli, tmp_path):
    pairs = [(n, GOODS.index(item)) for n, basket in enumerate(BASKETS) for item in basket]
    found, status = follow(cli, written(tmp_path / "a.csv", pairs), tmp_path / "job")
    assert found["suggested"] == ["--key", "c0", "--item", "c1", "--no-header"]
    assert status["rows"] == ROWS


def test_a_row_of_units(cli, tmp_path):
    rows = [["kind", "height"], ["", "cm"], *(["ab"[n % 2], 150 + n % 7] for n in range(30))]
    found, status = follow(cli, written(tmp_path / "a.csv", rows), tmp_path / "job")
    assert (found["suggested"], status["rows"]) == (["--header-rows", "2"], 30)


def test_a_table_with_a_broken_line_is_not_called_baskets(cli, tmp_path):
    rows = [list(PLAIN["visits"]), *map(list, zip(*PLAIN["visits"].values(), strict=True))]
    rows[9].pop()
    outcome = cli("inspect", written(tmp_path / "a.csv", rows))
    assert outcome.status == 2
    assert "Line 10 of" in outcome.err


def test_a_key_is_suggested_only_if_it_is_known_to_be_unique():
    def people(ids):
        return pa.table({"id": ids, "kind": ["ab"[n % 2] for n in range(len(ids))]})

    assert sc.inspect(people(range(50))).suggested == ["--key", "id"]
    assert sc.inspect(people([*range(50), 3])).suggested == []
    large = sc.inspect(people([*range(30_000), 3]))
    assert (large.suggested, large.whole, large.sampled) == ([], False, 20_000)
    assert "If 'id' is unique" in large.notes[0]


def test_a_column_of_lists(cli, tmp_path):
    path = parquet(tmp_path / "a.parquet", pa.table({"id": range(ROWS), "tags": BASKETS}))
    found, status = follow(cli, path, tmp_path / "job")
    assert (found["suggested"], status["rows"]) == (["--key", "id", "--item", "tags"], ROWS)


def test_roles_rows_and_the_command_are_shown(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    as_csv(tmp_path / "my shop.csv", SHAPED["lines"][0])
    shown = [" ".join(line.split()) for line in cli("inspect", "my shop.csv").out.splitlines()]
    assert {"OrderID key names a basket", "Qty left out --attributes would use it"} <= set(shown)
    assert f"OrderID 0: {', '.join(sorted(BASKETS[0]))}" in shown
    assert shown[-1] == (
        "streamclust fit 'my shop.csv' --key OrderID --item ProductName --job jobs/myshop"
    )
    assert [path.name for path in tmp_path.iterdir()] == ["my shop.csv"]


@pytest.mark.parametrize("stem", ["a, b", "-x", 'it\'s "$HOME"', "two\nlines\x1b[0m"])
def test_any_name_survives_the_shell(stem, cli, tmp_path):
    items = PLACES.values()
    path = parquet(tmp_path / "a.parquet", pa.table({f"{stem}{j}": c for j, c in enumerate(items)}))
    found, status = follow(cli, path, tmp_path / "job")
    assert status["items"] == len(GOODS)
    echo = ["bash", "-c", f"printf '%s\\0' {found['command']}"]
    words = subprocess.run(echo, capture_output=True, text=True, check=True).stdout.split("\0")
    assert words[3:-3] == found["suggested"]
    assert found["command"].isprintable()


def test_a_database_is_sampled_without_a_sort_or_a_scan(tmp_path, monkeypatch):
    with closing(sqlite3.connect(tmp_path / "a.db")) as db:
        db.execute("CREATE TABLE t (a INT, b TEXT, PRIMARY KEY (a, b))")
        db.executemany(
            "INSERT INTO t VALUES (?, ?)", [(n, i) for n, b in enumerate(BASKETS) for i in b]
        )
        db.execute(
            "CREATE VIEW endless AS WITH RECURSIVE r(n) AS (SELECT 0 UNION ALL SELECT n + 1 "
            "FROM r) SELECT n / 3 AS basket, n % 7 AS item FROM r"
        )
        db.commit()
    statements, sql = [], Select.sql
    monkeypatch.setattr(Select, "sql", lambda *a: statements.append(sql(*a)) or statements[-1])
    keyed = sc.inspect(tmp_path / "a.db", table="t")
    assert keyed.suggested == ["--table", "t", "--key", "a", "--item", "b"]
    found = sc.inspect(tmp_path / "a.db", table="endless", where="basket >= 10000")
    assert (found.shape, found.rows[0]["key"]) == ("lines", {"basket": 10000})
    assert statements
    assert not any("ORDER BY" in statement for statement in statements)


def test_the_command_holds_no_password(postgres_url, cli):
    query = "SELECT n / 3 AS basket, n % 7 AS item FROM (SELECT generate_series(0, 99) n) AS s"
    url = (
        postgres_url
        if ":" in postgres_url.partition("@")[0][13:]
        else postgres_url.replace("@", ":hunter2@")
    )
    found = cli("inspect", url, "--query", query, "--json").json
    assert found["suggested"] == ["--query", query, "--key", "basket", "--item", "item"]
    assert ":" not in found["command"].partition("://")[2].partition("@")[0]


def test_a_stream_is_not_used_up():
    stream = iter(BASKETS)
    with pytest.raises(sc.InputError, match="read only once"):
        sc.inspect(stream)
    assert len(list(stream)) == ROWS


PUBLIC = {
    "CPS1985.csv": ("", 534),
    "breast-cancer-wisconsin.data": ("--no-header", 699),
    "groceries.csv": ("--baskets", 9835),
    "house-votes-84.data": ("--no-header", 435),
    "mushrooms.csv": ("", 8124),
    "online_retail.csv.gz": ("--key InvoiceNo --item StockCode", 25900),
    "penguins.csv": ("", 344),
    "retail.dat": ("--baskets", 88162),
    "soybean-small.data": ("--no-header", 47),
    "stickfigures.data": ("--no-header", 900),
    "telco.csv": ("--key customerID", 7043),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_data(name, public_data, cli, tmp_path):
    found, status = follow(cli, public_data / name, tmp_path / "job")
    assert (" ".join(found["suggested"]), status["rows"]) == PUBLIC[name]


def test_labelled_tables_raise_no_alarm(public_data):
    found = [sc.inspect(path) for path in (public_data / "labelled").glob("*.parquet")]
    assert len(found) == 13
    assert [(each.suggested, each.notes) for each in found] == [([], [])] * 13
