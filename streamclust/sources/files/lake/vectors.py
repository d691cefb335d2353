"""Deletion vectors, which Delta Lake and Iceberg store alike.

The libraries would expand those of the whole table at once. These are read a file at a time, and
stay compressed.
"""

import struct
import zlib
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from streamclust.errors import InputError
from streamclust.sources.files.lake.snapshots import content
from streamclust.sources.files.table_folders import Place

_MAGIC = bytes.fromhex("d1d33964")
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


def from_z85(text: str) -> bytes:
    """Python has this only from 3.13 on."""
    fives = (text[at : at + 5] for at in range(0, len(text), 5))
    words = (sum(_Z85.index(c) * 85**power for power, c in enumerate(five[::-1])) for five in fives)
    return b"".join(word.to_bytes(4) for word in words)


def _rows(vector: bytes, where: object) -> Any:
    from pyroaring import BitMap64

    with suppress(ValueError, IndexError):
        if vector.startswith(_MAGIC):
            return BitMap64.deserialize(vector[len(_MAGIC) :])
    raise InputError(f"The deletion vector in {where} is damaged, or of an unknown form.")
