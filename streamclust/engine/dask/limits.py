"""The methods and sources that workers can share."""

from typing import cast

from streamclust.errors import InputError
from streamclust.methods.base import Method
from streamclust.sources.cursor import Cursor
from streamclust.sources.files.parquet import ParquetCursor
from streamclust.sources.nested import NestedCursor
from streamclust.sources.sql.query import QueryCursor
from streamclust.sources.sql.where import FilteredCursor


def check_method(method: Method) -> None:
    if not method._in_parts:
        raise InputError(
            "--scheduler runs CLOPE, SUBCAD and minCEntropy, but not the forward search, --unlike "
            "or the Gaussian kernel. Leave it out for those."
        )


def in_parts(cursor: Cursor) -> ParquetCursor | FilteredCursor:
    """The cursor, if workers can each read a part of it."""
    if isinstance(cursor, NestedCursor):
        in_parts(cursor.whole)
        return cast(FilteredCursor, cursor)  # which has parts in the same way
    files = cursor.whole if isinstance(cursor, FilteredCursor) else cursor
    if isinstance(files, QueryCursor):
        raise InputError("--scheduler cannot share a --query. Use --where, or leave one out.")
    if isinstance(cursor, FilteredCursor) and cursor.condition.varies:
        raise InputError(
            "--scheduler cannot share a --where that depends on the time or on chance. Write the "
            "value out, or leave out --scheduler."
        )
    if not isinstance(files, ParquetCursor):
        raise InputError(
            "--scheduler needs Parquet files. Export the rows so, or leave out --scheduler."
        )
    return cursor if isinstance(cursor, FilteredCursor) else files
