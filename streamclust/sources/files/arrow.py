"""One file of Arrow's own: the IPC file or stream format, or Feather."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.runtime.locks import open_file
from streamclust.sources.cursor import Batch, Cursor, Position
from streamclust.sources.files.fileset import File, reading
from streamclust.sources.files.parquet_survey import UNNAMED_INDEX
from streamclust.sources.memory.streams import pieces

_CONTINUATION = b"\xff" * 4
_END_OF_STREAM = _CONTINUATION + bytes(4)


class ArrowCursor(Cursor):
    """Holds one of the file's batches at a time. A position is such a batch and a row in it."""

    def __init__(self, file: File) -> None:
        self._file = file
        with self._opened([], 0) as (schema, _):
            self._places = {name: at for at, name in enumerate(schema.names)}
            plain = cols.plain_schema(schema, file.path)
        self._schema = pa.schema(f for f in plain if not UNNAMED_INDEX.fullmatch(f.name))

    @property
    def schema(self) -> pa.Schema:
        return self._schema

    def read(
        self,
        columns: Sequence[str] | None = None,
        *,
        key: Sequence[str] = (),
        position: Position = None,
    ) -> Iterator[Batch]:
        names = self._schema.names if columns is None else list(columns)
        first, row = position or (0, 0)
        fields = sorted({self._places[name] for name in names}) or [0]
        with self._opened(fields, first) as (_, batches):
            before = 0.0
            for at, (batch, share) in enumerate(batches, first):
                # Arrow takes a file's offsets and text on trust.
                batch.validate(full=True)
                for data in pieces([batch.slice(row)], self._schema, names):
                    row += len(data)
                    yield Batch(data, [at, row], before + (share - before) * row / len(batch))
                row, before = 0, share

    @contextmanager
    def _opened(
        self, fields: list[int], first: int
    ) -> Iterator[tuple[pa.Schema, Iterator[tuple[pa.RecordBatch, float]]]]:
        """The schema, and the batches from `first` on, each with the share read at its end."""
        path = self._file.path
        options = pa.ipc.IpcReadOptions(included_fields=fields, use_threads=False)
        with reading(path), open_file(path) as stream:
            try:
                mark, source = stream.peek(4)[:4], pa.PythonFile(stream, "r")
                if mark == _CONTINUATION:
                    size = stream.seek(-len(_END_OF_STREAM), io.SEEK_END) + len(_END_OF_STREAM)
                    # Without this, a stream that was cut between two batches would seem whole.
                    if stream.read() != _END_OF_STREAM:
                        raise pa.ArrowInvalid("the stream lacks the mark of its end")
                    stream.seek(0)
                    reader = pa.ipc.open_stream(source, options=options)
                    rest = (batch for at, batch in enumerate(reader) if at >= first)
                    yield reader.schema, ((batch, stream.tell() / size) for batch in rest)
                elif mark == b"FEA1":
                    table = _old_feather(source)
                    yield table.schema, ((batch, 1.0) for batch in table.to_batches()[first:])
                else:
                    file = pa.ipc.open_file(source, options=options)
                    count = file.num_record_batches
                    places = range(first, count)
                    yield file.schema, ((file.get_batch(at), (at + 1) / count) for at in places)
            except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
                if getattr(error, "errno", None):
                    raise
                cause = ascii(str(error).strip().partition("\n")[0].rstrip("."))[1:-1]
                raise InputError(
                    f"{path} is truncated or corrupt, or is not Arrow data ({cause}). "
                    "Copy or export it again."
                ) from error


def _old_feather(source: Any) -> pa.Table:
    from pyarrow import feather

    with warnings.catch_warnings(action="ignore"):  # that nobody should write it any more
        return feather.read_table(source).combine_chunks()
