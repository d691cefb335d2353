"""Takes from an earlier result the rows of the source that have not changed, instead of reading.

The spool comes out as a whole read would have made it, so no label depends on what was skipped.
"""

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from itertools import accumulate, chain, groupby
from pathlib import Path

import pyarrow as pa

from streamclust.encoding import screening
from streamclust.encoding.lines import DISAGREE
from streamclust.encoding.roles import Roles
from streamclust.encoding.stream import RowStream
from streamclust.engine import read
from streamclust.engine.context import Context, roles_used
from streamclust.engine.dask.read import PARTS_READ, Kept, spool_parts
from streamclust.engine.dask.sharing import helpers
from streamclust.engine.loop import log
from streamclust.engine.match import verify
from streamclust.engine.screen import screen_head
from streamclust.errors import InputError, JobDamagedError
from streamclust.runtime.units import plural
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.fileset import FileSet
from streamclust.sources.files.parquet import ParquetCursor, ParquetPart
from streamclust.sources.files.stamps import contents, digest, identity
from streamclust.sources.sql.where import FilteredCursor
from streamclust.store.manifest import Result, SourceRows
from streamclust.store.records import load
from streamclust.store.settings import source_settings

#: Hashing reads a file twice, which costs little only while it stays in the system's cache.
_MOST_HASHED = 4 << 30
#: Each task that hashes parses the file's whole footer.
_TASKS_A_FILE = 8
#: Reading by parts costs more a row, so it is done only to skip this share of the rows.
_WORTH_SKIPPING = 0.25
#: Each part that is read ends a segment. Past so many, and one for so many rows, all is read anew.
_SPARE_SEGMENTS, _ROWS_A_SEGMENT = 200, 50_000
#: What a read finds out, as against what decides how it encodes.
_FOUND = ("unmet", "reasons", "empty", "left_out", "written")


@dataclass(frozen=True)
class Stamp:
    """Of a part of a Parquet source, or of the whole of another. Either mark may be unknown."""

    identity: str | None
    content: str | None
    rows: int = 0


def spool_rows(
    context: Context, cursor: Cursor, roles: Roles, *, before: Roles | None, may_drop: bool
) -> None:
    """Spool the source, by whichever way is the least work."""
    run, kept = context.run, None
    by_parts = run.read.parts is not None or (
        isinstance(run.read.position, dict) and PARTS_READ in run.read.position
    )
    if by_parts or not run.resumable:
        donors = _donors(context)
        if not run.resumable:
            stamps = _stamps(context, cursor, roles, [old for _, old in donors])
            table = pa.Table.from_pylist([*map(asdict, stamps)])
            run.read.stamps = context.files.write_table("stamps", table) if stamps else None
            same = (result for result, old in donors if _contents(old) == _contents(stamps))
            if any(_take_all(context, cursor, roles, before, result) for result in same):
                return
        if donors and type(cursor) is ParquetCursor:
            kept = _kept_parts(context, cursor, roles, before, *donors[0])
    if kept or by_parts:
        spool_parts(context, cursor, roles, before=before, may_drop=may_drop, kept=kept)
    else:
        read.spool_in_order(context, cursor, roles, before=before, may_drop=may_drop)


def _donors(context: Context) -> list[tuple[Result, list[Stamp]]]:
    """The results whose source was read with this run's settings, the newest first."""
    manifest, run = context.manifest, context.run
    if run.kind == "fit" or context.method._unlike:
        return []
    # A refit's method is no matter, as long as it gives the columns the same roles.
    names = {*(source_settings(context.source) if run.afresh else run.settings)}
    return [
        (result, stamps)
        for result in filter(None, (manifest.held, manifest.result, manifest.sound))
        if all(result.settings.get(n) == run.settings[n] for n in names - {"source", "min_support"})
        and (stamps := _stored(context, result.read))
    ]


def _stored(context: Context, rows: SourceRows) -> list[Stamp]:
    with suppress(JobDamagedError):
        if rows.stamps:
            return [load(Stamp, row) for row in context.files.read_table(rows.stamps).to_pylist()]
    return []


def _contents(stamps: Sequence[Stamp]) -> list[object]:
    return [stamp.content or object() for stamp in stamps]


def _stamps(
    context: Context, cursor: Cursor, roles: Roles, earlier: Sequence[Sequence[Stamp]]
) -> list[Stamp]:
    """Of the source as it is. Only files have any."""
    source, fingerprint = context.source, context.run.read.fingerprint
    if not source._is_path or source._is_database or source.query or fingerprint is None:
        return []
    files, columns, condition = cursor, {*roles.needed()}, None
    if isinstance(cursor, FilteredCursor):
        files, condition = cursor.whole, cursor.condition
        columns.update(condition.columns)
    if type(files) is ParquetCursor:
        known = {each.identity: each.content for stamps in earlier for each in stamps}
        meaning = digest(sorted(columns), [(f.name, f.type) for f in files.schema], condition)
        return _of_parts(context, files.parts(), columns, meaning, known)
    try:
        # The fingerprint of a lake table names its snapshot.
        listed = [] if isinstance(files, ParquetCursor) else FileSet(source.data).files()
    except InputError:
        return []
    marks = [identity(file) for file in listed]
    whole = digest(fingerprint, marks)
    return [Stamp(whole, whole)] if all(marks) else []


