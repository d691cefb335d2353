"""PostgreSQL's COPY stream, cut into blocks of whole rows and parsed by Arrow."""

import selectors
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import chain, pairwise
from typing import Any

import psycopg
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.json
from psycopg.pq import ExecStatus

from streamclust.db import chunks
from streamclust.runtime.arrays import Array
from streamclust.sources.database import rows
from streamclust.sources.database.relation import Column, Select

# Arrow drops a byte-order mark that begins its input, so a line to skip goes before the rows.
_FIRST_LINE = b"-\n"
_DICTIONARY = pa.dictionary(pa.int32(), pa.string())
# COPY's text format costs the server and the parser less than its CSV does.
_PARSING = pyarrow.csv.ParseOptions(delimiter="\t", quote_char=False, ignore_empty_lines=False)
# No text can hold a NUL, so it stands in for a backslash while the other escapes are undone.
_ESCAPES = [
    ("\\\\", "\0"),
    *zip((f"\\{letter}" for letter in "bfnrtv"), "\b\f\n\r\t\v", strict=True),
    ("\0", "\\"),
]
_POLL_SECONDS = 0.1


def copy_blocks(
    connection: "psycopg.Connection[Any]", statement: str, check_stop: Callable[[], None]
) -> Generator[bytearray, None, None]:
    """Run the statement, and yield its rows as text. The server stops when this is closed.

    libpq is driven directly: psycopg's own iterator costs more for a row than the server does.
    """
    libpq, encoding = connection.pgconn, connection.info.encoding

    def receive() -> None:
        check_stop()
        while not selector.select(_POLL_SECONDS):
            check_stop()
        libpq.consume_input()

    def expect(status: ExecStatus) -> None:
        while libpq.is_busy():
            receive()
        result = libpq.get_result()
        assert result is not None
        if result.status != status:
            error = psycopg.errors.error_from_result(result, encoding)
            raise error if error.sqlstate else psycopg.OperationalError(str(error))

    with selectors.DefaultSelector() as selector:
        selector.register(libpq.socket, selectors.EVENT_READ)
        try:
            libpq.send_query(f"COPY ({statement}) TO STDOUT".encode(encoding))
            while libpq.flush():
                check_stop()
                selector.select(0.001)
            expect(ExecStatus.COPY_OUT)
            next_row, most_bytes, size = libpq.get_copy_data, chunks.CHUNK_BYTES, 0
            while size >= 0:
                block = bytearray(_FIRST_LINE)
                for _ in range(chunks.CHUNK_ROWS):
                    size, row = next_row(1)
                    while not size:
                        receive()
                        size, row = next_row(1)
                    block += row
                    if size < 0 or len(block) > most_bytes:
                        break
                if size < 0:
                    # An error ends the stream just as the last row does.
                    expect(ExecStatus.COMMAND_OK)
                if len(block) > len(_FIRST_LINE):
                    yield (
                        block if encoding == "utf-8" else bytearray(block.decode(encoding), "utf-8")
                    )
        except BaseException:
            # A server that is sorting does not notice a closed connection.
            with suppress(psycopg.Error):
                connection.cancel_safe(timeout=1)
            raise


def parsed(blocks: Iterator[bytearray], select: Select) -> Iterator[pa.RecordBatch]:
    """Parse each block while the next one arrives, so that the server never has to wait."""
    with ThreadPoolExecutor(1) as parser:
        parsing = (parser.submit(_parse, block, select) for block in blocks)
        for current, _ in pairwise(chain(parsing, [None])):
            assert current is not None
            yield current.result()


def _parse(block: bytearray, select: Select) -> pa.RecordBatch:
    def read_as(column: Column) -> pa.DataType:
        if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
            return column.type
        item = pa.types.is_string(column.type) and not select.is_key(column)
        return _DICTIONARY if item else pa.string()

    types = {str(i): read_as(column) for i, column in enumerate(select.columns)}
    text: Any = pa.BufferReader(pa.py_buffer(block))
    table = pyarrow.csv.read_csv(
        text,
        pyarrow.csv.ReadOptions(
            use_threads=False, block_size=len(block) + 1, skip_rows=1, column_names=list(types)
        ),
        _PARSING,
        pyarrow.csv.ConvertOptions(
            column_types=types,
            null_values=[r"\N"],
            true_values=["t"],
            false_values=["f"],
            strings_can_be_null=True,
            check_utf8=False,  # the server has
        ),
    )
    arrays = []
    assert table.column(0).num_chunks == 1  # the block was parsed in one piece
    for column, whole in zip(select.columns, table.columns, strict=True):
        array = _unescaped(whole.chunk(0))
        try:
            if array.type == pa.string():
                array = _from_text(array, column.type, exact=select.is_key(column))
        except pa.ArrowInvalid as error:
            raise rows.unreadable(column, error) from error
        arrays.append(array)
    return rows.batch_of(arrays, select.columns)


def _unescaped(array: Any) -> Any:
    if array.type == _DICTIONARY:
        return pa.DictionaryArray.from_arrays(
            array.indices, _unescaped(array.dictionary), safe=False
        )
    if array.type == pa.string() and b"\\" in bytes(array.buffers()[2] or b""):
        for escape, character in _ESCAPES:
            array = pc.replace_substring(array, escape, character)
    return array


def _from_text(text: Array, to: pa.DataType, *, exact: bool) -> Array:
    if isinstance(to, pa.ListType):
        lists = _from_json(text)
        values = _from_text(lists.values, to.value_type, exact=exact)
        return pa.ListArray.from_arrays(lists.offsets, values, mask=lists.is_null())
    if pa.types.is_binary(to):
        return pa.array([each and bytes.fromhex(each[2:]) for each in text.to_pylist()], to)
    if isinstance(to, pa.TimestampType) and to.tz:
        return _from_text(text, pa.timestamp("us"), exact=exact).cast(to)
    try:
        return text.cast(to)
    except pa.ArrowInvalid:
        if exact:
            raise
    # PostgreSQL has values that Arrow's types lack.
    time = "" if pa.types.is_date(to) else " 00:00:00"
    for special, stand_in in (
        ("NaN", None),
        ("infinity", f"9999-12-31{time}"),
        ("-infinity", f"0001-01-01{time}"),
    ):
        text = pc.if_else(
            pc.equal(text, pa.scalar(special)), pa.scalar(stand_in, pa.string()), text
        )
    return text.cast(to)


def _from_json(arrays: Array) -> "pa.ListArray[Any]":
    join: Any = pc.binary_join_element_wise
    lines = join('{"v":', arrays.fill_null("null"), "}\n", "")
    size = pc.sum(pc.binary_length(lines)).as_py()
    text: Any = pa.BufferReader(lines.buffers()[2][:size])
    table = pyarrow.json.read_json(
        text,
        pyarrow.json.ReadOptions(use_threads=False, block_size=size + 1),
        pyarrow.json.ParseOptions(explicit_schema=pa.schema({"v": pa.list_(pa.string())})),
    )
    lists = table.column(0).chunk(0)
    assert isinstance(lists, pa.ListArray)
    return lists
