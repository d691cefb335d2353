"""Telling what a file is from its first bytes."""

import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from typing import Literal

from streamclust.errors import InputError
from streamclust.runtime.locks import open_file
from streamclust.sources.files.fileset import reading

_GZIP = b"\x1f\x8b"
_EXCEL = ("an Excel workbook", "Save it as CSV")
_UNPACK = "Unpack it, or compress it with gzip"
_CONVERT = "Convert it to Parquet or CSV"
_DATABASE_LOG = ("part of an open database", "Name the database alone, with --table or --query")
_FOREIGN = [
    (rb"\xd0\xcf\x11\xe0", _EXCEL),
    (rb"PK\x03\x04.*(xl/|\[Content_Types\]\.xml)", _EXCEL),
    (rb"PK\x03\x04.*opendocument\.spreadsheet", ("a spreadsheet", "Save it as CSV")),
    (rb"PK(\x03\x04|\x05\x06)", ("a zip archive", "Unpack it first")),
    (rb".{257}ustar[\0 ]", ("a tar archive", "Unpack it first")),
    (rb"7z\xbc\xaf|Rar!\x1a", ("an archive", "Unpack it first")),
    (rb"BZh\d1AY&SY", ("compressed with bzip2", _UNPACK)),
    (rb"\xfd7zXZ", ("compressed with xz", _UNPACK)),
    (rb"\x28\xb5\x2f\xfd", ("compressed with Zstandard", _UNPACK)),
    (rb"\x04\x22\x4d\x18", ("compressed with LZ4", _UNPACK)),
    (_GZIP, ("compressed twice", "Unpack it first")),
    (rb"PAR1[\0\x15]", ("a gzipped Parquet file", "Unpack it first")),
    (rb"PARE[^\w\s,;|]", ("an encrypted Parquet file", "Decrypt it first")),
    (rb"ARROW1\0|FEA1\0", ("an Arrow or Feather file", _CONVERT)),
    (rb"Obj\x01", ("an Avro file", _CONVERT)),
    (rb"ORC[\0-\x08\x0a\x11].*\0", ("an ORC file", _CONVERT)),
    (rb"\s*```", ("in a Markdown code fence", "Remove the lines of backticks")),
    (rb"%PDF-", ("a PDF document", "Export the data as CSV")),
    (rb"SQLite format 3\0|.{8}DUCK.\0", ("a database", "Name it alone, with --table or --query")),
    (rb"7\x7f\x06[\x82\x83]|\x18\xe2-\0|d\0be\0", _DATABASE_LOG),
    (rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:', ("JSON", _CONVERT)),
    (rb'(\xef\xbb\xbf)?\s*\[\s*(\[|"|\]\s*\Z|-?\d+\s*,\s*-?\d+\s*[],])', ("JSON", _CONVERT)),
    (rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)", ("XML or HTML", _CONVERT)),
]


def format_of(path: Path) -> Literal["parquet", "text"]:
    """Raise if it is neither. A name counts only where the content says nothing."""
    with reading(path), open_file(path) as stream:
        head = stream.read(2048)
    if re.match(rb"PAR1([^\w\s,;|]|\Z)", head):
        return "parquet"
    if head.startswith(_GZIP):
        with unpacked(path) as unzipped:
            head = unzipped.read(2048)
    refuse_foreign(path, head)
    if path.suffix.lower() in (".parquet", ".pq", ".parq") and (b"\0" in head or b"\n" not in head):
        return "parquet"
    return "text"


def refuse_foreign(path: Path, head: bytes) -> None:
    for pattern, (what, remedy) in _FOREIGN:
        if re.match(pattern, head, re.DOTALL):
            raise InputError(f"{path} is {what}, which cannot be read as it is. {remedy}.")


@contextmanager
def unpacked(path: Path) -> Iterator[BufferedIOBase]:
    """Open a file that may be gzipped, and name it in any error while it is open."""
    with reading(path), open_file(path) as stream:
        if not stream.peek(2).startswith(_GZIP):
            yield stream
            return
        try:
            with gzip.GzipFile(fileobj=stream) as unzipped:
                yield unzipped
        except EOFError as error:
            raise InputError(
                f"{path} is truncated: its gzip data ends too early. Copy or export it again."
            ) from error
        except (gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is corrupt ({error}). Copy or export it again.") from error
