"""The classes that an alternative clustering is to be unlike."""

import pyarrow as pa
import pyarrow.compute as pc

from streamclust.encoding.outofcore import look_up, recut
from streamclust.encoding.roles import Roles
from streamclust.encoding.values import Array, as_text, without_missing
from streamclust.engine.context import Context, roles_used
from streamclust.errors import InputError
from streamclust.store.folder import JobFolder
from streamclust.store.result import ResultReader

MOST_CLASSES = 10_000


def join_other_jobs(context: Context) -> None:
    """Put beside each new row the cluster that each other job gave to its key."""
    files, run, rows = context.files, context.run, context.rows()
    segments = run.new_segments
    for path in roles_used(run).unlike_jobs:
        other = ResultReader.of(JobFolder(path)).labels()
        theirs, ours = other.schema.names[:-1], rows.key_schema().names
        if len(theirs) != len(ours) or (theirs == ["row"]) != (ours == ["row"]):
            raise InputError(
                f"The job in {path} has the key {', '.join(theirs)}, and this one has "
                f"{', '.join(ours)}. --unlike matches rows by key, so give both the same --key."
            )
        found = look_up(
            rows.key_batches(run.first_segment), other, context.resources, context.control
        )
        matched = 0
        for segment, batch in zip(segments, recut(found, [s.rows for s in segments]), strict=True):
            classes = without_missing(as_text(batch["cluster"]), ["-1"])
            matched += len(classes) - classes.null_count
            given = {} if segment.given is None else _columns(rows.files.read_batch(segment.given))
            segment.given = files.write_table("given", pa.record_batch(given | {path: classes}))
        if not matched:
            raise InputError(f"The job in {path} has labelled none of this source's keys.")


def _columns(batch: pa.RecordBatch) -> dict[str, Array]:
    return dict(zip(batch.schema.names, batch.columns, strict=True))


def classes_of(context: Context, roles: Roles) -> dict[str, list[str]]:
    found: dict[str, set[str]] = {name: set() for name in roles.unlike_columns + roles.unlike_jobs}
    for segment in context.run.read.spool.segments:
        if segment.given is None:
            continue
        context.control.check()
        given = context.files.read_batch(segment.given)
        for name, classes in found.items():
            classes.update(pc.unique(given[name]).drop_null().to_pylist())
            if len(classes) > MOST_CLASSES:
                raise InputError(
                    f"--unlike {name!r} has over {MOST_CLASSES:,} classes, which is the limit. "
                    "Name a column of categories, not an identifier or a measurement."
                )
    return {name: sorted(classes) for name, classes in found.items()}
