"""A job does not depend on anybody reading what it prints."""

import os
import shlex
import subprocess

import pytest

import streamclust as sc
from tests.jobs import COMMAND, keyed_baskets, parquet


@pytest.mark.parametrize(
    ("redirection", "status", "said"),
    [
        ("2>/dev/full", 0, ""),
        ("<&- >&- 2>&-", 0, ""),
        ("2>&{broken}", 0, ""),
        (">&-", 0, "Scan 1"),
        (">/dev/full", 1, "standard output would not take the result"),
    ],
)
def test_the_job_is_done_whatever_the_streams(tmp_path, redirection, status, said):
    source = parquet(tmp_path / "t.parquet", keyed_baskets(50))
    fit = [*COMMAND, "fit", source, "--item", "items", "-r", 2, "--job", tmp_path / "job"]
    unread, broken = os.pipe()
    os.close(unread)
    line = f"{shlex.join(map(str, fit))} {redirection.format(broken=broken)}"
    done = subprocess.run(["bash", "-c", line], capture_output=True, text=True, pass_fds=[broken])
    os.close(broken)
    assert (done.returncode, said in done.stderr) == (status, True)
    assert sc.Job.open(tmp_path / "job").status().state == "done"
