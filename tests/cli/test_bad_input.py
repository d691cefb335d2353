"""Bad input exits with 2, names its cause in one line, and harms no earlier result."""

import re

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.jobs import folder_bytes, parquet

GOOD = pa.table({"id": [1, 2, 3], "colour": ["red", "red", "blue"]})


def refused(outcome, cause):
    assert outcome.status == 2, outcome.err
    assert re.search(f"^error: .*{cause}", outcome.err, re.MULTILINE), outcome.err
    assert "Traceback" not in outcome.err
    assert outcome.out == ""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parquet(tmp_path / "shop.parquet", GOOD)
    with duckdb.connect("shop.duckdb") as connection:
        connection.from_arrow(GOOD).create("orders")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("shop.parqet", r"no file .*shop\.parqet.*shop\.parquet"),
        ("shop.duckdb --table order", "no table 'order'.*Did you mean 'orders'"),
        ("shop.parquet --key idd", "no column 'idd'.*Did you mean 'id'"),
        ("shop.parquet --columns color", "Did you mean 'colour'"),
        ("shop.parquet --exclude color", "Did you mean 'colour'"),
        ("shop.parquet --item colour", "--key must name"),
        ("shop.parquet --item id --key id", "both --key and --item"),
        ("shop.parquet --exclude id,colour", "No column .* is left"),
        ("shop.parquet --columns id --exclude colour", "not both"),
        ("shop.parquet --table orders", "needs a database"),
        *(
            (f"shop.parquet -r {r}", "positive finite number")
            for r in ("0", "-1", "nan", "inf", "-inf", "2,6")
        ),
        ("shop.parquet -k 0", "--clusters"),
        ("shop.parquet -k many", "whole number or auto"),
        ("shop.parquet -r 2 --method subcad", "--repulsion is for --method clope"),
        ("shop.parquet --max-scans 0", "--max-scans"),
        ("shop.parquet --tolerance nan", "--tolerance"),
        ("shop.parquet --min-support 5", "--min-support"),
        ("shop.parquet --time-limit soon", "--time-limit takes a duration"),
        ("shop.parquet --memory 512", "--memory at least 128MB"),
        ("shop.parquet --output labels.xlsx", r"\.parquet, \.csv"),
        ("shop.parquet --output-table labels", "needs --output-url"),
        ("shop.parquet other.parquet", "put a glob in quotes"),
        ("shop.parquet --jam", r"unrecognized argument --jam\.$"),
        *(
            (f"shop.parquet --{name}=", f"--{name}: the value is empty")
            for name in ("key", "columns", "item", "table", "output-table", "job")
        ),
        ("shop.parquet --repulsoin 2", "Did you mean '--repulsion'"),
    ],
)
def test_wrong_usage_writes_nothing(cli, tmp_path, arguments, cause):
    before = folder_bytes(tmp_path)
    refused(cli("fit", *arguments.split(), "--job", "job"), cause)
    assert folder_bytes(tmp_path) == before


def truncate(path):
    path.write_bytes(path.read_bytes()[:-20])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda path: path.unlink(), "holds no data files"),
        (truncate, r"a\.parquet .*truncated"),
        (lambda path: parquet(path, GOOD.slice(0, 0)), "no rows .* empty"),
        (lambda path: parquet(path, GOOD.drop_columns("id")), "no column 'id'"),
        (lambda path: parquet(path, GOOD.take([0, 1, 2, 1])), "id = 2 is repeated"),
        (
            lambda path: parquet(path, GOOD.set_column(0, "id", [[1, None, 3]])),
            "'id' is NULL or empty in row 2",
        ),
        (
            lambda path: parquet(path, GOOD.set_column(1, "colour", [["", None, ""]])),
            "No row has an item",
        ),
        (
            lambda path: parquet(
                path.with_name("b.parquet"), pa.table({"id": [9], "shade": ["x"]})
            ),
            r"b\.parquet",
        ),
    ],
)
def test_a_bad_night_leaves_the_last_result_and_the_next_night_works(cli, tmp_path, spoil, cause):
    path = parquet(tmp_path / "rows" / "a.parquet", GOOD)
    fit = ("fit", "rows", "--key", "id", "-r", 2, "--job", "job", "--output", "labels.parquet")
    assert cli(*fit).status == 0
    labels, described = pq.read_table("labels.parquet"), cli("describe", "job", "--json").json

    spoil(path)
    refused(cli(*fit), cause)
    assert pq.read_table("labels.parquet") == labels
    assert cli("describe", "job", "--json").json == described
    status = cli("status", "job", "--json").json
    assert (status["state"], status["rows"]) == ("failed", 3)
    assert re.search(cause, status["error"])

    path.with_name("b.parquet").unlink(missing_ok=True)
    parquet(path, GOOD)
    assert cli(*fit, "--json").json["unchanged"]


def test_a_first_fit_with_the_wrong_key_can_be_put_right(cli):
    refused(
        cli("fit", "shop.parquet", "--key", "colour", "-r", 2, "--job", "job"),
        "colour = 'red' is repeated",
    )
    assert cli("fit", "shop.parquet", "--key", "id", "-r", 2, "--job", "job").status == 0


@pytest.mark.parametrize("name", ["status", "describe"])
def test_a_missing_job_is_named(cli, name):
    refused(cli(name, "nowhere"), "no job in .*nowhere")
