"""Batches of a steady size, on their way from or to a database."""

from collections.abc import Iterator

import pyarrow as pa

from streamclust.runtime.arrays import joined

#: A chunk ends at whichever of these it reaches first.
CHUNK_ROWS = 1 << 16
CHUNK_BYTES = 8 << 20


def gathered(pieces: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Join small batches into chunks, and cut up those of very long values."""

    def cut() -> Iterator[pa.RecordBatch]:
        for piece in pieces:
            step = max(1, len(piece) * CHUNK_BYTES // max(CHUNK_BYTES, piece.nbytes))
            yield from (piece.slice(start, step) for start in range(0, len(piece), step))

    waiting: list[pa.RecordBatch] = []
    rows = size = 0
    for piece in cut():
        waiting.append(piece)
        rows += len(piece)
        size += piece.nbytes
        if rows >= CHUNK_ROWS or size >= CHUNK_BYTES:
            yield joined(waiting)
            waiting, rows, size = [], 0, 0
    if rows:
        yield joined(waiting)
