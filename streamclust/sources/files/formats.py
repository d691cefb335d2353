"""Telling what a file is from its first bytes."""

import re
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple

from streamclust.errors import InputError
from streamclust.runtime.storage.objects import ObjectPath
from streamclust.sources.files.packing import codec_of, head_of

#: As messages name them. A blank file may belong with any kind of text.
Format = Literal["Parquet", "Arrow", "Excel", "zip", "JSON Lines", "ARFF", "SPMF", "text", "blank"]

_HEAD, _LONG_HEAD = 2048, 1 << 18
_BINARY: list[tuple[bytes, Format]] = [
    (rb"PAR1([^\w\s,;|]|\Z)", "Parquet"),
    (rb"ARROW1\0|FEA1\0|\xff\xff\xff\xff...\0", "Arrow"),
    (rb"\xd0\xcf\x11\xe0", "Excel"),
    (rb"PK\x03\x04.{26}(xl/|\[Content_Types\]\.xml|_rels/|docProps/)", "Excel"),
    (rb"PK(\x03\x04(?!.{26}mimetype)|\x05\x06)", "zip"),
]
_DECLARED: list[tuple[bytes, Format]] = [
    (rb'(\s*\{\})*+\s*\{\s*"([^"\\\n]|\\.)*+"\s*:', "JSON Lines"),
    (rb'(\s*\[\d*\])*+\s*\[[ \t]*("|-?\d+\s*,\s*-?\d+\s*[],])', "JSON Lines"),
    (rb"(?i)\s*+(%[^\r\n]*+\s*+)*+@(relation|attribute)[ \t].*[\r\n]\s*@(attribute|data)", "ARFF"),
    (rb"(?im)(\s*+[#%@\d][^\r\n]*+)*?\s*^@(CONVERTED_FROM_|ITEM *= *\d+ *=)", "SPMF"),
]
# Without names, SPMF's lines show by its remarks, the ends of sequences, or utilities
# that cannot all be times of day.
_REMARKS = rb"\s*+([#%@][^\r\n]*+\s*+)*+"
_UNNAMED_SPMF: list[tuple[bytes, Format]] = [
    (
        rb"(?=(\s*#[^\r\n]*+)*+\s*[%@])" + _REMARKS + rb"\d([\d\s]++|(?<=\n)[#%@][^\n]*+)*+\Z",
        "SPMF",
    ),
    (_REMARKS + rb"[\d<][-\d<> ]* -1 -2\s", "SPMF"),
    (_REMARKS + rb"(?=.*:(?![0-5]\d[:\s])\d)\d[ \d]*:[\d.]+:[-\d. ]+[\r\n]", "SPMF"),
]
#: With such a name, less of a sign will do, so that a damaged file is refused as what it is.
_BY_NAME: list[tuple[tuple[str, ...], bytes, Format]] = [
    ((".parquet", ".pq", ".parq"), rb".*\0|[^\n]*\Z", "Parquet"),
    ((".xlsx", ".xlsm"), rb"PK\x03\x04", "Excel"),
    ((".jsonl", ".ndjson"), rb'\s*[{[]|.*\n\s*\{\s*"', "JSON Lines"),
    ((".arff",), rb"(?i)\s*(%|@relation)", "ARFF"),
    ((".spmf",), _REMARKS + rb"\d+[ :\n]", "SPMF"),
]

_CONVERT = "Convert it to Parquet or CSV"
_DATABASE_LOG = ("part of an open database", "Name the database alone, with --table or --query")
ONE_DOCUMENT = ("one JSON document", "Write one row on each line, as `jq -c '.[]'` does")
_FOREIGN = [
    (rb"PK\x03\x04.*opendocument", ("an OpenDocument file", "Save it as .xlsx or CSV")),
    (rb".{257}ustar[\0 ]", ("a tar archive", "Unpack it first")),
    (rb"7z\xbc\xaf|Rar!\x1a", ("an archive", "Unpack it first")),
    (rb"PARE[^\w\s,;|]", ("an encrypted Parquet file", "Decrypt it first")),
    (rb"Obj\x01", ("an Avro file", _CONVERT)),
    (rb"ORC[\0-\x08\x0a\x11].*\0", ("an ORC file", _CONVERT)),
    (rb"\s*```", ("in a Markdown code fence", "Remove the lines of backticks")),
    (rb"%PDF-", ("a PDF document", "Export the data as CSV")),
    (rb"SQLite format 3\0|.{8}DUCK.\0", ("a database", "Name it alone, with --table or --query")),
    (rb"7\x7f\x06[\x82\x83]|\x18\xe2-\0|d\0be\0", _DATABASE_LOG),
    (rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', ONE_DOCUMENT),
    (rb'(\xef\xbb\xbf)?\s*\[\s*(\[|"|\]\s*\Z|-?\d+\s*,\s*-?\d+\s*[],])', ONE_DOCUMENT),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)", ("XML or HTML", _CONVERT)),
]


class Content(NamedTuple):
    format: Format
    is_compressed: bool


def content_of(path: Path, *, baskets: bool = False) -> Content:
    """Raise if it cannot be read. A name counts only where the content leaves a doubt."""
    if isinstance(path, ObjectPath) and path.suffix == ".parquet":
        return Content("Parquet", False)  # Its footer will tell, and this saves a request a file.
    head, is_compressed = head_of(path, _HEAD)
    if codec_of(head):
        raise InputError(f"{path} is compressed twice. Unpack it first.")
    suffixes = PurePosixPath(path.name.lower()).suffixes[: -1 if is_compressed else None]
    marks = [(mark, name) for ends, mark, name in _BY_NAME if "".join(suffixes[-1:]) in ends]
    if found := _first(_BINARY, head):
        is_workbook = found == "zip" and _first(marks, head) == "Excel"
        return Content("Excel" if is_workbook else found, is_compressed)
    text = _narrowed(head)
    if len(head) == _HEAD and re.match(rb"\s*[#%@]", text):
        text = _narrowed(head_of(path, _LONG_HEAD)[0])
    if not (found := _first(_DECLARED + _UNNAMED_SPMF * baskets, text)):
        refuse_foreign(path, head)
        is_blank = len(head) < _HEAD and not text.strip()
        found = _first(marks, head) or ("blank" if is_blank else "text")
    return Content(found, is_compressed)


def refuse_foreign(path: Path, head: bytes) -> None:
    for pattern, (what, remedy) in _FOREIGN:
        if re.match(pattern, head, re.DOTALL):
            if what == "a database" and not isinstance(path, Path):
                remedy = "Copy it to a disk first"
            raise foreign(path, what, remedy)


def foreign(path: Path, what: str, remedy: str) -> InputError:
    return InputError(f"{path} is {what}, which cannot be read as it is. {remedy}.")


def _first(marks: list[tuple[bytes, Format]], head: bytes) -> Format | None:
    return next((name for mark, name in marks if re.match(mark, head, re.DOTALL)), None)


def _narrowed(head: bytes) -> bytes:
    """With ASCII as ASCII, in UTF-16 too, and without a byte-order mark."""
    return re.sub(rb"\A(\xef\xbb\xbf|\xff\xfe|\xfe\xff)", b"", head.replace(b"\0", b""))
