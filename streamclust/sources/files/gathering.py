"""Joining the batches of small files, since a batch has a fixed cost."""

from collections.abc import Iterator
from dataclasses import replace

from streamclust.errors import StreamclustError
from streamclust.runtime import arrays as cols
from streamclust.sources.cursor import Batch
from streamclust.sources.files.parquet_file import is_enough, is_small


def gathered(batches: Iterator[tuple[Batch, bool]]) -> Iterator[Batch]:
    """With those joined that are all of a small file, as `decode` joins small row groups."""
    waiting: list[Batch] = []
    rows = size = 0

    def all_waiting() -> Iterator[Batch]:
        if waiting:
            yield replace(waiting[-1], data=cols.joined([each.data for each in waiting]))
            waiting.clear()

    try:
        for seen, (batch, is_whole) in enumerate(batches):
            own = batch.data.get_total_buffer_size()
            if not (is_whole and own and is_small(len(batch.data), own)):
                yield from all_waiting()
                yield batch
                continue
            rows, size = (rows + len(batch.data), size + own) if waiting else (len(batch.data), own)
            waiting.append(batch)
            if is_enough(len(waiting), seen, rows, size):
                yield from all_waiting()
    except StreamclustError:
        yield from all_waiting()
        raise
    yield from all_waiting()
