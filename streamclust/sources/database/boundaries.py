"""Cutting a sorted stream between keys, the only places where it can be reopened.

A database returns rows of equal keys in any order, so no count of them says which were read.
Rows are therefore held back until their key's run has ended: a lost connection then costs
only rows that nobody has seen.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamclust.db import chunks
from streamclust.runtime.arrays import joined
from streamclust.runtime.spill import Spill
from streamclust.sources.database.relation import Mark

#: Some rows, and the key to go on after, or None in the middle of a very long run.
Piece = tuple[pa.RecordBatch, list[Mark] | None]


def whole_runs(
    sorted_chunks: Iterable[pa.RecordBatch],
    marks: Sequence[int],
    ties: Sequence[int],
    scratch: Path | None,
) -> Iterator[Piece]:
    """Regroup `sorted_chunks`, given the numbers of their mark and tie columns.

    Nothing is taken from `sorted_chunks` between a piece with no key and the next piece with one.
    With no tie columns, all rows are one run.
    """

    def finish(last: pa.RecordBatch) -> Iterator[Piece]:
        after = [last.column(i)[-1].as_py() for i in marks]
        for batch in spill.drain():
            yield batch, None
        yield (last if marks == ties else _settle_ties(last, marks, ties)), after

    waiting = None
    with closing(Spill(scratch)) as spill:
        for chunk in sorted_chunks:
            if waiting is None:
                waiting = chunk
                continue
            tied = _leading_ties(waiting, chunk, ties)
            if tied < len(chunk):
                yield from finish(joined([waiting, chunk[:tied]]) if tied else waiting)
                waiting = chunk[tied:]
            elif waiting.nbytes < 2 * chunks.CHUNK_BYTES:
                waiting = joined([waiting, chunk])
            else:
                spill.add(waiting)
                waiting = chunk
        if waiting is not None:
            yield from finish(waiting)


def _leading_ties(before: pa.RecordBatch, chunk: pa.RecordBatch, ties: Sequence[int]) -> int:
    """How many of the first rows of `chunk` have the key with which `before` ends."""
    if not ties:
        return len(chunk)
    same = reduce(pc.and_, (pc.equal(chunk.column(i), before.column(i)[-1]) for i in ties))
    first_other: int = pc.index(same, pa.scalar(False)).as_py()
    return len(chunk) if first_other < 0 else first_other


def _settle_ties(
    batch: pa.RecordBatch, marks: Sequence[int], ties: Sequence[int]
) -> pa.RecordBatch:
    """Sort keys that only a collation calls equal, so that every read gives one order."""

    def changes(columns: Sequence[int]) -> Any:
        arrays = [batch.column(i) for i in columns]
        return reduce(pc.or_, (pc.not_equal(each[1:], each[:-1]) for each in arrays))

    new_run = changes(ties)
    if new_run.equals(changes(marks)):
        return batch
    run = np.concatenate([[0], np.cumsum(new_run.to_numpy(zero_copy_only=False))])
    keys = pa.table({"run": run, **{str(i): batch.column(i) for i in marks}})
    return batch.take(pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]))
