"""JSON Lines: an object on each line, or a list, which is a basket.

Any line may bring a new key or another type, so all are surveyed before the first is used. Arrow
parses the blocks that fit the types known so far, and is never left to guess one. Python's parser
takes the others, and finds the line of a fault.
"""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.runtime.names import listing
from streamclust.sources.cursor import MOST_COLUMNS, Cursor
from streamclust.sources.files.fileset import File
from streamclust.sources.files.formats import ONE_DOCUMENT, foreign
from streamclust.sources.files.text.json_shapes import Shape, learn_fields
from streamclust.sources.files.text.lines import LineCursor, LineFile, Lines
from streamclust.sources.files.text.notices import Notices, excerpt
from streamclust.sources.scalars import EXACT

_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_DEEPEST = 50


@dataclass
class _Survey:
    columns: dict[str, Shape] = field(default_factory=dict)
    #: Whether the lines are lists. The first one decides.
    baskets: bool | None = None
    rows: int = 0

    def schema(self, unknown: pa.DataType) -> pa.Schema:
        return pa.schema({name: shape.type(unknown) for name, shape in self.columns.items()})

    def leaves(self) -> list[tuple[str, Shape]]:
        return [leaf for name, shape in self.columns.items() for leaf in shape.leaves(name)]


def open_json_lines(
    files: Sequence[File], encoding: str | None, notices: Notices, sample_rows: int | None
) -> list[Cursor]:
    """The files share their columns: a key that one lacks is NULL there."""
    survey = _surveyed(tuple(files), encoding, sample_rows)
    if not survey.columns:
        raise InputError(f"{files[0].path} is empty: no line of it has a key or an item.")
    if len(files) == 1 and _is_document(files[0], survey):
        raise foreign(files[0].path, *ONE_DOCUMENT)
    leaves = survey.leaves()
    if mixed := [name for name, shape in leaves if shape.is_text and len(shape.kinds) > 1]:
        notices.warn(
            'The values of %s have several types, so they are read as text: 7 and "7" are alike.',
            listing(mixed),
        )
    schema = survey.schema(pa.string())
    opened = (LineFile(file, encoding, notices) for file in files)
    return [_JsonCursor(file, schema, survey, len(leaves)) for file in opened]


def _is_document(file: File, survey: _Survey) -> bool:
    """Whether a whole table stands on one line, as pandas writes it by default."""
    if survey.rows != 1 or not re.search(r"(?i)\.json(\.\w+)?\Z", file.name):
        return False
    kinds = survey.schema(pa.string()).types
    inner = [kind.value_type if pa.types.is_list(kind) else kind for kind in kinds]
    return all(map(pa.types.is_nested, kinds)) and any(map(pa.types.is_nested, inner))


class _JsonCursor(LineCursor):
    def __init__(self, file: LineFile, schema: pa.Schema, survey: _Survey, width: int) -> None:
        super().__init__(file, schema)
        self._survey, file.width = survey, width
        self.basket_column = cols.BASKET_COLUMN if survey.baskets else None

    def _parse(self, lines: Lines, names: Sequence[str]) -> pa.RecordBatch:
        schema = pa.schema(self._schema.field(name) for name in dict.fromkeys(names))
        table = _by_arrow(lines, schema, "ignore", self._survey.baskets)
        if table is not None:
            arrays = [table[name].combine_chunks() for name in names]
            return cols.record_batch(arrays, names, len(table))
        rows = [row for _, row in _by_python(self._file, lines, self._survey)]
        shapes = self._survey.columns
        arrays = [shapes[name].array([row.get(name) for row in rows]) for name in names]
        return cols.record_batch(arrays, names, len(rows))


