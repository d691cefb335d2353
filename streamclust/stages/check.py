"""What can be known only once all rows are in: repeated keys, and columns that the head hid."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import pyarrow as pa

from streamclust.encoding import keys as key_tools
from streamclust.encoding import screening
from streamclust.encoding.outofcore import for_sql, key_names, keys_from_sql, query
from streamclust.encoding.shape import Shape, require_columns
from streamclust.encoding.values import is_text
from streamclust.errors import InputError
from streamclust.names import listing
from streamclust.stages.columns import may_drop_columns, tell_left_out
from streamclust.stages.read import RowsError
from streamclust.stages.unlike import join_other_jobs
from streamclust.stages.work import Work, shape_used
from streamclust.store.spool import key_schema, read_keys


def check(work: Work) -> None:
    run, shape = work.run, shape_used(work.run)
    work.control.report("check")
    try:
        if len(run.spool.segments) > run.first_segment:
            # Grouping makes keys unique, but an append may bring more lines of an old basket.
            if shape.key and (run.kind == "append" or not shape.lines):
                _refuse_repeated_keys(work, shape)
            if shape.wide and run.kind != "append" and not work.source.columns:
                _screen(work, shape)
            join_other_jobs(work, shape)
    except InputError as error:
        raise RowsError(*error.args) from error
    work.enter("start" if run.kind == "fit" else "match")


def _refuse_repeated_keys(work: Work, shape: Shape) -> None:
    def keys() -> Iterator[pa.RecordBatch]:
        for batch in read_keys(work.files, work.run.spool.segments):
            work.control.check()
            yield batch

    # Keys that rise, as text or as numbers, need no sort to prove them unique.
    schema = key_schema(work.files, work.run.spool.segments)
    text = {field.name for field in schema if is_text(field.type)}
    if any(
        key_tools.is_rising(keys(), order, strictly=True)
        for order in ([text, set()] if text else [text])
    ):
        return
    names = key_names(schema)
    sql = f"SELECT {names} FROM keys GROUP BY ALL HAVING count(*) > 1 ORDER BY ALL LIMIT 1"
    for batch in list(query(sql, work.resources, work.control, keys=map(for_sql, keys()))):
        if len(batch):
            cure = (
                "--append-only cannot change a row that it has seen, so run once without it"
                if work.run.kind == "append"
                else "choose a unique --key, or add --item if the table has one line per item"
            )
            raise InputError(
                f"The key must be unique, but {key_tools.show(keys_from_sql(batch, schema))} is "
                f"repeated. Nothing was changed; {cure}."
            )


def _screen(work: Work, shape: Shape) -> None:
    run = work.run
    items = work.items_of(run.spool, run)
    sizes = np.bincount(items.column_of, minlength=len(shape.columns))
    shape.empty = [name for name, size in zip(shape.columns, sizes, strict=True) if not size]
    doubtful = []
    for j, name in enumerate(shape.columns):
        if name in shape.left_out or sizes[j] <= screening.FEW_NUMBERS:
            continue
        values = items.of_column(j)
        why = screening.objection(values)
        if why and may_drop_columns(work, shape):
            shape.left_out[name] = why
        elif why:
            work.notice(f"The job goes on using {name!r}, but {why} now. --restart leaves it out.")
        elif screening.doubtful(values):
            doubtful.append(name)
    require_columns(shape, "the source")
    # Those that the first rows ruled out are not in `columns`, and have been named already.
    tell_left_out(work, {n: why for n, why in shape.left_out.items() if n in shape.columns})
    if doubtful:
        work.notice(
            f"Each number or date in {listing(doubtful)} is an item of its own. If these are "
            "quantities, --bin cuts a number into ranges, and --exclude leaves a column out."
        )
    run.shape = asdict(shape)
