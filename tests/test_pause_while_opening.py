import os
import signal

import pyarrow as pa
import pytest

from streamclust.sources.database import sqlite as sqlite_source

pytest_plugins = ["tests.databases"]

ENDLESS = "SELECT a.n + b.n + c.n + d.n AS n FROM things a, things b, things c, things d"


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, "time"])
def test_a_new_job_pauses_while_its_source_is_opened(cli, sqlite, tmp_path, monkeypatch, how):
    def stopping(*arguments):
        os.kill(os.getpid(), how)
        return checks(*arguments)

    sqlite.create("things", pa.table({"n": range(2000)}))
    checks, limit = sqlite_source._checks, ["--time-limit", "0.01s"] * (how == "time")
    if not limit:
        monkeypatch.setattr(sqlite_source, "_checks", stopping)
    assert (
        cli("fit", sqlite.data, "--query", ENDLESS, "--job", tmp_path / "job", *limit).status == 75
    )
