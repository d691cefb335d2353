"""The same findings however the rows arrive, and however the run is interrupted."""

import itertools
import json
import signal
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.cli import main
from streamclust.engine.care import stages as run
from streamclust.engine.care import state
from streamclust.methods.care import search
from streamclust.store.folder import JobFolder

pytest_plugins = ["tests.databases"]


def planted(rows=5000, columns=5):
    x = np.random.default_rng(3).normal(size=(columns, rows))
    x[2, : rows * 3 // 4] = (x[0] - 2 * x[1] + 0.01 * x[2])[: rows * 3 // 4]
    x[3] = 3 * x[4] + 1e6
    x[0, 7] = np.nan
    return pa.table({f"c{i}": pa.array(c, from_pandas=True) for i, c in enumerate(x)})


TABLE = planted()


@pytest.fixture(scope="module")
def expected():
    found = sc.correlations(TABLE)
    assert [each.columns for each in found] == [["c3", "c4"], ["c0", "c1", "c2"]]
    return found


class Pieces(sc.Cursor):
    """Only every `marked`-th batch has a position, and each read's batches have a new size."""

    schema = TABLE.schema

    def __init__(self, *sizes, marked=1):
        self.sizes, self.marked = itertools.cycle(sizes), marked

    def read(self, columns=None, *, key=(), position=None):
        size = next(self.sizes)
        for number, start in enumerate(range(position or 0, len(TABLE), size), 1):
            [data] = TABLE.select(columns).slice(start, size).to_batches()
            yield sc.Batch(data, None if number % self.marked else start + len(data))


def summary(job):
    return state.summary(JobFolder(job).read())


@pytest.mark.parametrize(("size", "threads"), [(37, 1), (4097, 3)])
def test_batches_threads_and_path_change_nothing(expected, kernel_path, size, threads):
    assert sc.correlations(Pieces(size), threads=threads) == expected


def test_files_give_the_same_and_nothing_is_written(expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pq.write_table(TABLE, "t.parquet", row_group_size=999)
    pyarrow.csv.write_csv(TABLE, "t.csv")
    assert sc.correlations("t.parquet") == sc.correlations("t.csv") == expected
    assert sorted(path.name for path in tmp_path.iterdir()) == ["t.csv", "t.parquet"]


def test_a_database_gives_the_same_and_is_searched_afresh(expected, database, tmp_path):
    database.create("t", TABLE.add_column(0, "id", [np.arange(len(TABLE))]), primary_key=["id"])
    source = sc.Source(database.data, table="t")
    assert sc.correlations(source, job=tmp_path / "job") == expected
    database.execute("UPDATE t SET c3 = 0")
    assert len(sc.correlations(source, job=tmp_path / "job")) == 1


def test_a_stream_that_runs_once_is_checked_on_the_sample(expected):
    found = sc.correlations(TABLE.to_reader())
    assert [each.columns for each in found] == [each.columns for each in expected]
    assert "estimated from a sample" in found.warnings[0]


def test_pausing_at_every_step_changes_nothing(expected, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_CELLS", 4000)
    cursor, stages = Pieces(1900, 300, 1000), set()
    for _ in range(100):
        try:
            found = sc.correlations(cursor, job=tmp_path, time_limit=0)
            break
        except sc.PausedError:
            stages.add(summary(tmp_path)["progress"]["stage"])
    assert stages == {"read", "search", "check"}
    folder = JobFolder(tmp_path)
    assert found == expected
    assert vars(state.stored(folder.read(), folder.data)) == vars(found)
    assert summary(tmp_path)["correlations"] == expected.to_dict()["correlations"]
    assert len(list(folder.data.path.iterdir())) == 1


def test_a_checkpoint_is_taken_only_where_the_cursor_can_reopen(expected, tmp_path):
    with pytest.raises(sc.PausedError):
        sc.correlations(Pieces(500, marked=3), job=tmp_path, time_limit=0)
    assert summary(tmp_path)["progress"]["done"] >= 1000
    assert sc.correlations(Pieces(500, marked=3), job=tmp_path, checkpoint_every=0) == expected


def test_a_job_follows_its_file(tmp_path, monkeypatch, caplog):
    path, job = tmp_path / "t.parquet", tmp_path / "job"
    pq.write_table(TABLE, path, row_group_size=1000)
    with pytest.raises(sc.PausedError):
        sc.correlations(path, job=job, time_limit=0)
    pq.write_table(TABLE.slice(1000), path)
    found = sc.correlations(path, job=job)
    assert found == sc.correlations(path)
    assert "has changed" in caplog.text
    monkeypatch.delattr(search.Search, "run")
    assert sc.correlations(path, job=job) == found


def test_other_settings_and_other_kinds_of_job_are_refused(tmp_path):
    job, clusters, table = tmp_path / "job", tmp_path / "clusters", TABLE.slice(0, 50)
    with pytest.raises(sc.InputError, match="limit is 5"):
        sc.correlations(table, job=job, seed=1, max_sets=5)
    sc.correlations(table, job=job)
    with pytest.raises(sc.InputError, match=r"`delta` was 0\.5 and is now 0\.9"):
        sc.correlations(table, job=job, delta=0.9)
    assert len(sc.correlations(table, job=job, delta=0.9, restart=True)) == 2
    with pytest.raises(sc.InputError, match="holds correlations, not clusters"):
        sc.Job.open(job)
    sc.Job(clusters, [["a"], ["b"]], sc.Clope(repulsion=2)).run()
    with pytest.raises(sc.InputError, match="holds clusters, not correlations"):
        sc.correlations(table, job=clusters, restart=True)


def test_damage_is_noticed(tmp_path):
    with pytest.raises(sc.PausedError):
        sc.correlations(TABLE, job=tmp_path, time_limit=0)
    [file] = (tmp_path / "data").iterdir()
    file.write_bytes(file.read_bytes()[::-1])
    with pytest.raises(sc.JobDamagedError):
        sc.correlations(TABLE, job=tmp_path)


# The real command, which signals itself at its second step past `reached` in a stage.
_SIGNALLED = """
import signal, sys
from streamclust.cli import main
from streamclust.runtime.control import Control
wanted, reached, number = (sys.argv.pop() for _ in range(3))
steps = set()
def report(self, stage, done=0, *_):
    if stage == wanted and done > int(reached) and done not in steps:
        steps.add(done)
        if len(steps) == 2:
            signal.raise_signal(int(number))
Control.report = report
sys.exit(main())
"""


def test_real_kills_in_every_stage_lose_nothing(tmp_path):
    path, job = tmp_path / "t.parquet", tmp_path / "job"
    pq.write_table(planted(6000, 10), path, row_group_size=500)
    options = ["--job", job, "--checkpoint-every", "0", "--json"]
    command = [sys.executable, "-c", _SIGNALLED, "correlations", path, *options]
    for stage, gentle in (
        ("read", signal.SIGINT),
        ("search", signal.SIGTERM),
        ("check", signal.SIGINT),
    ):
        reached = 0
        for number, status in ((signal.SIGKILL, -signal.SIGKILL), (gentle, 75)):
            ended = subprocess.run([*command, str(number.value), str(reached), stage])
            assert ended.returncode == status
            progress = summary(job)["progress"]
            assert (progress["stage"], progress["done"] > reached) == (stage, True)
            reached = progress["done"]
    assert sc.correlations(path, job=job) == sc.correlations(path)


def test_the_command_prints_equations_or_json(tmp_path, capsys):
    path = tmp_path / "t.csv"
    lines = [f"{x * x % 17},5;{2 * (x * x % 17) + 1};x\n" for x in range(30)]
    path.write_text("net price;\x1b[31m;word\n" + "".join(lines))
    assert main(["correlations", str(path)]) == 0
    out, err = capsys.readouterr()
    assert " 100.0%          0              0  '\\x1b[31m' = 2 * 'net price'\n" in out
    assert "Trying 1 set " in err
    assert "\x1b" not in out + err
    assert main(["correlations", str(path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == sc.correlations(path).to_dict()
    pausing = ["--job", str(tmp_path / "j"), "--time-limit", "0", "--restart"]
    assert main(["correlations", str(path), *pausing]) == 75
    assert "again without --restart" in capsys.readouterr().err
    assert main(["correlations", str(path), "--delta", "2"]) == 2


def test_a_failed_job_says_so_until_it_has_run_again(tmp_path, cli):
    path, job = tmp_path / "t.parquet", tmp_path / "job"
    pq.write_table(TABLE, path)
    with pytest.raises(sc.PausedError):
        sc.correlations(path, job=job, time_limit=0)
    path.rename(tmp_path / "away")
    assert cli("correlations", path, "--job", job).status == 2
    status = cli("status", job, "--json").json
    assert (status["state"], "t.parquet" in status["error"]) == ("failed", True)
    assert status["error"] in cli("status", job).out
    (tmp_path / "away").rename(path)
    sc.correlations(path, job=job)
    assert (summary(job)["state"], summary(job)["error"]) == ("done", None)
