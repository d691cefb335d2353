"""Settles which columns a run uses and how, and tells the user what was decided."""

from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from streamclust.encoding import measures, screening, shapes
from streamclust.encoding.census import Census
from streamclust.encoding.choosing import matrix_columns, require_columns, roles_of
from streamclust.encoding.notation import remarks
from streamclust.encoding.roles import ASKED, Roles, spellings
from streamclust.encoding.stream import RowStream
from streamclust.engine import advice
from streamclust.engine.context import Context, roles_used
from streamclust.engine.loop import log
from streamclust.errors import InputError
from streamclust.methods.base import Method
from streamclust.runtime.names import listing
from streamclust.runtime.resources import Resources
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source
from streamclust.store.settings import as_decided, folder_path

_MOST_REMARKS = 12


class Reading(Protocol):
    """What giving roles needs of a run, so that `inspect` can do it without one."""

    source: Source
    resources: Resources

    def notice(self, message: str) -> None: ...


def first_roles(
    source: Source, method: Method, cursor: Cursor, before: Roles | None = None
) -> Roles:
    """As the settings and the schema give them. `before` are those of the job's last run."""

    def is_job(name: str) -> bool:
        """A column wins over a folder of its name, and a job keeps to what it first took."""
        if before is not None:
            return folder_path(name) in before.unlike_jobs and name not in before.unlike_columns
        return name not in cursor.schema.names and Path(folder_path(name), "manifest.json").exists()

    if before is not None:
        # A column that has gone is a sign of a bad night, and no longer a slip of the keyboard.
        known = cursor.schema.names
        source = replace(
            source,
            numeric=[*spellings(source.numeric, known)],
            categorical=[*spellings(source.categorical, known)],
        )
    roles = roles_of(
        source,
        cursor,
        numeric=method._numeric,
        mixed=method._takes_numbers and (before is None or before.mixed),
        unlike_columns=[name for name in method._unlike if not is_job(name)],
        unlike_jobs=[folder_path(name) for name in method._unlike if is_job(name)],
    )
    method._check_shape(wide=roles.wide and not roles.split)
    roles.tidy = before is None or before.tidy
    roles.missing_by_value = before is None or before.missing_by_value
    # On a later night, no gap is good news. Rows without a key are gone before they are seen.
    if before is None and not source.skip_null_keys:
        roles.unmet = [text for text in roles.missing if text.strip()]
    return roles


def roles_for(context: Context, cursor: Cursor, before: Roles | None) -> Roles:
    """The run's roles, or the ones to start from."""
    run = context.run
    if run.read.roles is None:
        roles = first_roles(context.source, context.method, cursor, before)
        run.settings = as_decided(run.settings, {"unlike": roles.unlike_jobs})
        return roles
    roles = roles_used(run)
    if roles.mixed:
        roles.absent = [name for name in roles.numeric if name not in cursor.schema.names]
    if roles.matrix:  # its columns are items, which come and go
        taken = [*roles.key, *roles.unlike_columns]
        roles.item, *roles.more_items = matrix_columns(context.source, cursor, taken)
    if gone := set(roles.needed()) - set(cursor.schema.names):
        raise InputError(
            f"{cursor.name} no longer has the column {listing(sorted(gone))}. Earlier results are "
            "safe; put it back, or cluster afresh with --refit."
        )
    return roles


def screen_head(context: Context, stream: RowStream, before: Roles | None, cursor: Cursor) -> None:
    """Judge the shape and the columns on the first rows."""
    if before is None:
        for remark in advice.doubt_shape(context.source, stream, cursor, context.resources.scratch):
            context.notice(remark)
    give_roles(context, stream, before, cursor)


def give_roles(context: Reading, stream: RowStream, before: Roles | None, cursor: Cursor) -> None:
    roles, source = stream.roles, context.source
    settled = _follow(roles, before) if before else set()
    keep = bool(source.columns) if roles.wide else roles.mixed
    if keep and not roles.mixed:
        settled |= {*roles.columns, *roles.numeric}
    undecided = {*roles.columns, *roles.numeric} - settled
    unread = screening.in_text(roles, cursor.schema) or (source.numeric and not before)
    wanted = shapes.MATRIX_ROWS if roles.matrix and not before else 0
    wanted = screening.HEAD_ROWS if undecided or unread or roles.split else wanted
    head = stream.head(wanted, context.resources.scratch)
    doubts = shapes.doubt_matrix(roles, head) if roles.matrix and not before else []
    for remark in doubts + shapes.settle_lists(roles, head, before):
        context.notice(remark)
    fitted = before is not None and roles.mixed
    seen = screening.screen_head(roles, head, settled, keep=keep, fitted=fitted)
    for name, why in () if roles.wide or before else roles.left_out.items():
        raise InputError(
            f"This method takes only categories, and in the attribute {name!r} {why}. Cut numbers "
            "into ranges with --bin, make each value an item with --categorical, or use the "
            "default method."
        )
    if roles.mixed and not fitted:
        # So that naming a role which a column would have had anyway changes nothing.
        roles.numeric.sort(key=cursor.schema.get_field_index)
    roles.written = screening.notations(roles, seen, cursor.schema, before, source.decimal)
    if head.rows:
        require_columns(roles, cursor.name)
    _tell_left_out(context, roles, roles.left_out)
    _tell_roles(context, roles)
    if before is not None:
        _tell_changes(context, roles, before)
    else:
        for remark in advice.unused_by_fit(source, roles, cursor):
            context.notice(remark)


