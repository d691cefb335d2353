"""Opening the table that a location is, or is within."""

from streamclust.sources.cursor import Cursor
from streamclust.sources.files.fileset import FileSet
from streamclust.sources.files.table_folders import refuse_tables


def open_table(fileset: FileSet) -> Cursor | None:
    """None for plain files."""
    refuse_tables([fileset.root, *fileset.root.parents])
    return None