# One command opens its source several times.
@lru_cache(maxsize=2)
def _surveyed(files: tuple[File, ...], encoding: str | None, enough: int | None) -> _Survey:
    survey = _Survey()
    known, width = pa.schema([]), 1
    for file in (LineFile(each, encoding, Notices(silent=True)) for each in files):
        file.width = width
        for lines in file.blocks():
            table = _by_arrow(lines, known, "error", survey.baskets) if known else None
            if table is None or not all(
                _is_exact(c) for each in table.columns for c in each.chunks
            ):
                survey.rows += _learn(survey, file, lines)
                known, width = survey.schema(pa.null()), max(1, len(survey.leaves()))
                file.width = width
            else:
                survey.rows += len(table)
            if enough and survey.rows > enough:
                return survey
    return survey


def _learn(survey: _Survey, file: LineFile, lines: Lines) -> int:
    rows = 0
    for number, row in _by_python(file, lines, survey):
        learn_fields(survey.columns, row)
        rows += 1
        if len(survey.columns) > MOST_COLUMNS:
            raise file.fault(
                number,
                f"brings the different keys past the limit of {MOST_COLUMNS:,} columns",
                "If the keys are items, write each row's as a list.",
            )
    return rows


def _by_arrow(lines: Lines, schema: pa.Schema, others: Any, baskets: bool | None) -> Any:
    """None unless each line is one object that fits the schema."""
    data = lines.data
    if baskets:
        start = b'{"%s":' % cols.BASKET_COLUMN.encode()
        data = start + data[:-1].replace(b"\n", b"}\n" + start) + b"}\n"
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == ord("\n"))
    starts = np.concatenate([[0], ends[:-1] + 1])
    filled = starts < ends
    # Arrow minds no line ends, and crashes on a bare null.
    if not filled.any() or (codes[starts[filled]] != ord("{")).any():
        return None
    source: Any = pa.BufferReader(data)
    try:
        table = arrow_json.read_json(
            source,
            arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=others),
        )
    except pa.ArrowException:
        return None
    return table if len(table) == filled.sum() else None


def _is_exact(array: Any) -> bool:
    """False if a number is so large that it matters whether its column holds floats."""
    if pa.types.is_struct(array.type):
        return all(_is_exact(array.field(at)) for at in range(array.type.num_fields))
    if pa.types.is_list(array.type):
        return _is_exact(array.values)
    if not cols.is_number(array.type):
        return True
    return all(abs(end or 0) < EXACT for end in pc.min_max(array).as_py().values())


def _by_python(file: LineFile, lines: Lines, survey: _Survey) -> Iterator[tuple[int, Any]]:
    decode = json.JSONDecoder(object_pairs_hook=_without_twins).decode
    for number, line in lines.numbered():
        try:
            row = decode(line)
            if _SURROGATE.search(line):
                json.dumps(row, ensure_ascii=False).encode()
            if line.count("[") + line.count("{") > _DEEPEST and _depth(row) > _DEEPEST:
                raise RecursionError
        except json.JSONDecodeError as error:
            raise file.fault(
                number,
                f"is not a whole JSON value ({error.msg.removesuffix(' at')} at character "
                f"{error.colno} of {excerpt(line)})",
                "If the file was cut short, copy it again. If its values run over several lines, "
                "put each on one, as `jq -c` does.",
            ) from None
        except UnicodeEncodeError:
            raise file.fault(number, "holds half of a character, written like \\ud83d") from None
        except RecursionError:
            raise file.fault(number, f"is nested more than {_DEEPEST} deep") from None
        except ValueError as error:
            raise file.fault(number, f"cannot be read: {str(error).partition(';')[0]}") from None
        if survey.baskets is None:
            survey.baskets = type(row) is list
        if type(row) is not (list if survey.baskets else dict):
            wanted = "a list, as the first is" if survey.baskets else "a JSON object"
            raise file.fault(number, f"is not {wanted}, but {excerpt(line)}")
        yield number, {cols.BASKET_COLUMN: row} if survey.baskets else row


def _without_twins(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        keys = [key for key, _ in pairs]
        twin = next(key for key, once in zip(keys, [*record, None], strict=False) if key != once)
        raise ValueError(f"an object has the key {excerpt(twin)} twice")
    return record


def _depth(value: Any) -> int:
    if type(value) not in (dict, list):
        return 0
    return 1 + max(map(_depth, value.values() if type(value) is dict else value), default=0)
