"""Which of its few results a job points at: publishing, holding back, accepting, rolling back.

Each of these is one change to the manifest, so a kill leaves it wholly done or not at all.
"""

import logging
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from streamclust.errors import InputError
from streamclust.store.edits import Edit
from streamclust.store.manifest import Manifest, Result, Run

log = logging.getLogger("streamclust")

RUNS_KEPT = 30
#: Beyond this many clusters, the history keeps only the largest ones' sizes.
_SIZES_KEPT = 200
#: The kinds of entry in the history that are a command of the user's, and no run.
_COMMANDS = ("accept", "rollback", "rename", "merge")


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def record(manifest: Manifest, run: Run, result: Result | None, **facts: Any) -> None:
    """Add a run to the history. Call it before `result` takes the place of the last one."""
    sizes, rows = (result.sizes, result.read.spool.rows) if result else ({}, 0)
    old = (
        manifest.result.sizes if manifest.result and (run.kind != "fit" or "error" in facts) else {}
    )
    largest = sorted(sizes, key=lambda number: -sizes[number])[:_SIZES_KEPT]
    entry = {
        "number": run.number,
        "kind": run.kind,
        "state": "done",
        "started": run.started,
        "seconds": round(run.seconds, 3),
        "rows": rows,
        "clusters": len(sizes),
        "scans": len(run.clusters.scans),
        "unchanged": False,
        **({"added": 0, "updated": 0, "removed": 0} | run.changes),
        "relabelled": None,
        "born": [int(number) for number in sizes if number not in old],
        "gone": [int(number) for number in old if number not in sizes],
        "sizes": {number: sizes[number] for number in sorted(largest, key=int)},
        "old_rows_score": run.fit.get("old"),
        "new_rows_score": run.fit.get("new"),
        "suspect": [],
        "warnings": run.clusters.warnings,
        "error": None,
    }
    manifest.history = [*manifest.history, entry | facts][-RUNS_KEPT:]


def record_failure(manifest: Manifest, cause: str) -> None:
    """The entry has the rows and clusters of the result that still stands."""
    if manifest.run is None and manifest.history and manifest.history[-1]["state"] == "done":
        manifest.history[-1] |= {"state": "failed", "error": cause}  # only its output failed
        return
    run = manifest.run or Run(manifest.next_run, "refresh", {}, now())
    record(manifest, replace(run, changes={}), manifest.result, state="failed", error=cause)
    run.number = manifest.next_run


def record_output(manifest: Manifest, warnings: list[str]) -> None:
    """The job's result has reached its output."""
    assert manifest.result is not None
    manifest.published, manifest.last_published = True, manifest.result.number
    if (last := manifest.history[-1])["state"] == "failed":
        kind = last["kind"] if last["kind"] in _COMMANDS else "refresh"
        again = Run(manifest.next_run, "refresh", {}, now())
        record(
            manifest,
            again,
            manifest.result,
            kind=kind,
            unchanged=True,
            suspect=manifest.result.suspect,
        )
    last = manifest.history[-1]
    last["warnings"] = [*dict.fromkeys([*last["warnings"], *warnings])]


def adopt(manifest: Manifest, result: Result) -> None:
    """Make it the job's result, to be published next."""
    old = manifest.result
    if old and old.number != result.number and old.number == manifest.last_published:
        manifest.previous = old
    if manifest.previous and manifest.previous.number == result.number:
        manifest.previous = None
    # A refit starts a new line of results, which cannot go on from the old one.
    goes_on = result.suspect and result.kind in ("refresh", "append")
    sound = manifest.last_sound if goes_on else None
    manifest.sound = None if sound and sound.number == result.number else sound
    manifest.result, manifest.held, manifest.published = result, None, False


