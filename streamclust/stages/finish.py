"""Numbers a run's clusters and makes it the job's result."""

from typing import Any

import numpy as np

from streamclust.stages.work import Work, log
from streamclust.store.manifest import Run
from streamclust.units import plural

RUNS_KEPT = 30
#: Beyond this many clusters, the history keeps only the largest ones' sizes.
_SIZES_KEPT = 200


def finish(work: Work) -> None:
    run, model = work.run, work.current_model()
    model.learner.finish()
    run.numbers = model.give_numbers(run.numbers, run.next_number)
    run.next_number = max([run.next_number, *(number + 1 for number in run.numbers.values())])
    assert model.numbers is not None
    sizes = np.zeros(run.next_number + 1, np.int64)
    np.add.at(sizes, model.numbers, model.learner.features.n)
    run.sizes = {str(number): int(sizes[number]) for number in sorted(run.numbers.values())}
    run.limits = {"max_scans": work.options.max_scans, "tolerance": work.options.tolerance}
    found = model.learner.warnings()
    if not run.converged and run.kind != "append":
        found.append(
            f"No convergence: scan {len(run.scans)}, the last allowed, still moved "
            f"{plural(run.scans[-1].moved, 'row')}. Raise --max-scans or --tolerance."
        )
    for warning in found:
        log.warning(warning)
    run.warnings += found
    work.save_model()
    conclude(work, run)


def conclude(work: Work, result: Run, *, unchanged: bool = False) -> None:
    """Record the run in hand, and put `result` in the place of the last one."""
    manifest, run = work.manifest, work.run
    before = manifest.result.sizes if manifest.result and run.kind != "fit" else {}
    largest = sorted(result.sizes, key=lambda number: -result.sizes[number])[:_SIZES_KEPT]
    record: dict[str, Any] = {
        "number": run.number,
        "kind": run.kind,
        "started": run.started,
        "seconds": round(run.seconds + work.uncommitted_seconds, 3),
        "rows": result.spool.rows,
        "clusters": len(result.sizes),
        "scans": len(run.scans),
        "unchanged": unchanged,
        **({"added": result.spool.rows, "updated": 0, "removed": 0} | run.changes),
        "born": [int(number) for number in result.sizes if number not in before],
        "gone": [int(number) for number in before if number not in result.sizes],
        "sizes": {number: result.sizes[number] for number in sorted(largest, key=int)},
        "old_rows_score": run.fit.get("old"),
        "new_rows_score": run.fit.get("new"),
        "warnings": run.warnings,
    }
    result.stage = "done"
    manifest.history = [*manifest.history, record][-RUNS_KEPT:]
    manifest.result, manifest.run, manifest.published = result, None, False
    work.commit()
