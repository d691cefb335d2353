"""The files that a path, folder or glob stands for, and whether they have changed."""

import errno
import glob
import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import cast
from urllib.parse import unquote

import xxhash

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.locks import open_file
from streamclust.runtime.names import suggestion
from streamclust.runtime.storage import client
from streamclust.runtime.storage.address import ObjectAddress, place
from streamclust.runtime.storage.failures import changed
from streamclust.runtime.storage.objects import ObjectPath
from streamclust.sources.files.buckets import ObjectTree
from streamclust.sources.files.patterns import WILDCARD, is_marker, matches
from streamclust.sources.files.table_folders import Place, refuse_tables

_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# A Parquet footer and a gzip checksum are at the end, so it changes with the content.
_TAIL = 4096
_LASTING = {errno.ENOENT, errno.EACCES, errno.EPERM, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP}


@dataclass(frozen=True)
class File:
    #: Open it with `open_file`: it may be an object's path, or an archive's member.
    path: Path
    #: The path below the source's folder, which stays the same when that folder moves.
    name: str
    size: int
    #: Changes when the file does.
    stamp: str

    @classmethod
    def at(cls, path: Path, name: str) -> "File":
        if isinstance(path, ObjectPath):
            if (now := client.head(path.version.address)) is None:
                raise changed(path.version.address)
            return cls.of_object(ObjectPath(now), name)
        with reading(path):
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"{path} is a pipe or a device. Save its data to a file first.")
            with open_file(path) as stream:
                stream.seek(max(0, status.st_size - _TAIL))
                seen = b"%d %d " % (status.st_size, status.st_mtime_ns) + stream.read(_TAIL)
        return cls(path, name, status.st_size, xxhash.xxh3_64_hexdigest(seen))

    @classmethod
    def of_object(cls, path: ObjectPath, name: str) -> "File":
        size, etag = path.version.size, (path.version.etag or "").strip('"')
        stamp = xxhash.xxh3_64_hexdigest(f"{size} {etag}".encode())
        return cls(cast(Path, path), name, size, stamp)

    @property
    def partition(self) -> dict[str, str | None]:
        """The columns that folders such as `year=2024` give to each of its rows."""
        pairs = (folder.partition("=") for folder in self.name.split("/")[:-1])
        return {
            unquote(column): None if value == _HIVE_NULL else unquote(value)
            for column, equals, value in pairs
            if column and equals
        }

    def check_unchanged(self) -> None:
        # Each request for an object's bytes names the version that it wants.
        if not isinstance(self.path, ObjectPath) and File.at(self.path, self.name) != self:
            raise StreamclustError(
                f"{self.path} changed while the source was being read. "
                "Run again once nothing is writing to it."
            )


