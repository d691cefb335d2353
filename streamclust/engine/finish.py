"""Numbers a run's clusters and makes it the job's result."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamclust.engine.context import Context
from streamclust.store.manifest import Result

RUNS_KEPT = 30
#: Beyond this many clusters, the history keeps only the largest ones' sizes.
_SIZES_KEPT = 200


def result_of(context: Context, before: Result | None) -> Result:
    """The run's clusters keep the numbers that they had `before`, and new ones get new numbers."""
    model, options = context.model, context.options
    model.learner.finish()
    unused = before.next_number if before else 0
    numbers = model.give_numbers(before.numbers if before else {}, unused)
    unused = max([unused, *(number + 1 for number in numbers.values())])
    assert model.numbers is not None
    sizes = np.zeros(unused + 1, np.int64)
    np.add.at(sizes, model.numbers, model.learner.features.n)
    for warning in model.learner.warnings():
        context.warn(warning)
    context.save_model()
    return replace(
        context.run.so_far(),
        stage="done",
        limits={"max_scans": options.max_scans, "tolerance": options.tolerance},
        numbers=numbers,
        next_number=unused,
        sizes={str(number): int(sizes[number]) for number in sorted(numbers.values())},
    )


def conclude(
    context: Context, result: Result, before: Result | None, *, unchanged: bool = False
) -> None:
    """Record the run, and put `result` in the place of the last one."""
    context.count_time()
    manifest, run, old = context.manifest, context.run, before.sizes if before else {}
    largest = sorted(result.sizes, key=lambda number: -result.sizes[number])[:_SIZES_KEPT]
    record: dict[str, Any] = {
        "number": run.number,
        "kind": run.kind,
        "started": run.started,
        "seconds": round(run.seconds, 3),
        "rows": result.read.spool.rows,
        "clusters": len(result.sizes),
        "scans": len(run.clusters.scans),
        "unchanged": unchanged,
        **({"added": result.read.spool.rows, "updated": 0, "removed": 0} | run.changes),
        "born": [int(number) for number in result.sizes if number not in old],
        "gone": [int(number) for number in old if number not in result.sizes],
        "sizes": {number: result.sizes[number] for number in sorted(largest, key=int)},
        "old_rows_score": run.fit.get("old"),
        "new_rows_score": run.fit.get("new"),
        "warnings": run.clusters.warnings,
    }
    manifest.history = [*manifest.history, record][-RUNS_KEPT:]
    manifest.result, manifest.run, manifest.published = result, None, False
    context.commit()
