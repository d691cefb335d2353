"""What the formats of table have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, cast
from urllib.parse import urlsplit

from streamclust.errors import InputError, StreamclustError
from streamclust.runtime.locks import open_file
from streamclust.runtime.storage import client
from streamclust.runtime.storage.address import ObjectAddress, is_remote
from streamclust.runtime.storage.failures import MissingError, explained, text_of
from streamclust.runtime.storage.objects import ObjectPath
from streamclust.sources.files.fileset import reading
from streamclust.sources.files.lake.columns import Column
from streamclust.sources.files.table_folders import Kind, Place

#: Names a snapshot within its table. It is a JSON value.
Mark = Sequence[int | None]


class ExpiredError(InputError):
    """Some of what made up a snapshot has been cleaned away."""


class UnsupportedError(InputError):
    pass


class Deletes(Protocol):
    """Some deleted rows of one data file. Its `str` changes when they do."""

    def rows(self) -> Any:
        """Their numbers in that file, as a `pyroaring.BitMap64`."""


@dataclass(frozen=True)
class DataFile:
    place: Place
    size: int
    #: By `Column.key`, the values that all its rows have.
    partition: Mapping[str, Any] = field(default_factory=dict)
    deletes: Sequence[Deletes] = ()


@dataclass(frozen=True)
class Snapshot:
    mark: Mark
    columns: Sequence[Column]
    #: In the order of their partitions, and within one from the oldest to the newest.
    files: Sequence[DataFile]


class Table(ABC):
    """A table's metadata as it was when this was made."""

    kind: Kind
    root: Place
    #: Stays the same when the table moves, and differs for a new one in its place.
    identity: str
    latest: Mark

    @abstractmethod
    def snapshot(self, mark: Mark) -> Snapshot:
        """Raises `ExpiredError` if the table no longer has it."""

    @abstractmethod
    def compactions(self, since: Mark, until: Mark) -> list[tuple[Mark, Mark]]:
        """The snapshots before and after each commit that only moved rows, oldest first."""

    def expired(self, mark: Mark, lost: object = None) -> ExpiredError:
        which = f"{'Version' if self.kind == 'Delta Lake' else 'Snapshot'} {mark[0]} of {self.root}"
        if lost is None:
            return ExpiredError(f"{which} has expired, or is not in the table's history.")
        return ExpiredError(f"{which} has expired or is damaged: {lost} is missing.")

    def unsupported(self, what: str, cure: str = "Export it to plain Parquet") -> InputError:
        return UnsupportedError(
            f"The {self.kind} table {self.root} uses {what}, which cannot be read. {cure}."
        )

    @contextmanager
    def consulting(self) -> Iterator[None]:
        """Around calls of the format's library."""
        try:
            yield
        except (StreamclustError, MemoryError):
            raise
        except Exception as error:
            root = self.root
            if isinstance(root, ObjectAddress) and (ours := explained(error, root, "read")):
                raise ours from None
            # A quoted address may be signed.
            cause = " ".join(word for word in text_of(error).split()[:40] if "://" not in word)
            raise InputError(
                f"The metadata of the {self.kind} table {self.root} is damaged, or uses a feature "
                f"that cannot be read ({cause.rstrip('.') or type(error).__name__})."
            ) from None


def place_of(uri: str) -> Place:
    """Where a whole path in a table's metadata leads."""
    if is_remote(uri):
        return ObjectAddress.parse(uri)
    scheme = urlsplit(uri).scheme
    if scheme not in ("", "file"):
        raise InputError(f"The table has files at {scheme}:// addresses, which cannot be read.")
    path = uri.removeprefix("file:").removeprefix("//localhost").removeprefix("//")
    return Path(path).absolute()


def parts_below(place: Place, folder: Place) -> tuple[str, ...] | None:
    if isinstance(place, Path) and isinstance(folder, Path):
        return place.relative_to(folder).parts if place.is_relative_to(folder) else None
    if isinstance(place, ObjectAddress) and isinstance(folder, ObjectAddress):
        return place.below(folder)
    return None


def path_of(place: Place) -> Path:
    """What `open_file` takes."""
    if isinstance(place, Path):
        if place.exists():
            return place
    elif version := client.head(place):
        return cast(Path, ObjectPath(version))
    raise MissingError(place)


def content(place: Place, start: int = 0, size: int = -1) -> bytes:
    with reading(place), open_file(path_of(place)) as stream:
        stream.seek(start)
        return stream.read(size)
