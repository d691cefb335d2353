"""An option that can have no effect is named in a warning, and the command still succeeds."""

import logging

import numpy as np
import pyarrow as pa
import pytest

import streamclust as sc
from streamclust.sklearn import CategoricalClustering
from tests.jobs import grouped_table, parquet

BASKETS = [["tea", "milk"], ["saw"]] * 3


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parquet(tmp_path / "t.parquet", grouped_table(60))
    x, y = np.random.default_rng(0).random((2, 60))
    parquet(tmp_path / "n.parquet", pa.table({"x": x, "y": y, "z": x + y}))

    def run(*lines):
        outcomes = [cli(*line.split()) for line in lines]
        assert [each.status for each in outcomes] == [0] * len(lines), outcomes[-1].err
        return outcomes[-1].err

    return run


FIT = "fit t.parquet --key id -r 1.5 --job j"


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        ([FIT, "describe j --compare c0 --compare segment"], "--compare takes one value"),
        ([f"{FIT} -r 2"], "--repulsion takes one value"),
        ([f"{FIT} --thresholds rows_lost=0.1,rows_lost=0.2"], "--thresholds gives one name"),
        ([f"{FIT} --decimal comma"], "--decimal has no effect"),
        ([f"{FIT} --seed 3"], "--seed has no effect"),
        ([f"{FIT} --columns id,c0,c1"], "--columns names 'id'"),
        ([FIT, f"{FIT} --append-only --refit"], "--append-only has no effect"),
        (
            ["fit n.parquet --kernel gaussian -k 2 --min-support 0.1 --job j"],
            "--min-support has no",
        ),
        ([FIT, "save j --output m", "describe m --typical 2"], "--typical has no effect"),
        (["correlations n.parquet --restart"], "--restart has no effect"),
        (["correlations n.parquet --checkpoint-every 1m"], "--checkpoint-every has no effect"),
        (["correlations n.parquet --skip-null-keys"], "--skip-null-keys has no effect"),
    ],
)
def test_on_the_command_line(run, lines, warning):
    assert run(*lines).count(f"warning: {warning}") == 1


def test_options_that_count_get_no_warning(run):
    assert "warning" not in run(f"{FIT} -r 1.5 --append-only --guard --exclude c0 --exclude c1")


def test_in_python(caplog):
    caplog.set_level(logging.WARNING)
    table, clope = grouped_table(60).drop_columns("id"), sc.Clope(1.5)
    result = sc.cluster(sc.Source(table, exclude="c0"), clope)
    result.model.predict(sc.Source(table, exclude="c0"))
    sc.cluster(BASKETS, clope, baskets=True)
    assert not caplog.messages
    sc.cluster(table, clope, baskets=True)
    result.model.predict(sc.Source(table, exclude="c1", min_support=0.5))
    result.description.to_arrow("clusters", top=1)
    CategoricalClustering(repulsion=1.5, bin=[0]).fit(BASKETS)
    named = [message.partition(" has no effect")[0] for message in caplog.messages]
    assert named == ["`baskets=True`", "--exclude", "--min-support", "`top`", "`bin`"]
