"""Opening a file, a folder, a glob or standard input."""

import os
from collections.abc import Sequence
from dataclasses import fields

from streamclust.errors import InputError
from streamclust.runtime.resources import Resources
from streamclust.runtime.units import flag
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.chain import Chain
from streamclust.sources.files.contents import Contents, no_tables
from streamclust.sources.files.copies import Derived
from streamclust.sources.files.fileset import FileSet
from streamclust.sources.files.formats import Format
from streamclust.sources.files.lake.opening import open_table
from streamclust.sources.files.stdin import StandardInput, is_stdin
from streamclust.sources.files.text.notices import Notices
from streamclust.sources.files.text.options import TextOptions

Location = str | os.PathLike[str]


def open_files(
    location: Location,
    options: TextOptions,
    notices: Notices | None = None,
    *,
    table: str | None = None,
    resources: Resources | None = None,
) -> Cursor:
    """A cursor over the files that are at `location` now.

    `table` names a workbook's sheet, or some of an archive's files.
    """
    notices, resources = notices or Notices(), resources or Resources()
    if is_stdin(location):
        piped = StandardInput.get()
        found = Contents(piped, piped.files(whole=not resources.sample_rows), options, table)
    elif lake := open_table(fileset := FileSet(location)):
        if table:
            raise no_tables(lake.name)
        return _checked(lake, "Parquet", options, notices)
    else:
        found = Contents(fileset, fileset.files(), options, table)
    if found.was_text:
        try:
            return _open("text", found, options, notices, resources)
        except InputError:
            if options.baskets:  # read any other way, an older job's items would change
                raise
    cursor = _open(found.format, found, options, notices, resources)
    return _checked(cursor, found.format, options, notices)


def takes_text_options(location: Location, options: TextOptions, table: str | None) -> bool:
    """Whether it is delimited text or a workbook, whose layout is for the user to say."""
    if is_stdin(location):
        piped = StandardInput.get()
        found = Contents(piped, piped.files(whole=False), options, table)
    elif open_table(fileset := FileSet(location)):
        return False
    else:
        first = max(fileset.files()[:2], key=lambda file: file.size > 0)
        found = Contents(fileset, [first], options, table)
    return found.was_text or found.format in ("text", "Excel")


def _open(
    kind: Format, found: Contents, options: TextOptions, notices: Notices, resources: Resources
) -> Cursor:
    origin = found.origin
    files = found.seekable() if kind in ("Parquet", "Arrow", "Excel") else found.files
    encoding = options.checked().encoding
    cursors: Sequence[Cursor]
    if kind == "text":
        from streamclust.sources.files.text.cursor import TextCursor

        return TextCursor(origin, files, options, notices)
    if kind == "Excel":
        from streamclust.sources.files.excel import open_workbooks

        return open_workbooks(origin, files, found.sheet, options, notices, resources.memory)
    if kind == "Parquet":
        from streamclust.sources.files.parquet import ParquetCursor

        if not any(isinstance(file, Derived) for file in files):
            return ParquetCursor(origin, files)
        # No other process can read a copy, so these must not be offered to workers.
        cursors = [ParquetCursor(origin, [file]) for file in files]
    elif kind == "Arrow":
        from streamclust.sources.files.arrow import ArrowCursor

        cursors = [ArrowCursor(file) for file in files]
    elif kind == "JSON Lines":
        from streamclust.sources.files.text.json_lines import open_json_lines

        cursors = open_json_lines(files, encoding, notices, resources.sample_rows)
    else:
        from streamclust.sources.files.text import arff, spmf

        reader = arff.ArffCursor if kind == "ARFF" else spmf.SpmfCursor
        cursors = [reader(file, encoding, notices) for file in files]
    return Chain(origin, files, cursors)


def _checked(cursor: Cursor, kind: Format, options: TextOptions, notices: Notices) -> Cursor:
    """Object to the text options that mean nothing for its format."""
    if kind in ("text", "Excel"):
        return cursor
    is_binary = kind in ("Parquet", "Arrow")
    takes = {"encoding": not is_binary, "baskets": cursor.basket_column is not None}
    given = [f.name for f in fields(options) if f.compare and getattr(options, f.name) != f.default]
    if flags := " and ".join(flag(name) for name in given if not takes.get(name)):
        if kind not in ("ARFF", "SPMF"):  # with such options, these once passed for delimited text
            files = "text files" if is_binary else "delimited text files"
            hint = " For a list column, use --item." if options.baskets else ""
            raise InputError(f"{cursor.name} is {kind}, and only {files} take {flags}.{hint}")
        notices.warn("%s is %s, and is read without %s.", cursor.name, kind, flags)
    return cursor