class FileSet:
    """A location on a disk or in object storage, with relative paths fixed when it is made."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.name = os.fspath(location)
        if not self.name:
            raise InputError("The source is empty text. Name a file, a folder or a glob.")
        where = place(self.name)
        self._tree = _FileTree(self.name) if isinstance(where, Path) else ObjectTree(where)

    @property
    def root(self) -> Place:
        """The file or the folder, or the part of a glob before its first wildcard."""
        return self._tree.root

    @property
    def pattern(self) -> tuple[str, ...]:
        return self._tree.pattern

    @property
    def is_one_file(self) -> bool:
        return self._tree.is_one_file

    def files(self) -> list[File]:
        """The files as they were when first asked for, in reading order. There is at least one."""
        if self._first_list:
            return self._first_list
        if self.pattern:
            raise InputError(f"No file matches {self.name}.{self._tree.near()}")
        if isinstance(self.root, Path) and not self.is_one_file:
            raise InputError(f"The folder {self.name} holds no data files.")
        raise InputError(f"There is no file or folder {self.name}.{self._tree.near()}")

    def fingerprint(self) -> str:
        return digests(self._list())[-1]

    def would_hold(self, path: Place) -> bool:
        """Whether a file at `path`, or the files of a folder there, would be read."""
        if isinstance(self._tree, ObjectTree):
            return isinstance(path, ObjectAddress) and self._tree.would_hold(path)
        return isinstance(path, Path) and self._tree.would_hold(path)

    @cached_property
    def _first_list(self) -> list[File]:
        return self._list()

    def _list(self) -> list[File]:
        if isinstance(self._tree, ObjectTree):
            objects = dict(sorted(self._tree.objects().items()))
            return list(map(File.of_object, ObjectPath.in_turn([*objects.values()]), objects))
        return [File.at(path, name) for name, path in sorted(self._tree.paths().items())]


class _FileTree:
    def __init__(self, name: str) -> None:
        # The working folder is never a pattern, whatever its name holds.
        typed = Path(os.path.expanduser(name))  # noqa: PTH111 - leaves `~unknown` alone
        wild = [at for at, part in enumerate(typed.parts) if WILDCARD.search(part)]
        with reading(typed):
            wild = [at for at in wild if not Path(*typed.parts[: at + 1]).exists()]
            cut = wild[0] if wild else len(typed.parts)
            self.root = Path(*typed.parts[:cut]).absolute()
            self.pattern = typed.parts[cut:]
            self.is_one_file = not self.pattern and not self.root.is_dir()

    def paths(self) -> dict[str, Path]:
        """By their names below the root."""
        base = self.root.parent if self.is_one_file else self.root
        found = {path.relative_to(base).as_posix(): path for path in self._paths()}
        homes = map(Path, {name.rpartition("/")[0] for name in found})
        folders = {base / each for home in homes for each in [home, *home.parents][:-1]}
        linked = {
            above for each in folders if each.is_symlink() for above in each.resolve().parents
        }
        refuse_tables(sorted(folders | linked))
        return found

    def would_hold(self, path: Path) -> bool:
        spellings = {path.resolve(), path.parent.resolve() / path.name, path.absolute()}
        paths = list(self._paths())
        # The source's folders may be links to anywhere.
        for folder in {each.parent for each in paths}:
            if path.resolve().is_relative_to(real := folder.resolve()):
                spellings.add(folder / path.resolve().relative_to(real))
        for root in {self.root, self.root.resolve()}:
            for each in spellings:
                if each.is_relative_to(root) and self._takes(each.relative_to(root).parts):
                    return True
        return path.exists() and any(each.exists() and path.samefile(each) for each in paths)

    def near(self) -> str:
        """Suggest a name for the first part of the root that does not exist."""
        way = [*reversed(self.root.parents), self.root]
        missing = next((each for each in way if not each.exists()), None)
        try:
            return suggestion(missing.name, os.listdir(missing.parent)) if missing else ""  # noqa: PTH208
        except OSError:
            return ""

    def _takes(self, parts: Sequence[str]) -> bool:
        return ".." not in parts and matches(parts, self.pattern)

    def _paths(self) -> Iterator[Path]:
        if not self.pattern:
            if self.root.exists():
                yield from _walk(self.root, set())
            return
        pattern = "/".join(self.pattern)
        for match in glob.iglob(pattern, root_dir=self.root, recursive=True):  # noqa: PTH207
            if self._takes(Path(match).parts):
                yield from _walk(self.root / match, set())


def digests(files: Sequence[File]) -> list[str]:
    """A digest of the first 0, 1, 2, ... files."""
    running = xxhash.xxh3_64()
    found = [running.hexdigest()]
    for file in files:
        running.update(os.fsencode(f"{file.name}\0{file.stamp}"))
        found.append(running.hexdigest())
    return found


class NotAppendedError(StreamclustError):
    """The rows that a source gained since a position cannot be told from the rest."""


def moved_on(name: str) -> InputError:
    return InputError(
        f"The files of {name} have changed since this read began, so it cannot go on. "
        "Read them again from the start."
    )


@contextmanager
def reading(path: object) -> Iterator[None]:
    """Name the file when the system refuses it."""
    try:
        yield
    except OSError as error:
        kind = InputError if error.errno in _LASTING else StreamclustError
        raise kind(f"Cannot read {path}: {error.strerror or error}.") from error


def _walk(path: Path, above: set[Path]) -> Iterator[Path]:
    if not path.is_dir():
        yield path
        return
    real = path.resolve()
    if real in above:
        return
    with reading(path):
        children = list(path.iterdir())
    for child in children:
        if not is_marker(child.name):
            yield from _walk(child, above | {real})