def _of_parts(
    context: Context,
    parts: Sequence[ParquetPart],
    columns: set[str],
    meaning: str,
    known: dict[str | None, str | None],
) -> list[Stamp]:
    """Only the parts of files that have been touched are hashed."""
    files = {file: identity(file) for file in {part.file for part in parts}}
    marks = [files[p.file] and digest(files[p.file], p.groups, meaning) for p in parts]
    hashes = [known.get(mark, mark) if mark else None for mark in marks]
    new = [j for j, mark in enumerate(marks) if not (mark and mark in known)]
    new = [j for j in new if isinstance(parts[j].file.path, Path)]
    if sum(file.size for file in {parts[j].file for j in new}) <= _MOST_HASHED:
        with helpers(context) as workers:
            runs = _runs_of([parts[j] for j in new])
            hashed = workers.all(partial(contents, run, columns) for run in runs)
        for j, found in zip(new, chain.from_iterable(hashed), strict=True):
            hashes[j] = digest(found, parts[j].partition, meaning)
    return list(map(Stamp, marks, hashes, (part.rows for part in parts)))


def _runs_of(parts: Sequence[ParquetPart]) -> Iterator[Sequence[ParquetPart]]:
    for _, same in groupby(parts, lambda part: part.file):
        own = list(same)
        size = -(-len(own) // _TASKS_A_FILE)
        yield from (own[start : start + size] for start in range(0, len(own), size))


def _take_all(
    context: Context, cursor: Cursor, roles: Roles, before: Roles | None, donor: Result
) -> bool:
    """Make the donor's rows the run's, if they will do."""
    rows, old, found = context.run.read, copy.deepcopy(donor.read), roles_used(donor)
    if rows.parts is not None and old.parts is None:
        return False
    if before is None:
        if (judged := _alike(context, cursor, roles, before, donor)) is None:
            return False
        found = replace(judged, written=found.written, unmet=[])
    elif _encoding(found) != _encoding(before):
        return False
    if not _is_whole(context, donor):
        return False
    log.info("The source is as it was for run %d, so its rows are taken from there.", donor.number)
    for notice in old.notices:
        if notice.startswith(DISAGREE):
            context.notice(notice)
    for segment in old.spool.segments:
        segment.labels = None
    rows.roles, rows.spool, rows.skipped = asdict(found), old.spool, old.skipped
    rows.parts = None if rows.parts is None else old.parts
    files = cursor.whole if isinstance(cursor, FilteredCursor) else cursor
    # A position names files, which may have been written again with the same rows.
    rows.position = files.end() if isinstance(files, ParquetCursor) else old.position
    return True


def _kept_parts(
    context: Context,
    cursor: ParquetCursor,
    roles: Roles,
    before: Roles | None,
    donor: Result,
    old: Sequence[Stamp],
) -> Kept | None:
    """The parts that the donor has, if each row of its source is a row of its spool."""
    firsts, found = [0, *accumulate(stamp.rows for stamp in old)], roles_used(donor)
    # What was met in each part's numbers is not known, so there must have been nothing to tell.
    doubtful = screening.in_text(found, cursor.schema) or any(c.strays for c in found.notations())
    if firsts[-1] != donor.read.spool.rows or found.lines or doubtful:
        return None
    known = dict(zip(_contents(old), firsts, strict=False))
    stamps = _stored(context, context.run.read)
    starts = {j: known[stamp.content] for j, stamp in enumerate(stamps) if stamp.content in known}
    skipped, total = sum(stamps[j].rows for j in starts), sum(stamp.rows for stamp in stamps)
    segments = len(donor.read.spool.segments) + len(stamps) - len(starts)
    if not starts or (
        context.run.read.parts is None
        and (
            skipped < _WORTH_SKIPPING * total
            or segments > _SPARE_SEGMENTS + total / _ROWS_A_SEGMENT
        )
    ):
        return None
    if _alike(context, cursor, roles, before, donor) is None or not _is_whole(context, donor):
        return None
    log.info("%s of the source are as they were for run %d.", plural(skipped, "row"), donor.number)
    return Kept(context.rows(donor), found, starts)


def _alike(
    context: Context, cursor: Cursor, roles: Roles, before: Roles | None, donor: Result
) -> Roles | None:
    """The roles once the first rows have been judged, if they encode as the donor's did."""
    if context.run.read.roles is None:
        roles, skip = copy.deepcopy(roles), context.source.skip_null_keys
        memory = context.options.memory
        with RowStream(cursor, roles, memory, context.control, skip_null_keys=skip) as stream:
            screen_head(context, stream, before, cursor)
    return roles if _encoding(roles) == _encoding(roles_used(donor)) else None


def _encoding(roles: Roles) -> object:
    notations = [(column.decimal, column.kind) for column in roles.notations()]
    return {n: v for n, v in asdict(roles).items() if n not in _FOUND}, roles.needed(), notations


def _is_whole(context: Context, donor: Result) -> bool:
    try:
        context.rows(donor).items()
        with helpers(context) as workers:
            workers.all(partial(verify, context.files, each) for each in donor.read.spool.segments)
    except JobDamagedError:
        return False
    return True
