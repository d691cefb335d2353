"""Bad nights upstream: they are noticed, held on request, and leave no mark."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import streamclust as sc
from bench.invoices import BAD_NIGHTS, first_invoices
from tests.jobs import Impatient, InBatches, by_key, fitted, grouped_table, keyed_baskets, parquet

GOOD = keyed_baskets(1_200)
HALF = GOOD[:600]


def with_items(table, change):
    return table.set_column(
        1, "items", pa.array([change(j, row) for j, row in enumerate(table["items"].to_pylist())])
    )


BAD = {
    "rows_lost": HALF,
    "unclustered": with_items(GOOD, lambda j, row: row if j % 5 else []),
    "values_lost": with_items(GOOD, lambda _, row: row[:3]),
    "unknown_items": with_items(GOOD, lambda _, row: [f"SKU-{item}" for item in row]),
    "fit_lost": with_items(
        GOOD, lambda j, row: [GOOD["items"][(j + n) % 1_200][0].as_py() for n in range(len(row))]
    ),
}


def last(outcome):
    return outcome.json["runs"][-1]


@pytest.mark.parametrize("sign", BAD)
def test_a_bad_night_is_published_with_its_reason_and_then_forgotten(night, sign):
    night(GOOD)
    before = night.published()
    for table in (BAD[sign], BAD[sign][5:]):
        bad = night(table)
        assert (bad.status, bad.json["state"], len(night.published())) == (0, "done", len(table))
        [reason] = [each for each in last(bad)["suspect"] if each.endswith(f"({sign})")]
        assert reason in bad.err
        assert reason in bad.json["warnings"][-1]
    repaired = night(pa.concat_tables([GOOD[3:], keyed_baskets(9, first=5_000, part=1)]))
    assert (last(repaired)["suspect"], last(repaired)["rows"]) == ([], 1_206)
    assert {key: before[key] for key in range(3, 1_200)}.items() <= night.published().items()
    assert not repaired.json["warnings"]


@pytest.mark.parametrize("sign", BAD)
def test_the_guard_holds_it_until_it_is_accepted(night, cli, sign):
    night(GOOD)
    before = night.output.read_bytes()
    held, again = night(BAD[sign], "--guard"), night(None, "--guard")
    for outcome in (held, again):
        assert (outcome.status, outcome.json["state"], last(outcome)["state"]) == (
            3,
            "held",
            "held",
        )
    assert (last(again)["scans"], last(again)["suspect"]) == (0, last(held)["suspect"])
    assert (night.output.read_bytes(), len(night.published())) == (before, 1_200)
    assert "held" in cli("status", night.job).out
    assert cli("accept", night.job).status == 0
    assert len(night.published()) == len(BAD[sign])
    after = night(BAD[sign][5:], "--guard")
    assert (after.status, last(after)["suspect"]) == (0, [])


def test_the_history_counts_changes_since_what_was_published(night):
    night(GOOD)
    night(BAD["unclustered"])
    repaired = last(night(GOOD))
    assert (repaired["updated"], repaired["unchanged"], repaired["scans"]) == (240, False, 0)


def test_a_published_suspect_result_is_accepted_once(night, cli):
    night(GOOD)
    night(HALF)
    assert cli("accept", night.job, "--json").json["warnings"] == []
    assert last(night(HALF[1:], "--guard"))["suspect"] == []
    assert "none to accept" in cli("accept", night.job).err


def test_thresholds_can_be_set_and_are_checked(night):
    night(GOOD)
    assert night(GOOD[100:], "--guard", "--thresholds", "rows_lost=0.05").status == 3
    assert night(None, "--guard", "--thresholds", "rows-lost=1,fit_lost=1").status == 0
    assert len(night.published()) == 1_100
    assert "Did you mean 'rows_lost'" in night(None, "--thresholds", "row_lost=0.1").err
    assert "from 0 to 1, not 50" in night(None, "--thresholds", "rows_lost=50").err


def test_unchanged_rows_that_change_number_are_counted_and_suspect(night):
    noisy = keyed_baskets(800, noise=0.15)
    night(noisy, "--max-scans", 1)
    before = night.published()
    outcome = night(noisy[1:], "--thresholds", "relabelled=0")
    moved = sum(before[key] != number for key, number in night.published().items())
    assert last(outcome)["relabelled"] == moved > 0
    assert last(outcome)["suspect"] == [
        f"{moved} of the 799 unchanged rows have another number (relabelled)"
    ]


@pytest.mark.parametrize("append", [False, True])
def test_an_empty_column_is_named(tmp_path, append):
    table = grouped_table(900)
    tonight = table.set_column(
        3, "c2", pc.if_else(np.arange(900) < 600 * append, table["c2"], None)
    )
    fitted(tmp_path, sc.Source(table[:600], key="id"))
    job = sc.Job.open(tmp_path, tonight, guard=True, append_only=append)
    assert job.run().runs[-1]["suspect"] == ["100% of the values in 'c2' are gone (values_lost)"]
    assert (job.status().state, job.status().rows, job.accept().rows) == ("held", 600, 900)


@pytest.mark.parametrize(
    "method", [sc.MinCEntropy(), sc.Subcad(clusters=3), sc.ForwardSearch()], ids=lambda m: m.name
)
def test_a_night_of_null_columns_renumbers_nothing(tmp_path, method):
    table = blank = grouped_table(900).drop_columns("segment")
    for j in range(1, 13, 2):
        blank = blank.set_column(j, table.column_names[j], pa.nulls(900, pa.string()))
    before = by_key(fitted(tmp_path, sc.Source(table, key="id"), method).labels())
    assert fitted(tmp_path, sc.Source(blank, key="id"), method).status().runs[-1]["suspect"]
    after = by_key(fitted(tmp_path, sc.Source(table[1:], key="id"), method).labels())
    assert np.mean([before[key] == number for key, number in after.items()]) >= 0.99


def test_real_invoices_survive_each_bad_night(tmp_path, public_data):
    good = first_invoices(public_data, 1_500)
    source = sc.Source(tmp_path / "lines.parquet", key="InvoiceNo", item="StockCode")

    def run(table, **options):
        parquet(source.data, table)
        return sc.Job(tmp_path / "job", source, sc.MinCEntropy(clusters=6), **options)

    job = run(good)
    job.run()
    before = by_key(job.labels())
    for spoil in BAD_NIGHTS.values():
        assert run(spoil(good), guard=True).run().state == "held"
        assert run(spoil(good)).run().runs[-1]["suspect"]
    assert run(good, guard=True).run().state == "done"
    assert by_key(job.labels()) == before


@pytest.mark.parametrize("append", [False, True])
def test_a_change_that_shows_anew_each_night_is_accepted_once(tmp_path, append):
    def night(day):
        table = grouped_table(200, first=200 * day * append)
        table = table.append_column("exported", [[f"day {day}"] * 200])
        if append and day:
            table = table.set_column(1, "c0", pa.nulls(200, pa.string()))
        return sc.Job(
            tmp_path,
            sc.Source(table, key="id"),
            sc.Subcad(clusters=3),
            guard=True,
            append_only=append,
        )

    night(0).run()
    assert "in 'exported' are new, such as 'day 1'" in night(1).run().runs[-1]["suspect"][-1]
    night(1).accept()
    assert [night(day).run().state for day in (2, 2, 3)] == ["done"] * 3


@pytest.mark.parametrize("guard", [False, True])
def test_good_rows_do_not_wash_a_bad_append_clean(night, guard):
    flags = ["--append-only"] + ["--guard"] * guard
    night(GOOD[:300])
    table = pa.concat_tables(
        [
            GOOD[:300],
            with_items(GOOD[300:350], lambda _, row: [-n for n in row]).cast(GOOD.schema),
            GOOD[350:],
        ]
    )
    assert [len(last(night(table[:rows], *flags))["suspect"]) > 0 for rows in (350, 900)] == [
        True
    ] * 2
    assert last(night(GOOD, *flags[guard is False :]))["suspect"] == []


def test_a_result_that_passed_is_not_judged_again(night):
    night(GOOD)
    night(HALF, "--thresholds", "rows_lost=0.6")
    assert night(None, "--guard").status == 0


def test_a_group_keeps_the_number_that_a_suspect_night_gave_it(night):
    def group(first, item):
        rows = {
            "id": range(first, first + 60),
            "items": [[item, item + 1]] * 60,
            "segment": [9] * 60,
        }
        return pa.table(rows, GOOD.schema)

    night(GOOD)
    night(pa.concat_tables([HALF, group(7_000, 900), group(8_000, 950)]))
    before = night.published()
    for refill in (GOOD[600:], keyed_baskets(600, first=2_000, part=1)):
        assert last(night(pa.concat_tables([HALF, refill, group(8_000, 950)])))["suspect"] == []
        assert night.published()[8_000] == before[8_000] == 5


def test_a_paused_refit_does_not_stand_in_for_the_guarded_command(tmp_path):
    source = sc.Source(InBatches(GOOD, 200), key="id", item="items")
    fitted(tmp_path, source)
    assert sc.Job.open(tmp_path, source, refit=True)._run(Impatient()).state == "paused"
    source.data.table = BAD["unknown_items"]
    assert sc.Job(tmp_path, source, sc.Clope(1.5), guard=True).run().state == "held"


def test_a_good_night_whose_output_failed_is_published_though_the_next_is_held(night, monkeypatch):
    night(GOOD[:1_100])
    with monkeypatch.context() as patch:
        patch.setattr("streamclust.sinks.file.FileSink.publish", lambda *_: 1 / 0)
        night(GOOD)
    assert (night(HALF, "--guard").status, len(night.published())) == (3, 1_200)
