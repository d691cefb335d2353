"""Opening the table that a location is, or is within."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from streamclust.errors import InputError
from streamclust.runtime.storage.failures import require_extra
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.fileset import FileSet
from streamclust.sources.files.lake.snapshots import DataFile, Table, parts_below
from streamclust.sources.files.patterns import is_marker, matches
from streamclust.sources.files.table_folders import Kind, Place, first_table, not_plain

if TYPE_CHECKING:
    from streamclust.sources.files.lake.cursor import LakeCursor

# Trino gives its files no suffix.
_DATA_SUFFIXES = ("", ".parquet", ".parq", ".pq")


def open_table(fileset: FileSet) -> "LakeCursor | None":
    """None for plain files. Of a table's files, only the rows that it holds now are read."""
    root = Path(os.path.realpath(fileset.root)) if isinstance(fileset.root, Path) else fileset.root
    if fileset.is_one_file and root.name.removesuffix(".gz").endswith(".metadata.json"):
        fileset.files()
        return _cursor(fileset, _table(root.parent.parent, "Iceberg", root))
    if not (fileset.is_one_file or fileset.pattern) and (found := first_table([root])):
        return _cursor(fileset, _table(*found))
    if not any(file.path.suffix.lower() in _DATA_SUFFIXES for file in fileset.files()):
        return None
    found = first_table([*[root] * bool(fileset.pattern), *root.parents])
    if found is None or any(map(is_marker, parts_below(root, found[0]) or ())):
        return None
    cursor = _cursor(fileset, _table(*found), root)
    if cursor.is_empty:
        raise InputError(
            f"{fileset.name} is within the {found[1]} table {found[0]}, and none of the table's "
            "current data files is there. Name the table as the source, or move the files out."
        )
    return cursor


def as_it_was(cursor: Cursor, fingerprint: object) -> Cursor:
    """A table at the snapshot that had this fingerprint, if it still has that. Else the cursor."""
    if fingerprint is None:
        return cursor
    from streamclust.sources.files.lake.cursor import LakeCursor

    return cursor.as_in(fingerprint) if isinstance(cursor, LakeCursor) else cursor


def _table(root: Place, kind: Kind, metadata: Place | None = None) -> Table:
    if kind == "Delta Lake":
        require_extra(f"The Delta Lake table {root}", "deltalake", "pyroaring")
        from streamclust.sources.files.lake.delta import Delta

        return Delta(root)
    if kind == "Iceberg":
        require_extra(f"The Iceberg table {root}", "pyiceberg", "pyroaring")
        from streamclust.sources.files.lake.iceberg import Iceberg

        return Iceberg(root, metadata)
    raise not_plain(root, kind)


def _cursor(fileset: FileSet, table: Table, within: Place | None = None) -> "LakeCursor":
    from streamclust.sources.files.lake.cursor import LakeCursor

    def takes(file: DataFile) -> bool:
        parts = () if within is None else parts_below(file.place, within)
        return parts is not None and (within is None or matches(parts, fileset.pattern))

    return LakeCursor(fileset.name, table, table.latest, takes)
