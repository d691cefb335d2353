"""The classes that an alternative clustering is to be unlike."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from streamclust.encoding.outofcore import look_up, recut
from streamclust.encoding.shape import Shape
from streamclust.encoding.values import Array, as_text, without_missing
from streamclust.errors import InputError
from streamclust.result import Result
from streamclust.stages.work import Work
from streamclust.store.folder import JobFolder
from streamclust.store.spool import key_schema, read_batch, read_keys

MOST_CLASSES = 10_000


def join_other_jobs(work: Work, shape: Shape) -> None:
    """Put beside each row the cluster that each other job gave to its key."""
    files, run = work.files, work.run
    segments = run.spool.segments[run.first_segment :]
    for path in shape.unlike_jobs:
        other = Result.of(JobFolder(path)).labels()
        theirs, ours = other.schema.names[:-1], key_schema(files, segments).names
        if len(theirs) != len(ours) or (theirs == ["row"]) != (ours == ["row"]):
            raise InputError(
                f"The job in {path} has the key {', '.join(theirs)}, and this one has "
                f"{', '.join(ours)}. --unlike matches rows by key, so give both the same --key."
            )

        def keys() -> Iterator[pa.RecordBatch]:
            return read_keys(files, run.spool.segments, run.first_segment)

        found = look_up(keys(), other, work.resources, work.control)
        matched = 0
        for segment, batch in zip(segments, recut(found, [s.rows for s in segments]), strict=True):
            classes = without_missing(as_text(batch["cluster"]), ["-1"])
            matched += len(classes) - classes.null_count
            given = {} if segment.given is None else _columns(read_batch(files, segment.given))
            segment.given = files.write_table("given", pa.record_batch(given | {path: classes}))
        if not matched:
            raise InputError(f"The job in {path} has labelled none of this source's keys.")


def _columns(batch: pa.RecordBatch) -> dict[str, Array]:
    return dict(zip(batch.schema.names, batch.columns, strict=True))


def classes_of(work: Work, shape: Shape) -> dict[str, list[str]]:
    found: dict[str, set[str]] = {name: set() for name in shape.unlike_columns + shape.unlike_jobs}
    for segment in work.run.spool.segments:
        if segment.given is None:
            continue
        work.control.check()
        given = read_batch(work.files, segment.given)
        for name, classes in found.items():
            classes.update(pc.unique(given[name]).drop_null().to_pylist())
            if len(classes) > MOST_CLASSES:
                raise InputError(
                    f"--unlike {name!r} has over {MOST_CLASSES:,} classes, which is the limit. "
                    "Name a column of categories, not an identifier or a measurement."
                )
    return {name: sorted(classes) for name, classes in found.items()}
