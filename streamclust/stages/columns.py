"""Settles which columns a run uses, and tells the user of those that it leaves out."""

from collections.abc import Iterable, Iterator

from streamclust.encoding import screening
from streamclust.encoding.shape import Shape, require_columns, shape_of
from streamclust.errors import InputError
from streamclust.methods.base import Method
from streamclust.names import listing
from streamclust.sources.cursor import Batch, Cursor
from streamclust.sources.source import Source
from streamclust.stages.work import Work, shape_used


def inspect(source: Source, method: Method, cursor: Cursor) -> Shape:
    shape = shape_of(source, cursor, numeric=method._numeric, unlike=method._unlike)
    method._check_shape(wide=shape.wide)
    return shape


def shape_for(work: Work, cursor: Cursor) -> Shape:
    """The run's shape, or the one to start from."""
    run = work.run
    shape = inspect(work.source, work.method, cursor) if run.shape is None else shape_used(run)
    if gone := set(shape.needed()) - set(cursor.schema.names):
        raise InputError(
            f"{cursor.name} no longer has the column {listing(sorted(gone))}. Earlier results are "
            "safe; put it back, or start over with --restart."
        )
    return shape


def screen(work: Work, shape: Shape, batches: Iterator[Batch], where: str) -> list[Batch]:
    """Judge the columns on the first rows, and return the batches that this took."""
    candidates, head = shape.columns + shape.numeric, list[Batch]()
    settled = set(candidates) if work.source.columns else set()
    if work.run.kind == "refresh":
        settled |= _follow(shape, shape_used(work.previous))
    if set(candidates) - settled:
        for batch in batches:
            head.append(batch)
            if sum(len(each.data) for each in head) >= screening.HEAD_ROWS:
                break
    screening.screen_head(shape, [batch.data for batch in head], settled)
    if any(len(batch.data) for batch in head):
        require_columns(shape, where)
    tell_left_out(work, shape.left_out)
    if work.run.kind == "refresh":
        _tell_changes(work, shape, shape_used(work.previous))
    return head


def _follow(shape: Shape, before: Shape) -> set[str]:
    """Keep the last run's verdicts, lest a column come and go. Returns the columns so judged."""
    now = {name.casefold(): name for name in shape.columns + shape.numeric}
    now |= {name: name for name in now.values()}

    def tonight(names: Iterable[str]) -> list[str]:
        found = (now.get(name, now.get(name.casefold())) for name in names)
        return [name for name in found if name is not None]

    for name, why in before.left_out.items():
        shape.left_out |= dict.fromkeys(tonight([name]), why)
    shape.numeric = list(dict.fromkeys(tonight(before.numeric) + shape.numeric))
    used = tonight(set(before.item_columns + before.numeric) - set(before.empty))
    return {*used, *shape.left_out}


def _tell_changes(work: Work, shape: Shape, before: Shape) -> None:
    for how, these, those in (("new", shape, before), ("no longer used", before, shape)):
        known = {name.casefold() for name in those.item_columns}
        if names := [name for name in these.item_columns if name.casefold() not in known]:
            work.notice(f"Since the last run, these columns are {how}: {listing(names)}.")


def may_drop_columns(work: Work, shape: Shape) -> bool:
    """Whether a column may yet be left out. One that a job has used keeps its clusters' meaning."""
    return shape.wide and work.run.kind == "fit" and not work.source.columns


def tell_left_out(work: Work, left_out: dict[str, str]) -> None:
    for why in dict.fromkeys(left_out.values()):
        names = [name for name, reason in left_out.items() if reason == why]
        work.notice(f"Left out {listing(names)}: {why}. {screening.CURES.get(why, '')}".strip())
