"""Settles which columns a run uses, and tells the user of those that it leaves out."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

import numpy as np

from streamclust.encoding import screening
from streamclust.encoding.census import Census
from streamclust.encoding.roles import Roles, require_columns, roles_of
from streamclust.encoding.stream import RowStream
from streamclust.engine.context import Context, roles_used
from streamclust.errors import InputError
from streamclust.methods.base import Method
from streamclust.runtime.names import listing
from streamclust.sources.cursor import Cursor
from streamclust.sources.source import Source
from streamclust.store.settings import as_decided, folder_path


def first_roles(
    source: Source, method: Method, cursor: Cursor, before: Roles | None = None
) -> Roles:
    """As the settings and the schema give them. `before` are those of the job's last run."""

    def is_job(name: str) -> bool:
        """A column wins over a folder of its name, and a job keeps to what it first took."""
        if before is not None:
            return folder_path(name) in before.unlike_jobs and name not in before.unlike_columns
        return name not in cursor.schema.names and Path(folder_path(name), "manifest.json").exists()

    roles = roles_of(
        source,
        cursor,
        numeric=method._numeric,
        unlike_columns=[name for name in method._unlike if not is_job(name)],
        unlike_jobs=[folder_path(name) for name in method._unlike if is_job(name)],
    )
    method._check_shape(wide=roles.wide)
    roles.tidy = before is None or before.tidy
    return roles


def roles_for(context: Context, cursor: Cursor, before: Roles | None) -> Roles:
    """The run's roles, or the ones to start from."""
    run = context.run
    if run.read.roles is None:
        roles = first_roles(context.source, context.method, cursor, before)
        run.settings = as_decided(run.settings, {"unlike": roles.unlike_jobs})
        return roles
    roles = roles_used(run)
    if gone := set(roles.needed()) - set(cursor.schema.names):
        raise InputError(
            f"{cursor.name} no longer has the column {listing(sorted(gone))}. Earlier results are "
            "safe; put it back, or start over with --restart."
        )
    return roles


def screen_head(context: Context, stream: RowStream, before: Roles | None, where: str) -> None:
    """Judge the columns on the first rows."""
    roles = stream.roles
    candidates = {*roles.columns, *roles.numeric}
    settled = set(candidates) if context.source.columns else set()
    if before is not None:
        settled |= _follow(roles, before)
    rows = screening.HEAD_ROWS if candidates - settled else 0
    head = stream.head(rows, context.resources.scratch)
    screening.screen_head(roles, head, settled)
    if head.rows:
        require_columns(roles, where)
    _tell_left_out(context, roles.left_out)
    if before is not None:
        _tell_changes(context, roles, before)


def screen_all(context: Context, *, may_drop: bool) -> None:
    """Judge the columns again on all their values, since the first rows can mislead."""
    roles = roles_used(context.run)
    if not roles.wide or context.source.columns:
        return
    items = context.rows().items()
    sizes = np.bincount(items.column_of, minlength=len(roles.columns))
    roles.empty = [name for name, size in zip(roles.columns, sizes, strict=True) if not size]
    doubtful = []
    for j, name in enumerate(roles.columns):
        if name in roles.left_out or sizes[j] <= screening.FEW_NUMBERS:
            continue
        census = Census(items.of_column(j))
        why = screening.objection(census)
        if why and may_drop:
            roles.left_out[name] = why
        elif why:
            context.notice(
                f"The job goes on using {name!r}, but {why} now. --restart leaves it out."
            )
        elif screening.doubtful(census):
            doubtful.append(name)
    require_columns(roles, "the source")
    # Those that the first rows ruled out are not in `columns`, and have been named already.
    _tell_left_out(context, {n: why for n, why in roles.left_out.items() if n in roles.columns})
    if doubtful:
        context.notice(
            f"Each number or date in {listing(doubtful)} is an item of its own. If these are "
            "quantities, --bin cuts a number into ranges, and --exclude leaves a column out."
        )
    context.run.read.roles = asdict(roles)


def _follow(roles: Roles, before: Roles) -> set[str]:
    """Keep the last run's verdicts, lest a column come and go. Returns the columns so judged."""
    now = {name.casefold(): name for name in roles.columns + roles.numeric}
    now |= {name: name for name in now.values()}

    def tonight(names: Iterable[str]) -> list[str]:
        found = (now.get(name, now.get(name.casefold())) for name in names)
        return [name for name in found if name is not None]

    for name, why in before.left_out.items():
        roles.left_out |= dict.fromkeys(tonight([name]), why)
    roles.numeric = list(dict.fromkeys(tonight(before.numeric) + roles.numeric))
    used = tonight(set(before.item_columns + before.numeric) - set(before.empty))
    return {*used, *roles.left_out}


def _tell_changes(context: Context, roles: Roles, before: Roles) -> None:
    for how, these, those in (("new", roles, before), ("no longer used", before, roles)):
        known = {name.casefold() for name in those.item_columns}
        if names := [name for name in these.item_columns if name.casefold() not in known]:
            context.notice(f"Since the last run, these columns are {how}: {listing(names)}.")


def _tell_left_out(context: Context, left_out: dict[str, str]) -> None:
    for why in dict.fromkeys(left_out.values()):
        names = [name for name, reason in left_out.items() if reason == why]
        context.notice(f"Left out {listing(names)}: {why}. {screening.CURES.get(why, '')}".strip())