def accept(manifest: Manifest, folder: object) -> None:
    """The suspect result becomes the sound one."""
    if _only_output_remains(manifest, "accept"):
        return
    result = manifest.held or manifest.result
    if result is None or not result.suspect:
        raise InputError(f"The job in {folder} has no held or suspect result, so none to accept.")
    # Some changes show anew each night: a column of dates, or whatever the new rows of an append
    # have that the old ones lack.
    lasting = (
        ("unknown_items", "values_lost", "fit_lost")
        if result.kind == "append"
        else ("unknown_items:",)
    )
    excused = [*result.excused, *(key for key in result.signs if key.startswith(lasting))]
    _move(manifest, "accept", replace(result, signs={}, excused=excused))


def roll_back(manifest: Manifest, folder: object) -> None:
    """Undo the newest edit; or drop the newest result, even a held one, for the one before."""
    if _only_output_remains(manifest, "rollback") or _undo_edit(manifest):
        return
    result = manifest.result if manifest.held else manifest.previous or manifest.sound
    if result is None:
        raise InputError(
            f"The job in {folder} has no earlier result to roll back to. Nothing was changed."
        )
    sound = manifest.sound
    if not manifest.held:
        manifest.previous = manifest.last_published = None
    _move(manifest, "rollback", result)
    # Never the result that was dropped, nor one with edits that have gone with it.
    manifest.sound = manifest.sound and sound and replace(sound, edits=result.edits)


def add_edit(manifest: Manifest, clusters: list[int], name: str | None) -> None:
    result, held = manifest.result, manifest.held
    assert result is not None
    edit = Edit(clusters, name, result.number, held.number if held else None)
    _set_edits(manifest, "merge" if name is None else "rename", [*result.edits, edit])


def _undo_edit(manifest: Manifest) -> bool:
    """Unless a result has come since, which is then the first to go."""
    result, held = manifest.result, manifest.held
    if result is None or not result.edits:
        return False
    *earlier, last = result.edits
    if last.result != result.number or (held and last.held != held.number):
        return False
    what = "merge of clusters" if last.name is None else "renaming of cluster"
    log.info("Undoing the %s %s.", what, ", ".join(map(str, last.clusters)))
    _set_edits(manifest, "rollback", earlier)
    return True


def _set_edits(manifest: Manifest, kind: str, edits: list[Edit]) -> None:
    """In every result that a run may go on from. A held result and an unfinished run stay."""
    old, run = manifest.result, manifest.run
    assert old is not None
    new = replace(old, edits=edits)
    moved = (n for n in old.run_sizes if old.edited.number(int(n)) != new.edited.number(int(n)))
    _record_command(manifest, kind, new, relabelled=sum(map(old.run_sizes.__getitem__, moved)))
    manifest.result, manifest.published = new, False
    manifest.sound = manifest.sound and replace(manifest.sound, edits=edits)
    manifest.held = manifest.held and replace(manifest.held, edits=edits)
    if run:
        run.number = manifest.next_run
    # If this is cut short, the next fit must do more than write the labels. Nor may it forget that
    # the run before it failed.
    manifest.stale |= run is None or (manifest.error is not None and run.stage != "read")


def _only_output_remains(manifest: Manifest, kind: str) -> bool:
    """Whether the same command was cut short, and so must not move the job a second time."""
    last = next(
        (
            each
            for each in reversed(manifest.history)
            if each["kind"] in _COMMANDS or each["state"] != "failed"
        ),
        None,
    )
    if last is None or (manifest.held and manifest.held.number > last["number"]):
        return False
    return last["kind"] == kind and not manifest.published


def _record_command(manifest: Manifest, kind: str, result: Result, **facts: Any) -> None:
    entry = Run(manifest.next_run, "refresh", result.settings, now())
    record(manifest, entry, result, kind=kind, suspect=result.suspect, **facts)


def _move(manifest: Manifest, kind: str, result: Result) -> None:
    _record_command(manifest, kind, result)
    if manifest.run and manifest.run.afresh:
        manifest.parked = manifest.run
    # An unfinished refresh went on from a result that may now be gone.
    manifest.run, manifest.stale = None, False
    adopt(manifest, result)
