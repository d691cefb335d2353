"""Equations are shown with their errors, and times as times."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.engine.care import state

MONTH = 31 * 86_400


def moments(seconds):
    return np.datetime64("2024-01-01T00:00:00") + np.asarray(seconds).astype("m8[s]")


def trips(rows):
    rng = np.random.default_rng(0)
    start, took = rng.integers(MONTH, size=rows), rng.gamma(2, 350, rows)
    miles = rng.gamma(2, 1.5, rows)
    fare = 3 + 2.5 * miles + rng.normal(0, 0.2, rows)
    times = {"pickup": moments(start), "dropoff": moments(start + took)}
    return pa.table(times | {"miles": miles, "fare": fare})


@pytest.mark.parametrize("rows", [200, 5000])
def test_a_trips_end_is_shown_as_loose_and_last(rows):
    fare, times = sc.correlations(trips(rows))
    assert (fare.subject, fare.loose) == ("fare", False)
    assert float(fare.typical_error) == pytest.approx(0.2, abs=0.03)
    assert times.loose
    assert times.objective < fare.objective
    assert times.readable in {f"dropoff = pickup + {minutes} min" for minutes in (10, 11, 12)}
    assert times.typical_error.startswith(("7 min", "8 min"))


def test_the_command_and_the_report_show_both(cli, tmp_path):
    pq.write_table(trips(500), source := tmp_path / "trips.parquet")
    command = "correlations", source, "--job", tmp_path / "job"
    last = cli(*command, "--json").json["correlations"][-1]
    assert cli("report", tmp_path / "job", "--output", tmp_path / "r.html").status == 0
    for text in (cli(*command).out, (tmp_path / "r.html").read_text()):
        assert f"{last['readable']} (loose)" in text
        assert last["typical_error"] in text
        assert "only says that two columns are close" in text
        assert "since 1970" not in text


@pytest.mark.parametrize(
    ("gap", "jitter", "readable", "error"),
    [(19_800, 1, "b = a + 5 h 30 min", "0"), (86_396, 9, "b = a + 1 day", "2.6 s")],
)
def test_a_steady_gap_is_not_loose_and_seconds_in_years_are_still_an_error(
    gap, jitter, readable, error
):
    rng = np.random.default_rng(0)
    a = rng.integers(40 * MONTH, size=300)
    b = a + gap + np.arange(300) % jitter
    [found] = sc.correlations(pa.table({"a": moments(a), "b": moments(b)}))
    assert (found.readable, found.typical_error, found.loose) == (readable, error, False)


def test_dates_are_days_apart_and_the_plain_equation_stays_in_numbers():
    issued = np.datetime64("2020-01-01") + np.random.default_rng(0).integers(900, size=200)
    [found] = sc.correlations(pa.table({"issued": issued, "due": issued + 30}))
    assert (found.readable, found.equation) == ("due = issued + 30 days", "due = issued + 30")


def test_a_noisy_copy_is_not_loose():
    x, noise = np.random.default_rng(0).normal(size=(2, 500))
    [found] = sc.correlations(pa.table({"x": x, "y": x + noise / 100}))
    assert not found.loose


def test_findings_stored_without_their_wording_get_it(tmp_path, monkeypatch):
    pq.write_table(trips(300), source := tmp_path / "trips.parquet")
    new = sc.correlations(source, job=tmp_path / "job")
    old = json.loads(json.dumps(new, default=vars))
    old["_findings"].reverse()
    for each in old["_findings"]:
        del each["readable"], each["typical_error"], each["loose"]
    monkeypatch.setattr(state, "read_record", lambda *_: old)
    assert sc.correlations(source, job=tmp_path / "job").to_dict() == new.to_dict()