def warn_of_numbers(
    roles: Roles, before: Roles | None, warn: Callable[[str], None] = log.warning
) -> None:
    """Of all that a finished read may have got wrong in the numbers."""
    last = before.notations_for(roles.number_columns) if before else {}
    found = [
        remark
        for column in roles.notations()
        if column.name not in roles.absent
        for remark in remarks(column, last.get(column.name))
    ]
    if len(found) > _MOST_REMARKS + 1:
        found[_MOST_REMARKS:] = [f"There are {len(found) - _MOST_REMARKS:,} more such warnings."]
    if roles.absent:
        found.append(
            f"The source lacks the numeric column {listing(roles.absent)}, so the rows are placed "
            "by their other values."
        )
    for remark in found:
        warn(remark)


def screen_all(context: Context, *, may_drop: bool) -> None:
    """Judge the columns again on all their values, since the first rows can mislead."""
    roles = roles_used(context.run)
    if roles.unmet:
        context.notice(
            f"No cell of the columns in use equals --missing {listing(roles.unmet)}, so it had no "
            "effect. Check its spelling and case, and give --missing once for each value."
        )
        roles.unmet = []
        context.run.read.roles = asdict(roles)
    if not roles.wide or context.source.columns:
        return
    items = context.rows().items()
    sizes = np.bincount(items.column_of, minlength=len(roles.columns))
    roles.empty = [name for name, size in zip(roles.columns, sizes, strict=True) if not size]
    doubtful = []
    for j, name in enumerate(roles.columns):
        reason = roles.reasons.get(name)
        if name in roles.left_out or sizes[j] <= screening.FEW_NUMBERS or reason == ASKED:
            continue
        census = Census(items.of_column(j))
        why = screening.objection(census)
        if why and may_drop:
            roles.left_out[name] = screening.IDENTIFIER if reason in measures.CODES else why
        elif why:
            context.notice(f"The job goes on using {name!r}, but {why} now. --refit leaves it out.")
        elif screening.doubtful(census) and reason not in measures.CODES:
            doubtful.append(name)
    require_columns(roles, "the source")
    # Those that the first rows ruled out are not in `columns`, and have been named already.
    late = {name: why for name, why in roles.left_out.items() if name in roles.columns}
    _tell_left_out(context, roles, late)
    if doubtful:
        cure = "--numeric uses them as such" if roles.mixed else "--bin cuts a number into ranges"
        context.notice(
            f"Each number or date in {listing(doubtful)} is an item of its own. If these are "
            f"quantities, {cure}, and --exclude leaves a column out."
        )
    context.run.read.roles = asdict(roles)


def _follow(roles: Roles, before: Roles) -> set[str]:
    """Keep the last run's verdicts, lest a column come and go. Returns the columns so judged."""
    known = [*before.columns, *before.numeric, *before.left_out]
    now = spellings(known, roles.columns + roles.numeric)
    roles.left_out |= {now[name]: why for name, why in before.left_out.items() if name in now}
    if roles.mixed:
        roles.numeric = [now.get(name, name) for name in before.numeric]
        roles.absent = [name for name in before.numeric if name not in now]
        roles.columns = [name for name in roles.columns if name not in roles.numeric]
    else:
        kept = [now[name] for name in before.numeric if name in now]
        roles.numeric = list(dict.fromkeys(kept + roles.numeric))
    used = set(before.item_columns + before.numeric) - set(before.empty)
    roles.reasons |= {now.get(n, n): why for n, why in before.reasons.items() if n in used}
    return {*(now.get(name, name) for name in used), *roles.left_out}


def _tell_roles(context: Reading, roles: Roles) -> None:
    """In one notice, unless the table is plainly categories or the user has said it all."""
    numbers = [name for name in roles.numeric if roles.reasons.get(name, ASKED) != ASKED]
    codes = {
        why: [name for name in roles.columns if roles.reasons.get(name) == why]
        for why in (*measures.CODES, measures.FEW)
    }
    if not (numbers or any(codes[why] for why in measures.CODES)):
        return
    kinds = "; ".join(f"{listing(names)} ({why})" for why, names in codes.items() if names)
    said = [f"Used as numbers: {listing(roles.numeric)}."] * bool(roles.numeric)
    said += [f"Numbers used as categories: {kinds}."] * bool(kinds)
    context.notice(" ".join([*said, "--numeric and --categorical override this."]))


def _tell_changes(context: Reading, roles: Roles, before: Roles) -> None:
    for how, these, those in (("new", roles, before), ("no longer used", before, roles)):
        known = {name.casefold() for name in those.item_columns}
        if names := [name for name in these.item_columns if name.casefold() not in known]:
            context.notice(f"Since the last run, these columns are {how}: {listing(names)}.")


def _tell_left_out(context: Reading, roles: Roles, left_out: dict[str, str]) -> None:
    for why in dict.fromkeys(left_out.values()):
        names = [name for name, reason in left_out.items() if reason == why]
        cure = screening.cure(why, mixed=roles.mixed)
        context.notice(f"Left out {listing(names)}: {why}. {cure}".strip())
