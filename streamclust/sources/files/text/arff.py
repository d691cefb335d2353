"""Weka's ARFF: declarations of the columns, and then dense or sparse rows."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.runtime.units import plural
from streamclust.sources.cursor import CATEGORY
from streamclust.sources.files.fileset import File
from streamclust.sources.files.text.lines import LineCursor, LineFile, Lines
from streamclust.sources.files.text.notices import Notices, excerpt

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"(?i)@attribute\s+({_QUOTED}|[^\s{{]+)\s*(\S.*)")
_TOKEN = re.compile(rf"{_QUOTED}|[^,{{}}%'\"\s](?:[^,{{}}%\t]*[^,{{}}%\s])?|%.*|\S")
_WORD = re.compile(rf"{_QUOTED}|\S+")
_ENTRY = re.compile(rf"\s*(\d{{1,9}})\s+({_QUOTED}|[^,{{}}'\"\s][^,{{}}]*?)\s*(?:,|(?=\}}))")
_WEIGHT = re.compile(r"\s*(,?\s*\{[\d.eE+\- ]+\})?\s*(%.*)?")
_ESCAPE = re.compile(r"\\(u[0-9a-cA-CeEfF][0-9a-fA-F]{3}|.)")
_ESCAPED = {"n": "\n", "r": "\r", "t": "\t"}
_PLAIN = r"""(?:'(?:[^'\\\n]|\\['"%\\])*'|[^,'"\\{}%\s]+(?: +[^,'"\\{}%\s]+)*)"""
_REGULAR = rf"\A(?:{_PLAIN}[,\n])*{_PLAIN}\n\z"
_TYPES: dict[str, Any] = {"numeric": pa.float64(), "real": pa.float64(), "integer": pa.int64()}
_JAVA_DATES = {"yyyy": "%Y", "MM": "%m", "dd": "%d", "HH": "%H", "mm": "%M", "ss": "%S", "'T'": "T"}
_JAVA_DATE = re.compile("|".join(_JAVA_DATES))


@dataclass(frozen=True)
class _Attribute:
    name: str
    kind: pa.DataType
    #: The values of a nominal attribute.
    choices: tuple[str, ...] | None = None
    #: The form of a date, for `strptime`.
    form: str | None = None

    @property
    def omitted(self) -> str | None:
        """What a sparse row means by leaving it out."""
        return self.choices[0] if self.choices else "0" if cols.is_number(self.kind) else None


class ArffCursor(LineCursor):
    def __init__(self, source: File, encoding: str | None, notices: Notices) -> None:
        file = LineFile(source, encoding, notices)
        self._attributes, self._data_line = _declarations(file)
        names = [each.name for each in self._attributes]
        cols.check_unique(names, file.path)
        self._places, file.width = {name: at for at, name in enumerate(names)}, len(names)
        fields = (
            pa.field(each.name, each.kind, metadata=CATEGORY if each.choices else None)
            for each in self._attributes
        )
        super().__init__(file, pa.schema(fields))

    def _parse(self, lines: Lines, names: Sequence[str]) -> pa.RecordBatch:
        rows = [row for row in lines.numbered() if row[0] > self._data_line and row[1][0] != "%"]
        column = self._regular(rows) or self._intricate(rows)
        arrays = []
        for at in (self._places[name] for name in names):
            text = column(at)
            try:
                arrays.append(_typed(text, self._attributes[at]))
            except pa.ArrowInvalid:
                raise self._misfit(text, self._attributes[at], rows) from None
        return cols.record_batch(arrays, names, len(rows))

    def _regular(self, rows: list[tuple[int, str]]) -> Callable[[int], Any] | None:
        """As `_intricate`, and many times faster, if the rows are as Weka itself writes them."""
        data = "".join(f"{line}\n" for _, line in rows).encode()
        data = data if b"'" in data else data.replace(b", ", b",")
        text = pa.array([data]).view(pa.string())
        if not pc.match_substring_regex(text, _REGULAR)[0].as_py():
            return None
        source: Any = pa.BufferReader(data)
        labels = [*map(str, range(len(self._attributes)))]
        try:
            table = csv.read_csv(
                source,
                csv.ReadOptions(column_names=labels, use_threads=False, block_size=len(data) + 1),
                csv.ParseOptions(quote_char="'", double_quote=False, escape_char="\\"),
                csv.ConvertOptions(
                    column_types=dict.fromkeys(labels, pa.string()),
                    null_values=["?"],
                    strings_can_be_null=True,
                    quoted_strings_can_be_null=False,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return lambda at: table[at].combine_chunks()

    def _intricate(self, rows: list[tuple[int, str]]) -> Callable[[int], Any]:
        """A function that gives an attribute's values, as text."""
        width = len(self._attributes)
        values = [each.omitted for each in self._attributes]
        places = np.tile(np.arange(width), (len(rows), 1))
        for row, (number, line) in enumerate(rows):
            given, cells, rest = _sparse(line) if line[0] == "{" else _dense(line)
            if given is None and len(cells) != width and "," not in re.sub(_QUOTED, "", line):
                given, cells, rest = _dense(",".join(_WORD.findall(line)))  # as Weka allows
            weight = _WEIGHT.fullmatch(rest)
            if not weight:
                raise self._file.fault(number, f"cannot be read from {excerpt(rest)} on")
            if given is None and len(cells) != width:
                what = f"has {plural(len(cells), 'value')}, but the file declares {width}"
                raise self._file.fault(number, what)
            if given and (max(given) >= width or len(set(given)) < len(given)):
                what = f"must number each value once, from 0 to {width - 1}"
                raise self._file.fault(number, what)
            if weight[1]:
                message = "The rows of %s have weights, as on line %d, which are ignored."
                self._file.notices.warn(message, self._file.path, number)
            own = np.arange(len(values), len(values) + len(cells))
            places[row, slice(None) if given is None else given] = own
            values += [None if cell == "?" else _unquoted(cell) for cell in cells]
        texts = pa.array(values, pa.string())
        return lambda at: texts.take(places[:, at])

    def _misfit(self, text: Any, attribute: _Attribute, rows: list[tuple[int, str]]) -> InputError:
        low, high = 0, len(text)
        while high - low > 1:
            try:
                _typed(text[low : (middle := (low + high) // 2)], attribute)
                low = middle
            except pa.ArrowInvalid:
                high = middle
        kind = "a whole number" if attribute.kind == pa.int64() else "a number"
        kind = "a date of its declared form" if attribute.form else kind
        return self._file.fault(
            rows[low][0],
            f"gives {attribute.name!r} the value {excerpt(text[low].as_py())}, which is not "
            + ("among those declared" if attribute.choices else kind),
            "Correct it or the declaration; a missing value is written ?.",
        )


def _typed(text: Any, attribute: _Attribute) -> Any:
    if attribute.choices:
        if pc.index_in(text, pa.array(attribute.choices)).null_count > text.null_count:
            raise pa.ArrowInvalid
        return text
    if attribute.form:
        return pc.strptime(text, attribute.form, "s")
    try:
        return text.cast(attribute.kind)
    except pa.ArrowInvalid:  # Weka also writes a whole number as 7.0
        return text.cast(pa.float64()).cast(attribute.kind)


def _declarations(file: LineFile) -> tuple[list[_Attribute], int]:
    """The attributes, and the number of the line that says @data."""
    found: list[_Attribute] = []
    for number, line in (each for lines in file.blocks() for each in lines.numbered()):
        if re.match(r"(?i)@data\s*(%|$)", line) and found:
            return found, number
        if match := _ATTRIBUTE.fullmatch(line):
            found.append(_attribute(_unquoted(match[1]), match[2], file, number))
        elif not re.match(r"(?i)%|@(relation|inputs?|outputs?)\b", line):
            raise file.fault(number, f"is neither an @attribute nor @data, but {excerpt(line)}")
    raise InputError(f"{file.path} is truncated: it has no line @data. Copy or export it again.")


def _attribute(name: str, declared: str, file: LineFile, line: int) -> _Attribute:
    word = re.split(r"[\s\[%]", declared, maxsplit=1)[0]
    if declared[0] == "{":
        _, cells, end = _dense(declared[1:].replace("\t", " "))
        if cells and end.startswith("}"):
            return _Attribute(name, pa.string(), tuple(map(_unquoted, cells)))
    elif word.lower() in _TYPES:
        return _Attribute(name, _TYPES[word.lower()])
    elif word.lower() == "string":
        return _Attribute(name, pa.string())
    elif word.lower() == "date":
        _, given, _ = _dense(declared[len(word) :])
        java = _unquoted(given[0]) if given else "yyyy-MM-dd'T'HH:mm:ss"
        if re.search("[A-Za-z%']", _JAVA_DATE.sub("", java)):
            return _Attribute(name, pa.string())
        form = _JAVA_DATE.sub(lambda match: _JAVA_DATES[match[0]], java)
        return _Attribute(name, pa.timestamp("s"), form=form)
    raise file.fault(
        line,
        f"declares {name!r} as {excerpt(declared)}",
        "The types that can be read are numeric, integer, real, string, date and {a,b,c}.",
    )


def _dense(line: str) -> tuple[None, list[str], str]:
    """The values that commas or tabs separate, and the rest of the line."""
    cells: list[str] = []
    comma = 0  # the place of one that no value has followed yet
    for match in _TOKEN.finditer(line):
        token = match[0]
        if token == "," and cells and not comma:
            comma = match.start()
        elif token[0] in ",{}%" or token in "'\"":
            return None, cells, line[comma or match.start() :]
        else:
            cells.append(token)
            comma = 0
    return None, cells, ""


def _sparse(line: str) -> tuple[list[int], list[str], str]:
    """The places that a row fills, their values, and the rest of the line."""
    entries, at = [], 1
    while match := _ENTRY.match(line, at):
        entries.append(match)
        at = match.end()
    rest = line[at:].lstrip()
    rest = rest[1:] if rest.startswith("}") else rest or line
    return [int(each[1]) for each in entries], [each[2] for each in entries], rest


def _unquoted(token: str) -> str:
    def plain(escape: re.Match[str]) -> str:
        code = escape[1]
        return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, code)

    return _ESCAPE.sub(plain, token[1:-1]) if token[0] in "'\"" else token
