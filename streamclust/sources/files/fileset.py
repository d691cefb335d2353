"""The files that a path, folder or glob stands for, and whether they have changed."""

import errno
import glob
import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from urllib.parse import unquote

import xxhash

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.locks import open_file
from streamclust.runtime.names import suggestion

_WILDCARD = re.compile(r"[*?[]")
_MARKERS = re.compile(r"[._].*|~\$.*|.*\.crc|.*_\$folder\$|Thumbs\.db|desktop\.ini", re.DOTALL)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
# A Parquet footer and a gzip checksum are at the end, so it changes with the content.
_TAIL = 4096
_LASTING = {errno.ENOENT, errno.EACCES, errno.EPERM, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP}


@dataclass(frozen=True)
class File:
    path: Path
    #: The path below the source's folder, which stays the same when that folder moves.
    name: str
    size: int
    #: Changes when the file does.
    stamp: str

    @classmethod
    def at(cls, path: Path, name: str) -> "File":
        with reading(path):
            status = path.stat()
            if not stat.S_ISREG(status.st_mode):
                raise InputError(f"{path} is a pipe or a device. Save its data to a file first.")
            with open_file(path) as stream:
                stream.seek(max(0, status.st_size - _TAIL))
                seen = b"%d %d " % (status.st_size, status.st_mtime_ns) + stream.read(_TAIL)
        return cls(path, name, status.st_size, xxhash.xxh3_64_hexdigest(seen))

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
        if File.at(self.path, self.name) != self:
            raise StreamclustError(
                f"{self.path} changed while the source was being read. "
                "Run again once nothing is writing to it."
            )


class FileSet:
    """A location, with relative paths fixed when it is made."""

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.name = os.fspath(location)
        if not self.name:
            raise InputError("The source is empty text. Name a file, a folder or a glob.")
        if scheme := re.match(r"\w+://", self.name):
            raise InputError(
                f"Files cannot be read from {scheme[0]} addresses. Download or mount them, and "
                "give their path."
            )
        # The working folder is never a pattern, whatever its name holds.
        typed = Path(os.path.expanduser(self.name))  # noqa: PTH111 - leaves `~unknown` alone
        wild = [at for at, part in enumerate(typed.parts) if _WILDCARD.search(part)]
        with reading(typed):
            wild = [at for at in wild if not Path(*typed.parts[: at + 1]).exists()]
            cut = wild[0] if wild else len(typed.parts)
            self._root = Path(*typed.parts[:cut]).absolute()
            self._pattern = typed.parts[cut:]
            self.is_one_file = not self._pattern and not self._root.is_dir()

    def files(self) -> list[File]:
        """The files as they are now, in reading order. There is at least one."""
        found = self._list()
        if found:
            return found
        if self._pattern:
            raise InputError(f"No file matches {self.name}.{_near(self._root)}")
        if self.is_one_file:
            raise InputError(f"There is no file or folder {self.name}.{_near(self._root)}")
        raise InputError(f"The folder {self.name} holds no data files.")

    def fingerprint(self) -> str:
        return digests(self._list())[-1]

    def would_hold(self, path: Path) -> bool:
        """Whether a file at `path`, or the files of a folder there, would be read."""
        spellings = {path.resolve(), path.parent.resolve() / path.name, path.absolute()}
        paths = list(self._paths())
        # The source's folders may be links to anywhere.
        for folder in {each.parent for each in paths}:
            if path.resolve().is_relative_to(real := folder.resolve()):
                spellings.add(folder / path.resolve().relative_to(real))
        for root in {self._root, self._root.resolve()}:
            for each in spellings:
                if each.is_relative_to(root) and self._takes(each.relative_to(root).parts):
                    return True
        return path.exists() and any(each.exists() and path.samefile(each) for each in paths)

    def _takes(self, parts: Sequence[str]) -> bool:
        if ".." in parts:
            return False
        if self._pattern:
            return _matches(parts, self._pattern)
        return not any(map(_is_marker, parts))

    def _list(self) -> list[File]:
        base = self._root.parent if self.is_one_file else self._root
        names = {path.relative_to(base).as_posix(): path for path in self._paths()}
        return [File.at(names[name], name) for name in sorted(names)]

    def _paths(self) -> Iterator[Path]:
        if not self._pattern:
            if self._root.exists():
                yield from _walk(self._root, set())
            return
        pattern = "/".join(self._pattern)
        for match in glob.iglob(pattern, root_dir=self._root, recursive=True):  # noqa: PTH207
            if self._takes(Path(match).parts):
                yield from _walk(self._root / match, set())


def digests(files: Sequence[File]) -> list[str]:
    """A digest of the first 0, 1, 2, ... files."""
    running = xxhash.xxh3_64()
    found = [running.hexdigest()]
    for file in files:
        running.update(os.fsencode(f"{file.name}\0{file.stamp}"))
        found.append(running.hexdigest())
    return found


def moved_on(name: str) -> InputError:
    return InputError(
        f"The files of {name} have changed since this read began, so it cannot go on. "
        "Read them again from the start."
    )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name the file when the system refuses it."""
    try:
        yield
    except OSError as error:
        kind = InputError if error.errno in _LASTING else StreamclustError
        raise kind(f"Cannot read {path}: {error.strerror or error}.") from error


def _is_marker(name: str) -> bool:
    is_partition = name.startswith("_") and "=" in name
    return not is_partition and _MARKERS.fullmatch(name) is not None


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
        if child.name in ("_delta_log", ".hoodie"):
            raise InputError(
                f"{path} is a Delta Lake or Hudi table, whose files also hold deleted rows. "
                "Export it to plain Parquet, or pass it as an Arrow stream."
            )
        if not _is_marker(child.name):
            yield from _walk(child, above | {real})


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether a glob takes a path, itself or as the content of a folder that it matches."""
    if not pattern:
        return not any(map(_is_marker, parts))
    if not parts:
        return False
    # A wildcard passes over markers, but a pattern that spells out their first letter does not.
    visible = not _is_marker(parts[0]) or pattern[0][0] in "._"
    if pattern[0] == "**":
        return _matches(parts, pattern[1:]) or (visible and _matches(parts[1:], pattern))
    return visible and fnmatchcase(parts[0], pattern[0]) and _matches(parts[1:], pattern[1:])


def _near(path: Path) -> str:
    """Suggest a name for the first part of `path` that does not exist."""
    missing = next((each for each in [*reversed(path.parents), path] if not each.exists()), None)
    try:
        return suggestion(missing.name, os.listdir(missing.parent)) if missing else ""  # noqa: PTH208
    except OSError:
        return ""
