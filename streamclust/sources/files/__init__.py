"""Opening a file, a folder or a glob."""

import os
from dataclasses import fields

from streamclust.errors import InputError
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.fileset import FileSet
from streamclust.sources.files.formats import format_of
from streamclust.sources.files.text.notices import Notices
from streamclust.sources.files.text.options import TextOptions


def open_files(
    location: str | os.PathLike[str], options: TextOptions, notices: Notices | None = None
) -> Cursor:
    """A cursor over the files that are at `location` now."""
    fileset = FileSet(location)
    files = fileset.files()
    examples = {format_of(file.path): file.path for file in reversed(files)}
    if len(examples) > 1:
        raise InputError(
            f"{fileset.name} holds both Parquet ({examples['parquet']}) and other files "
            f"({examples['text']}). Choose one kind with a glob such as '*.parquet'."
        )
    if "text" in examples:
        from streamclust.sources.files.text.cursor import TextCursor

        return TextCursor(fileset, files, options, notices or Notices())

    given = [f.name for f in fields(options) if f.compare and getattr(options, f.name) != f.default]
    if given:
        flags = " and ".join("--" + name.replace("_", "-") for name in given)
        hint = " For a list column, use --item." if options.baskets else ""
        raise InputError(f"{fileset.name} is Parquet, and only text files take {flags}.{hint}")
    from streamclust.sources.files.parquet import ParquetCursor

    return ParquetCursor(fileset, files)
