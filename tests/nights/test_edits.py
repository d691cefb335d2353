"""Renames and merges: what they change, what they last through, and how they are undone."""

import shutil

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import streamclust as sc
from streamclust.store.edits import Edit, Edited
from tests.jobs import (
    Impatient,
    InBatches,
    by_key,
    fitted,
    folder_bytes,
    grouped_table,
    keyed_baskets,
)
from tests.store.test_formats import FOLDERS

ROWS = keyed_baskets(600)
WIDE = grouped_table(420)


def baskets(table):
    return sc.Source(table, key="id", item="items")


def merged(labels, into, *parts):
    return {key: into if number in parts else number for key, number in labels.items()}


def without(segment):
    return ROWS.filter(pc.field("segment") != segment)


def by_segment(job, table=ROWS):
    """The number of each planted segment, which must have just one."""
    labels = by_key(job.labels())
    pairs = {(row["segment"], labels[row["id"]]) for row in table.to_pylist()}
    assert len(pairs) == len(dict(pairs))
    return dict(pairs)


@pytest.mark.parametrize(
    "method",
    [
        sc.MinCEntropy(clusters=3),
        sc.Clope(2, clusters=3),
        sc.Subcad(clusters=3),
        sc.ForwardSearch(),
    ],
    ids=lambda method: method.name,
)
def test_edits_last_with_every_method(tmp_path, method):
    def night(rows, **options):
        source = sc.Source(WIDE[:rows], key="id", exclude="segment")
        job = fitted(tmp_path / "job", source, method, guard=True, **options)
        assert not [each for each in job.status().warnings if "Cluster" in each]
        return job

    job = night(360)
    before, predicted = by_key(job.labels()), by_key(job.model.predict(WIDE))
    job.rename(2, "Both")
    assert job.merge(0, 2).summary.endswith("; 2 clusters after merges")
    before, predicted = merged(before, 0, 2), merged(predicted, 0, 2)
    assert by_key(job.labels()) == before
    job.model.save(tmp_path / "model")
    for model in (job.model, sc.Model.load(tmp_path / "model")):
        assert by_key(model.predict(WIDE)) == predicted
        assert [c.cluster for c in model.clusters] == [0, 1]
        assert (model.cluster(0).name, model.cluster(0).n) == ("Both", job.status().sizes[0])
    for rows, options in ((380, {}), (400, {"append_only": True}), (420, {"refit": True})):
        status = night(rows, **options).status()
        assert ([*status.sizes], status.names) == ([0, 1], {0: "Both"})
        assert status.runs[-1]["relabelled"] <= 8


def test_the_commands_publish_and_every_view_agrees(night, cli, tmp_path):
    night(ROWS, "--with", "name")
    before = night.published()
    assert cli("rename", night.job, 3, "Tea\x1b[2J").out == "Cluster 3 is now named Tea\\x1b[2J.\n"
    assert "the job has 2 clusters" in cli("merge", night.job, "3,0", 1).out
    assert night.published() == merged(before, 3, 0, 1)
    names = pq.read_table(night.output).group_by(["cluster", "name"]).aggregate([]).to_pylist()
    described = cli("describe", night.job, "--json").json["clusters"]
    assert {c["cluster"]: c["name"] for c in described} == {n["cluster"]: n["name"] for n in names}
    status = cli("status", night.job, "--json").json
    assert (status["clusters"], status["names"]) == (2, {"3": "Tea\x1b[2J"})
    last, moved = status["runs"][-1], sum(number < 2 for number in before.values())
    assert (last["kind"], last["gone"], last["relabelled"]) == ("merge", [0, 1], moved)
    again = ["fit", night.source, *night.settings, "--job", night.job]
    assert all("Tea\\x1b" in cli(*each).out for each in (["status", night.job], again))


def test_rollback_undoes_edits_one_by_one_and_then_the_run(night, cli):
    night(ROWS[:550])
    night(ROWS)
    before, job = night.published(), sc.Job.open(night.job)
    job.rename(1, "One"), job.merge([1, 2]), job.rename(1, "")
    assert night(None).json["unchanged"]
    found = [(each.names, each.clusters, each.rows) for each in (job.rollback() for _ in range(3))]
    assert found == [({1: "One"}, 3, 600), ({1: "One"}, 4, 600), ({}, 4, 600)]
    assert night.published() == before
    assert job.rollback().rows == 550


