"""What some files hold, once archives are looked into."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain
from typing import Any

from streamclust.errors import InputError
from streamclust.sources.files.archives import chosen, files_in
from streamclust.sources.files.copies import Shelf
from streamclust.sources.files.fileset import File
from streamclust.sources.files.formats import Format, content_of
from streamclust.sources.files.packing import check_limit, unpacked
from streamclust.sources.files.text.options import DECLARATIONS, TextOptions


class Contents:
    def __init__(
        self, origin: Any, files: Sequence[File], options: TextOptions, table: str | None
    ) -> None:
        """`table` names some files of an archive, unless it holds only workbooks."""
        self.origin, self._options, self._table = origin, options, table
        self.sheet = table
        self.files: list[File] = []
        #: The first file of each format.
        self._formats: dict[Format, File] = {}
        self._packed: list[File] = []
        for file, kind, is_packed in chain.from_iterable(map(self._within, files)):
            self.files.append(file)
            self._formats.setdefault(kind, file)
            self._packed += [file] * is_packed
        if self.sheet and "Excel" not in self._formats:
            raise no_tables(origin.name)

    @property
    def format(self) -> Format:
        formats = dict(self._formats)
        blank = formats.pop("blank", None)
        if blank and not formats.keys() & {"JSON Lines", "SPMF"}:
            formats.setdefault("text", blank)
        if len(formats) > 1:
            (kind, one), (_, other), *_ = sorted(formats.items(), key=lambda f: f[0] == "text")
            raise InputError(
                f"{self.origin.name} holds both {kind} ({one.path}) and other files "
                f"({other.path}). Choose one kind with a glob such as '*.parquet'."
            )
        return next(iter(formats))

    @property
    def was_text(self) -> bool:
        """Whether a job from before ARFF and SPMF were known may have read it as delimited text."""
        declared = self._formats.keys() - {"text", "blank"}
        is_older = self._options.discerning < DECLARATIONS
        return is_older and bool(declared) and declared <= {"ARFF", "SPMF"}

    def seekable(self) -> list[File]:
        """The files, with a copy in place of each that can be read only from front to back."""
        copies = _unpacked(tuple(self._packed)) if self._packed else {}
        return [copies.get(file, file) for file in self.files]

    def _within(self, file: File) -> Iterator[tuple[File, Format, bool]]:
        """The file or those inside it, each with its format and whether it is packed."""
        baskets = self._options.baskets
        kind, is_compressed = content_of(file.path, baskets=baskets)
        if kind != "zip":
            yield file, kind, is_compressed
            return
        if is_compressed:
            raise InputError(f"{file.path} is compressed twice. Unpack it first.")
        inside, wanted = files_in(file), self._table
        if all(each.name.lower().endswith((".xlsx", ".xlsm", ".xls")) for each in inside):
            wanted = wanted if any(each.path.name == wanted for each in inside) else None
        self.sheet = None if wanted else self.sheet
        for each in chosen(file, inside, wanted):
            kind, is_compressed = content_of(each.path, baskets=baskets)
            if kind == "zip" or is_compressed:
                raise InputError(f"{each.path} is compressed twice. Unpack {file.path} first.")
            yield each, kind, True


def no_tables(name: str) -> InputError:
    return InputError(
        f"--table needs a database, a workbook or a zip archive, and {name} is not one."
    )


# One command opens its source several times.
@lru_cache(maxsize=1)
def _unpacked(files: tuple[File, ...]) -> dict[File, File]:
    shelf, copies = Shelf(), {}
    for file in files:
        with unpacked(file.path) as stream:
            copies[file] = shelf.keep(file, str(file.path), _within_limit(file, stream))
    return copies


def _within_limit(file: File, stream: Any) -> Iterator[bytes]:
    """Gzip too, since a copy takes room."""
    while chunk := stream.read(1 << 20):
        check_limit(file.path, file.size, stream.tell())
        yield chunk
