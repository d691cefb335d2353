"""What the reader of workbooks does not tell of an .xlsx file: its size, and faulty cells."""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from streamclust.errors import InputError, MemoryBudgetError
from streamclust.sources.files.archives import Member, members

_CHUNK = 1 << 20
#: A sheet is held whole, in about this many bytes for each of its XML.
_BYTES_HELD = 2
_CELL = rb'<c r="([A-Z]+\d+)"'
_ERROR = re.compile(_CELL + rb'[^>]*t="e"')
_FORMULA = re.compile(_CELL + rb"([^>]*)><f[^<]*(?:</f>)?(?:<v ?/>|<v>([^<]*)</v>)?</c>")


class Package:
    def __init__(self, path: Path, memory: int) -> None:
        self._path, self._memory = path, memory
        self._parts = {member.name.replace("\\", "/").lower(): member for member in members(path)}
        self._sheets: dict[str, Member] = {}
        self._is_stale = False
        sheets = {name for name in self._parts if name.startswith("xl/worksheets/")}
        self._shared = [
            member
            for name, member in self._parts.items()
            if name not in sheets and re.fullmatch(r"(xl/)?(_rels/)?[^/]*", name)
        ]
        self._check(self._shared)
        if book := self._parts.get("xl/workbook.xml"):
            self._find_sheets(book)
        if not self._sheets:
            self._check([*self._shared, *(self._parts[name] for name in sheets)])

    def check_fits(self, sheet: str) -> None:
        if sheet in self._sheets:
            self._check([*self._shared, self._sheets[sheet]])

    def doubts(self, sheet: str, label: str) -> list[tuple[str, ...]]:
        """Warnings of the cells that the reader gives as empty or 0, although they are not."""
        error = bare = zero = None
        is_computed = False
        for chunk in _chunks(self._sheets[sheet]) if sheet in self._sheets else ():
            if b't="e"' in chunk:
                error = error or _ERROR.search(chunk)
            for cell in _FORMULA.finditer(chunk) if b"<f" in chunk else ():
                if not cell[3] and b't="str"' not in cell[2]:
                    bare = bare or cell
                elif cell[3] == b"0":
                    zero = zero or cell
                else:
                    is_computed = True
        # Some programs write 0 for every formula, and ask Excel to compute them on opening.
        bare = bare or (zero if self._is_stale and not is_computed else None)
        found = {
            "Cells of %s that show an error, such as %s, are read as empty.": error,
            "Formulas in %s, such as %s, have never been computed, and so are read as empty or 0. "
            "Open the workbook in Excel and save it.": bare,
        }
        return [(template, label, cell[1].decode()) for template, cell in found.items() if cell]

    def _check(self, parts: list[Member]) -> None:
        size = sum(part.entry.file_size for part in parts)
        if _BYTES_HELD * size > self._memory:
            raise MemoryBudgetError(
                f"{self._path} unpacks past the limit: a sheet is held whole, and this one takes "
                f"about {_BYTES_HELD * size / 1e6:,.0f} MB. Raise --memory, or save it as CSV."
            )
        # The reader does not hold a part to the size that it declares. This does, by its checksum.
        for part in parts:
            with part.open() as stream:
                stream.seek(part.entry.file_size + 1)

    def _find_sheets(self, book: Member) -> None:
        links = self._parts.get("xl/_rels/workbook.xml.rels")
        targets = {each.get("Id"): each.get("Target", "") for _, each in self._elements(links)}
        for tag, attributes in self._elements(book):
            if tag == "calcPr":
                self._is_stale = attributes.get("fullCalcOnLoad") in ("1", "true")
            elif tag == "sheet":
                target = posixpath.join("/xl", targets.get(attributes.get("id"), ""))
                if part := self._parts.get(posixpath.normpath(target).lstrip("/").lower()):
                    self._sheets[attributes.get("name", "")] = part

    def _elements(self, part: Member | None) -> list[tuple[str, dict[str, str]]]:
        """Each one's name and attributes, without their namespaces."""
        if part is None:
            return []
        try:
            with part.open() as stream:
                root = ElementTree.parse(stream).getroot()
        except (ElementTree.ParseError, LookupError) as error:
            raise InputError(f"{self._path} is corrupt ({error}). Copy or save it again.") from None
        return [
            (each.tag.rpartition("}")[2], {k.rpartition("}")[2]: v for k, v in each.attrib.items()})
            for each in root.iter()
        ]


def _chunks(sheet: Member) -> Iterator[bytes]:
    """Runs of whole cells."""
    with sheet.open() as stream:
        rest = b""
        while more := stream.read(_CHUNK):
            cells, end, rest = (rest[-_CHUNK:] + more).rpartition(b"</c>")
            yield cells + end