def test_rolling_back_a_later_run_keeps_the_edit(night):
    night(ROWS[:550])
    job = sc.Job.open(night.job)
    job.merge(0, 1)
    night(ROWS)
    assert [(s.rows, s.clusters) for s in (job.rollback(), job.rollback())] == [(550, 3), (550, 4)]


def test_a_restart_forgets_edits_until_it_is_rolled_back(tmp_path):
    fitted(tmp_path, baskets(ROWS)).rename(0, "First")
    job = fitted(tmp_path, baskets(ROWS), restart=True)
    assert (job.status().names, job.rollback().names) == ({}, {0: "First"})


def test_a_held_result_stays_held_and_takes_the_edits(night, cli):
    night(ROWS)
    before = night.published()
    assert night(ROWS[:200], "--guard").status == 3
    edits = [cli("merge", night.job, "0,1"), cli("rename", night.job, 2, "Oops")]
    assert [each.status for each in [*edits, cli("rollback", night.job)]] == [0, 0, 0]
    assert "held result still waits" in edits[0].err
    assert night.published() == merged(before, 0, 1)
    status = cli("accept", night.job, "--json").json
    assert (status["rows"], status["clusters"], status["names"]) == (200, 3, {})
    assert cli("rollback", night.job, "--json").json["rows"] == 600


def test_an_edit_after_a_bad_night_reaches_the_next_good_one(night, cli):
    night(ROWS)
    before = night.published()
    night(ROWS[:200])
    cli("merge", night.job, "0,1")
    assert night(ROWS[1:], "--guard").status == 0
    assert night.published().items() <= merged(before, 0, 1).items()


@pytest.mark.parametrize("options", [{}, {"refit": True}])
def test_a_paused_run_goes_on_and_ends_with_the_edits(tmp_path, options):
    before = by_key(fitted(tmp_path, baskets(ROWS)).labels())
    cursor = InBatches(ROWS[10:], 100)
    job = sc.Job(tmp_path, baskets(cursor), sc.Clope(1.5), guard=True, **options)
    assert job._run(Impatient(3)).state == "paused"
    assert job.merge(3, 1).state == "paused"
    status = job.run()
    assert by_key(job.labels()).items() <= merged(before, 3, 1).items()
    assert [(run["number"], run["kind"]) for run in status.runs[1:]] == [
        (3, "merge"),
        (4, "refit" if options else "refresh"),
    ]
    assert (status.state, status.runs[-1]["relabelled"]) == ("done", 0)


def test_a_refit_merges_all_that_comes_from_a_merged_cluster(tmp_path):
    table = keyed_baskets(900, segments=6)
    job = fitted(tmp_path, baskets(table), sc.MinCEntropy(clusters=4))
    old = by_segment(job, table)
    crowded = max(old.values(), key=[*old.values()].count)
    other = min({*old.values()} - {crowded})
    job.merge(other, crowded)
    new = by_segment(fitted(tmp_path, baskets(table), refit=True), table)
    inside = {segment for segment in old if old[segment] in (other, crowded)}
    assert ({s for s in new if new[s] == other}, len(inside) > 2) == (inside, True)
    assert (len({*new.values()}), crowded in new.values()) == (7 - len(inside), False)


@pytest.mark.parametrize("lost", [0, 1])
def test_a_part_that_goes_for_a_night_comes_back_to_its_merge(tmp_path, lost):
    job = fitted(tmp_path, baskets(ROWS))
    numbers = by_segment(job)
    job.merge(numbers[0], numbers[1])
    fitted(tmp_path, baskets(without(lost)), thresholds={"rows_lost": 1})
    assert by_segment(fitted(tmp_path, baskets(ROWS))) == numbers | {1: numbers[0]}


