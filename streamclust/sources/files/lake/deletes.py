"""Deleted rows: the vectors that Delta Lake and Iceberg store alike, and Iceberg's lists.

The libraries would expand those of the whole table at once. These are read when a data file's turn
comes, and stay compressed.
"""

import struct
import zlib
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import pyarrow as pa

from streamclust.errors import InputError
from streamclust.runtime import arrays as cols
from streamclust.runtime.storage.failures import require_extra
from streamclust.sources.files.lake.parts import footer_of
from streamclust.sources.files.lake.snapshots import content, path_of
from streamclust.sources.files.parquet_file import decode
from streamclust.sources.files.table_folders import Place

_MAGIC = bytes.fromhex("d1d33964")
_POSITIONS = pa.schema({"file_path": cols.coded(pa.string()), "pos": pa.int64()})
_Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


@dataclass(frozen=True)
class StoredVector:
    place: Place
    offset: int
    #: With its length before it and its checksum after it.
    size: int

    def __str__(self) -> str:
        return f"{self.place.name} {self.offset}"

    def rows(self) -> Any:
        framed = content(self.place, self.offset, self.size)
        vector = framed[4:-4]
        if framed[:4] + framed[-4:] != struct.pack(">II", len(vector), zlib.crc32(vector)):
            raise InputError(f"The deletion vector in {self.place} fails its checksum.")
        return _rows(vector, self.place)


@dataclass(frozen=True)
class InlineVector:
    text: str
    size: int

    def __str__(self) -> str:
        return self.text

    def rows(self) -> Any:
        return _rows(from_z85(self.text)[: self.size], "the table's log")


@dataclass(frozen=True)
class ListedRows:
    """What one of Iceberg's delete files says of one data file."""

    place: Place
    is_puffin: bool
    data_file: str

    def __str__(self) -> str:
        return self.place.name

    def rows(self) -> Any:
        if not self.is_puffin:
            return _positions(self.place).get(self.data_file, _bitmap()())
        vector = _vectors(self.place).get(self.data_file)
        return vector.rows() if vector else _bitmap()()


def from_z85(text: str) -> bytes:
    """Python has this only from 3.13 on."""
    fives = (text[at : at + 5] for at in range(0, len(text), 5))
    words = (sum(_Z85.index(c) * 85**power for power, c in enumerate(five[::-1])) for five in fives)
    return b"".join(word.to_bytes(4) for word in words)


def _rows(vector: bytes, where: object) -> Any:
    bitmap = _bitmap()
    with suppress(ValueError, IndexError):
        if vector.startswith(_MAGIC):
            return bitmap.deserialize(vector[len(_MAGIC) :])
    raise InputError(f"The deletion vector in {where} is damaged, or of an unknown form.")


# One such file often serves many data files in a row. It is never rewritten.
@lru_cache(maxsize=16)
def _positions(place: Place) -> dict[str, Any]:
    path = path_of(place)
    found: dict[str, Any] = defaultdict(_bitmap())
    for batch in decode(path, range(len(footer_of(path)[1])), _POSITIONS, 0):
        files: Any = batch["file_path"]
        codes, rows = files.indices.to_numpy(), batch["pos"].to_numpy()
        for code in set(codes.tolist()):
            found[files.dictionary[code].as_py()].update(rows[codes == code].tolist())
    return found


@lru_cache(maxsize=16)
def _vectors(place: Place) -> dict[str, StoredVector]:
    require_extra(f"Reading {place}", "pyiceberg")
    from pyiceberg.table.puffin import PuffinFile

    data = content(place)
    try:
        return {
            blob.properties["referenced-data-file"]: StoredVector(place, blob.offset, blob.length)
            for blob in PuffinFile(data).footer.blobs
            if blob.type == "deletion-vector-v1"
        }
    except (ValueError, KeyError) as error:
        raise InputError(f"The deletion vectors in {place} are damaged.") from error


def _bitmap() -> Any:
    """A worker may lack the extra."""
    require_extra("A table with deleted rows", "pyroaring")
    from pyroaring import BitMap64

    return BitMap64
