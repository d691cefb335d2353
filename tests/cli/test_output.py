"""What the commands print."""

import os
import pty
import subprocess
import sys
from contextlib import closing
from types import SimpleNamespace

import pyarrow as pa
import pytest

from streamclust.cli import progress
from streamclust.runtime.control import Progress
from tests.jobs import COMMAND, keyed_baskets, parquet

NASTY = "\x1b[2J[red]x[/red]\u202e\b"


@pytest.fixture
def fit(tmp_path):
    source = parquet(
        tmp_path / "b.parquet", pa.table({"items": [["tea", NASTY]] * 3 + [["oil"], []]})
    )
    return "fit", source, "--item", "items", "-r", 2, "--job", tmp_path / "job"


def test_json_alone_goes_to_standard_output(cli, fit, tmp_path):
    done = cli(*fit, "--json")
    expected = {"state": "done", "rows": 5, "items": 3, "clusters": 2, "converged": True}
    assert {name: done.json[name] for name in expected} == expected
    assert [(scan["number"], scan["moved"]) for scan in done.json["scans"]] == [(1, 5), (2, 0)]
    assert done.json["scans"][1]["objective"] == pytest.approx((6 * 3 / 4 + 1) / 4)
    assert "CLOPE, repulsion 2" in done.err
    assert cli("status", tmp_path / "job", "--json").json == done.json


def test_the_summary_shows_sizes_and_telling_items(cli, fit):
    lines = cli(*fit).out.splitlines()
    assert lines[0] == "5 rows in 2 clusters; converged after 2 scans."
    assert lines[4].split() == ["1", "1", "25.0%", "oil", "100%"]
    assert lines[5].startswith("1 row in no cluster")


def test_users_text_stays_text(cli, fit, tmp_path):
    for printed in (
        cli(*fit).out,
        cli("describe", tmp_path / "job").out,
        cli(*fit, "--key", NASTY, "--restart").err,
    ):
        assert r"\x1b[2J[red]x[/red]\u202e\x08" in printed
        assert not set(printed) & {"\x1b", "\u202e"}


def test_a_terminal_gets_a_bar_and_a_pipe_gets_plain_lines(tmp_path):
    source = parquet(tmp_path / "b.parquet", keyed_baskets(200))
    fit = [*COMMAND, "fit", source, "--item", "items", "-r", "2", "--job"]
    ours, theirs = pty.openpty()
    environment = {"TERM": "xterm", "PYTHONPATH": os.pathsep.join(sys.path), "PYTHONUTF8": "1"}
    with subprocess.Popen(
        [*fit, tmp_path / "a"], stderr=theirs, stdout=subprocess.DEVNULL, env=environment
    ):
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal:  # noqa: PTH123
            try:
                while chunk := terminal.read(4096):
                    shown += chunk
            except OSError:
                pass  # how Linux says that the other end has closed
    assert "━" in shown.decode()
    assert b"Scan 2:" in shown
    piped = subprocess.run([*fit, tmp_path / "b"], capture_output=True, check=True).stderr
    assert b"Scan 2:" in piped
    assert not set(piped) & set(b"\x1b\r")


@pytest.mark.parametrize("display", [progress._Bar, progress._Lines])
def test_progress_shows_the_rate_and_the_time_left(display, capsys, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(progress, "time", clock)
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "100"}.items():
        monkeypatch.setenv(name, value)
    with closing(display()) as shown:
        shown.advance(Progress("scan", 1000, 9000, scan=2))
        clock.monotonic = lambda: 20.0
        shown.advance(Progress("scan", 3000, 9000, scan=2))
    assert "3,000 rows, 100 rows/s, 0:01:00 left" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["status", "nowhere"]])
def test_help_and_status_import_no_heavy_library(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments],
        capture_output=True,
        text=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "streamclust.cli" in imported
    assert not imported & {"numpy", "pyarrow", "duckdb", "sqlalchemy", "rich"}


def test_a_password_is_not_echoed_with_a_usage_error(cli):
    outcome = cli("fit", "a.csv", "--job", "j", "postgresql://ann:s3cret@127.0.0.1/db")
    assert outcome.status == 2
    assert "ann:***@" in outcome.err


def test_a_traceback_needs_debug(cli, fit, monkeypatch):
    monkeypatch.setattr("streamclust.engine.driver.Driver._begin", lambda *_, **__: 1 / 0)
    plain, debugged = cli(*fit), cli(*fit, "--debug")
    assert (plain.status, "Traceback" in plain.err, "ZeroDivisionError" in plain.err) == (
        1,
        False,
        True,
    )
    assert "Traceback" in debugged.err