def test_a_name_that_goes_or_no_longer_fits_is_warned_of(tmp_path):
    job = fitted(tmp_path, baskets(ROWS))
    for number in range(4):
        job.rename(number, f"Group {number}")
    status = fitted(tmp_path, baskets(ROWS), sc.MinCEntropy(clusters=1), refit=True).status()
    assert sum("has gone" in each for each in status.warnings) == 3
    assert (len(status.names), "Check that it still fits" in status.warnings[0]) == (1, True)
    assert len(fitted(tmp_path, baskets(ROWS), refit=True).status().names) == 4


def test_an_edit_whose_output_fails_is_finished_by_itself_or_by_the_next_fit(
    night, cli, monkeypatch
):
    night(ROWS[:550])
    for command, then in (("0,1", ["merge", night.job, "0,1"]), ("0,2", None)):
        with monkeypatch.context() as patch:
            patch.setattr("streamclust.sinks.file.FileSink.publish", lambda *_: 1 / 0)
            assert cli("merge", night.job, command).status == 1
        assert (cli(*then) if then else night(ROWS)).status == 0
    assert (len(night.published()), {*night.published().values()}) == (600, {0, 3})


def test_a_job_of_format_1_can_be_edited(tmp_path):
    shutil.unpack_archive(FOLDERS / "v1.zip", tmp_path)
    rows = pq.read_table(tmp_path / "rows.parquet")
    job = sc.Job.open(tmp_path / "entropy", rows[3:], guard=True)
    before = by_key(job.labels())
    job.merge(1, 0), job.rename(1, "Old")
    assert (job.run().state, job.model.cluster(1).name) == ("done", "Old")
    assert by_key(job.labels()).items() <= merged(before, 1, 0).items()
    with pytest.raises(sc.InputError, match="has not finished its first run"):
        sc.Job.open(tmp_path / "paused").rename(0, "Early")


def test_a_faulty_edit_is_named_and_changes_nothing(night, cli):
    night(ROWS)
    cli("merge", night.job, "0,1")
    before, job = folder_bytes(night.job / "data"), sc.Job.open(night.job)
    status = job.status()
    for words, message in [
        (["rename", 9, "x"], "has no cluster 9. It has 0, 2, 3."),
        (["rename", -1, "x"], "has no cluster -1"),
        (["rename", 1, "x"], "merged into cluster 0"),
        (["rename", "Tea", 2], "by its number, not 'Tea'"),
        (["rename", 0, "a\udcffb"], "cannot hold \\udcff"),
        (["rename", 0, "x" * 1_001], "at most 1,000"),
        (["merge", "2,2"], "two or more"),
        (["merge", "2,9"], "has no cluster 9"),
    ]:
        outcome = cli(words[0], night.job, *words[1:])
        assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    for edit in (lambda: job.rename(0, None), lambda: job.merge(True, 2), lambda: job.merge("0,2")):
        with pytest.raises(sc.InputError, match=r"is text|by its number"):
            edit()
    assert (job.status(), folder_bytes(night.job / "data")) == (status, before)


def test_merges_chain_and_keep_the_first_name():
    edits = [([5], "Five"), ([2, 5], None), ([7], "Seven"), ([1, 2, 7], None)]
    edited = Edited.by(Edit(clusters, name, 1) for clusters, name in edits)
    assert edited == Edited({1: "Five"}, {5: 1, 2: 1, 7: 1})


@pytest.mark.parametrize("output", [True, False])
def test_an_opened_job_does_not_accept_into_a_trial_s_output(tmp_path, output):
    usual = {"output": tmp_path / "usual.parquet", "with_": "name"} if output else {}
    fitted(tmp_path / "job", baskets(ROWS), **usual)
    sc.Job(tmp_path / "job", baskets(ROWS[:99]), sc.Clope(1.5), guard=True, **usual).run()
    source, trial = baskets(InBatches(ROWS, 100)), tmp_path / "trial.csv"
    sc.Job(tmp_path / "job", source, refit=True, output=trial)._run(Impatient())
    assert (sc.Job.open(tmp_path / "job").accept().rows, trial.exists()) == (99, False)
    if output:
        labels = pq.read_table(usual["output"])
        assert (len(labels), labels.schema.field(2)) == (99, pa.field("name", pa.string()))
