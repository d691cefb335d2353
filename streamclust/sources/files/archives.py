"""The files inside a zip archive, each read where it lies."""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any

from streamclust.errors import InputError
from streamclust.runtime.locks import open_file
from streamclust.runtime.names import listing, resolve
from streamclust.sources.files.copies import Derived
from streamclust.sources.files.fileset import File, reading
from streamclust.sources.files.packing import Borrowed, Forwards, check_limit
from streamclust.sources.files.patterns import is_marker

# The fixed part of the header before a member's data, of which only two lengths matter.
_HEADER = struct.Struct("<26xHH")
_LAKE = re.compile(r"(^|/)(_delta_log/|\.hoodie/|metadata/[^/]*\.metadata\.json$)")
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)


@dataclass(frozen=True)
class Member:
    archive: Path
    name: str
    entry: zipfile.ZipInfo = field(compare=False)

    def __str__(self) -> str:
        return f"{self.archive}/{self.name}"

    @contextmanager
    def open(self) -> Iterator["io.BufferedReader[Any]"]:
        """`ZipFile.open` would parse the whole directory again for each of thousands of files."""
        with open_file(self.archive) as stream:
            stream.seek(self.entry.header_offset)
            header = stream.read(_HEADER.size).ljust(_HEADER.size)
            stream.seek(sum(_HEADER.unpack(header)), io.SEEK_CUR)
            # With these methods all that is read is unpacked at once, however much that is.
            is_unbounded = self.entry.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
            packed: Any = Borrowed(stream, 64) if is_unbounded else stream
            content = zipfile.ZipExtFile(packed, "r", self.entry)
            with io.BufferedReader(Forwards(self, "zip", content)) as buffered:
                yield buffered


def members(path: Path) -> list[Member]:
    """Everything in an archive that is whole and within the limit."""
    with reading(path), open_file(path) as stream:
        try:
            entries = zipfile.ZipFile(stream).infolist()
        except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError) as error:
            raise InputError(
                f"{path} is truncated or corrupt: the list of files at the end of a zip archive "
                "cannot be read. Copy or export it again."
            ) from error
        # No member is read beyond the size that it declares.
        check_limit(path, stream.seek(0, io.SEEK_END), sum(each.file_size for each in entries))
    for entry in entries:
        if entry.flag_bits & 1:
            raise InputError(f"{path} is encrypted. Unpack it first, with its password.")
        if entry.compress_type not in _METHODS:
            raise InputError(
                f"{path} is packed by a method that Python lacks, such as Deflate64. "
                "Unpack it first."
            )
    return [Member(path, each.filename, each) for each in entries if not each.is_dir()]


def files_in(archive: File) -> list[File]:
    """Its data files, as if it were a folder."""
    found: list[File] = []
    for member in sorted(members(archive.path), key=lambda each: each.name):
        parts = [part for part in member.name.split("/") if part not in ("", ".")]
        if _LAKE.search(member.name):
            raise InputError(
                f"{archive.path} holds a lake table, whose files also hold deleted rows. "
                "Unpack it, and name the table's folder."
            )
        if not any(map(is_marker, parts)):
            name = "/".join([*archive.name.split("/")[:-1], *parts])
            found.append(Derived.of(member, name, member.entry.file_size, archive.stamp, archive))
    if not found:
        raise InputError(f"The archive {archive.path} holds no data files.")
    return found


def chosen(archive: File, files: list[File], wanted: str | None) -> list[File]:
    """Those that a name or a glob picks. Without one they must look alike, unlike a README."""
    names = [file.path.name for file in files]
    if wanted is None:
        if len({PurePosixPath(name).suffix.lower() for name in names}) > 1:
            raise InputError(
                f"{archive.path} holds files of several kinds: {listing(names)}. Choose among "
                "them with --table, by a name or a glob such as '*.csv'."
            )
        return files
    picked = {name for name in names if name == wanted} or {
        name for name in names if fnmatchcase(name, wanted) or fnmatchcase(name, f"*/{wanted}")
    }
    picked = picked or {resolve(wanted, names, kind="file", where=str(archive.path))}
    return [file for file in files if file.path.name in picked]
